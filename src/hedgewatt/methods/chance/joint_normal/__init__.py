"""Joint chance constraints with normal right-hand sides, solved by supporting hyperplanes.

`rectangles` states the constraint, and `probability` estimates it with its gradient. `hyperplanes` has the main loop,
which works on the `master`, and which `newton` speeds up. `search` runs that loop in passes, and handles integers.
"""
