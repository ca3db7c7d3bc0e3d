"""Uncertain parameters: the kinds that users declare, the distributions that they become, and sampling."""
