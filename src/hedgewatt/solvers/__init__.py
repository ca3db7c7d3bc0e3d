"""LP, MILP and conic solvers behind one small protocol.

A caller writes a `Problem`, directly or with `builder` and `affine`, and passes it to `choice.load`. The `Instance`
that comes back has three layers:

    VerifiedInstance    checks each solution and retries (`verified`, `residuals`)
    ScaledInstance      converts to well-scaled units and back (`scaled`, `scaling`, `magnitudes`)
    a backend           `highs`, `clarabel`, `scip` or `gurobi`

`batch` solves many variants of one problem, such as the subproblems of Benders decomposition. `components` splits a
MILP into independent ones, and `conflicts` explains infeasibility.
"""
