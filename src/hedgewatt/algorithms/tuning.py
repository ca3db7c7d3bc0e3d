"""The thresholds that choose between algorithms, with their reasons. Only the last group changes what is optimised.

A size is a count of rows and columns, over all scenarios, unless it says otherwise. The first group is measured by the
`choice` part of `benchmarks/scale.py`. A tolerance or a step size that one algorithm owns stands beside that algorithm.
"""

# The extensive form, or Benders decomposition

BENDERS_FROM_SCENARIOS = 20
BENDERS_FROM_SIZE = 30_000
"""With continuous recourse, a smaller extensive form is solved before the cuts have converged."""

BENDERS_FIRST_STAGE_PER_SCENARIO = 40
"""The more first-stage variables, the more passes the cuts need. Only many scenarios make up for that."""

INTEGER_BENDERS_FROM_SCENARIOS = 4
INTEGER_BENDERS_FROM_SIZE = 2_000
"""With integer recourse, branch and bound on the extensive form multiplies the scenarios' trees, and is soon slower."""

INTEGER_BENDERS_MOST_FIRST_STAGE = 20
"""An integer L-shaped cut is tight at one binary point only, so there must not be too many such points."""

BENDERS_MOST_PASSES = 500
"""Passes over the scenarios, after which `auto` hands over to the extensive form, if that fits."""

MULTICUT_MOST_SCENARIOS = 4_000
"""Up to here, a risk-averse master estimates each scenario's cost and can reweight them itself. More slow it down."""

ENVELOPE_IN_MASTER = 30_000
"""Coefficients of an ambiguity set's dual, up to which the Benders master holds it whole and need not learn weights."""

ENVELOPE_IN_EXTENSIVE_FORM = 300_000
"""Beyond these, `auto` takes Benders, which needs only the worst weights and never builds that dual."""

# The start of Benders decomposition

BENDERS_SAMPLE_FROM_SIZE = 100_000
"""From this size of all subproblems, a sample is solved first for a start. Below it, a full pass is cheap anyway."""

# The extensive form of a tree, or SDDP

SDDP_FROM_SIZE = 200_000
"""From this size of a tree, SDDP is the faster."""

SDDP_MOST_NODES = 50_000
"""Up to this many nodes, a policy is evaluated on the whole tree, which gives an exact gap. Beyond, by sampling."""

SDDP_MOST_NUMBERS = 20_000_000
"""That evaluation keeps the values and duals of every path in memory. With more of them than this, it samples too."""

SDDP_DUAL_CUTS_FROM_OUTCOMES = 12
"""Cuts from stored duals save the solves of a stage's outcomes. With fewer, it costs little to solve them all."""

# Chance constraints

NEWTON_MOST_COEFFICIENTS = 500_000
"""With more, an interior point solve for a Newton step costs more than the supporting hyperplanes that it saves."""

# Robust optimisation

CCG_FEW_SCENARIOS = 4
"""So few scenarios are solved in one extensive form, which is no larger than the master would become."""

CCG_FEW_VERTICES = 256
"""So few vertices are sooner tried one by one than searched by a mixed-integer problem."""

INTERIOR_POINT_FROM_SLOPES = 2_000
"""From so many slopes of affine decision rules on, the simplex method is the slower."""

HULL_FEW_POINTS = 64
"""Up to so many points of a hull, decision rules are written in their values at the points."""

# The default recourse of a robust plan
#
# These apply only where `recourse` is left out. They choose the kind of recourse, and so can change the objective and
# the guarantee.

AFFINE_MOST_SLOPES_TIMES_SCENARIOS = 1_000_000
"""Affine rules over a hull are dense. Beyond so many slopes times scenarios of their hull, the default is static."""

CCG_MOST_ENTRIES = 30
CCG_MOST_IN_POLYTOPES = 8
"""The search for the worst vertex is NP-hard, and is easiest over a box or a budget. With more uncertain entries in
all, or more in hulls and intersections, it can be long, and the default is affine rules in place of exact recourse."""
