"""Solvers behind one small protocol. Each declares what it can solve."""
