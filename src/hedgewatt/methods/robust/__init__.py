"""Robust optimisation: every constraint holds, at the least worst-case cost, over an uncertainty set."""
