"""The extensive form under a risk measure that is known by its weights alone, by cutting planes.

    master k:   min t   subject to   t >= q_j @ cost(x),   j = 1 ... k
    next cut:   q_k+1 = the measure's weights at the master's costs

Each master bounds the risk from below, and its plan bounds it from above.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.extensive.solve import solve_extensive
from hedgewatt.algorithms.results import plan_of, progress_callback, tracing
from hedgewatt.algorithms.risk import Polyhedral, RiskMeasure
from hedgewatt.algorithms.termination import Incumbent, SolveError
from hedgewatt.plans.plan import Decisions, Diagnosis, Guarantee, Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits, Solution, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL
from hedgewatt.uncertainty.joint import Outcomes

_UNBOUNDED = Diagnosis(
    "Under some weights of the risk measure the objective can improve without end, so its cutting planes cannot start. "
    "Give the variables bounds."
)


def solve_under_risk(
    program: Program,
    outcomes: Outcomes,
    risk: RiskMeasure,
    guarantee: Guarantee,
    settings: Settings,
    limits: Limits,
    start: Decisions | None = None,
    known_bound: float = -math.inf,
) -> Plan:
    """Solve the extensive form: once if the risk measure has an envelope, and otherwise once for each cut."""
    if risk._has_envelope:
        return solve_extensive(program, outcomes, risk, guarantee, settings, limits, start, known_bound)

    probabilities = outcomes.probabilities
    incumbent = Incumbent[Plan](limits.gap, progress_callback(program), noise=FEASIBILITY_TOL, bound=known_bound)
    cuts = risk.weights(np.zeros(len(outcomes)), probabilities)[None]
    master_limits = replace(limits, gap=limits.gap / 2)
    with incumbent.searching():
        while not (incumbent.converged or incumbent.reason):
            relaxed = Polyhedral(sp.csr_array(cuts))
            with tracing():  # keeps the master's progress out of the plan's trace
                master = solve_extensive(program, outcomes, relaxed, guarantee, settings, master_limits)
            if master.status == "unbounded":
                return replace(master, status="failed", diagnosis=_UNBOUNDED)
            if not master.has_decisions and incumbent.best is None:
                return master
            if master.bound is not None:
                incumbent.raise_bound(program.sign * master.bound)
            if not master.has_decisions:
                raise SolveError("the master", Solution(master.status, reason=master._stop))
            costs = program.total_cost(master._by_scenario(), outcomes.values)
            weights = risk.weights(costs, probabilities)
            incumbent.offer(master, float(weights @ costs))
            repeated = (np.abs(cuts - weights).max(axis=1) < 1e-12).any()
            incumbent.reason = master._stop or (Stop.TOLERANCES if repeated else None)
            cuts = np.vstack([cuts, weights])

    if incumbent.best is None:
        raise KeyboardInterrupt  # nothing else ends the search before its first plan
    solution = incumbent.solution()
    plan = Plan(status=solution.status, guarantee=guarantee, algorithm="extensive", _program=program)
    return plan_of(plan, solution, incumbent.best._require_decisions())
