"""More than two stages: scenario trees, and stochastic dual dynamic programming (SDDP; Pereira and Pinto 1991)."""
