"""Robust counterparts and affine decision rules."""
