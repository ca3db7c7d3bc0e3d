"""Simulating each kind of policy out of sample."""
