"""Ambiguity sets that are given by a mean, or by a mean and a covariance."""
