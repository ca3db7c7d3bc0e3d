"""Reading and writing the formats of other tools: LP, MPS, SMPS, pglib-uc and PyPSA networks."""
