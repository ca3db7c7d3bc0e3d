"""Stochastic dual dynamic programming (SDDP; Pereira and Pinto 1991). Start at `loop.py`, and then `passes.py`."""
