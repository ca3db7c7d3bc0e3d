"""Out-of-sample evaluation: simulating plans over many outcomes, and comparing them.

A policy may take its decisions with the code of the method that made it. Their costs and violations are always
recomputed from the program itself, in `simulation`, so evaluation also checks every method.
"""
