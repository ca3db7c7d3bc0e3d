"""Stochastic programming: the least expected cost, or a risk measure of the cost."""
