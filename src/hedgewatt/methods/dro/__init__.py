"""Distributionally robust optimisation: plans for when the distribution itself is uncertain."""
