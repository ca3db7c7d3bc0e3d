"""Choosing the kind of recourse for a robust plan, and refusing what cannot be guaranteed.

The default is exact recourse where its guarantee is exact and it is quick, and otherwise affine decision rules. Static
rules are the default only over a very large hull.
"""

from typing import Literal

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.ccg import vertices
from hedgewatt.algorithms.counterpart.decision_rules import RuleKind
from hedgewatt.algorithms.counterpart.equalities import nonlinear_if_adaptive
from hedgewatt.errors import InputError
from hedgewatt.methods.base import Route
from hedgewatt.methods.robust.routes import RobustProblem
from hedgewatt.plans.plan import Guarantee
from hedgewatt.program.anticipation import ANTICIPATIVE, is_anticipative
from hedgewatt.uncertainty.joint import Outcomes

_ONLY_A_BOUND = 'The objective is a bound that no real policy need reach; recourse = "affine" gives a policy.'
_TREE_ONLY = 'The plan has decisions for the tree of scenarios, and none for their mixtures; recourse = "affine" has.'
_HULL_TOO_LARGE = (
    "Affine rules over so large a hull take long, so the recourse variables are fixed in the first stage. Ask for "
    'recourse = "affine" all the same, or use a box.'
)


def choose_route(problem: RobustProblem, recourse: RuleKind | Literal["exact"] | None) -> Route:
    """Choose the route for the recourse that was asked for, or for the default if that is None."""
    program, region = problem.program, problem.region
    if recourse == "static" or not (program.recourse.any() and region.coordinates.varies.any()):
        return problem.by_counterpart("static")
    if recourse == "affine":
        return problem.by_counterpart("affine")
    if (listed := vertices.listed_vertices(program, problem.sets, region)) is not None:
        guarantee, notes = _guarantee_over(problem, listed)
        if recourse == "exact" or (guarantee == "exact" and problem.penalty is None):
            return problem.by_vertices(listed, guarantee, notes)
    elif obstacle := vertices.ccg_obstacle(program, region):
        if recourse == "exact":
            raise InputError(f"Exact recourse cannot be used: {obstacle}. Leave recourse out, or use a hull.")
    elif recourse == "exact" or (problem.penalty is None and vertices.quick_to_search(region)):
        return problem.by_ccg()
    return _default_rules(problem)


def _guarantee_over(problem: RobustProblem, listed: Outcomes) -> tuple[Guarantee, list[str]]:
    """The guarantee of exact recourse at the listed vertices, and the warnings that go with it."""
    if is_anticipative(problem.program, listed):
        return "optimistic", [ANTICIPATIVE + _ONLY_A_BOUND]
    if reason := vertices.nonconvex_recourse(problem.program, problem.region):
        return "optimistic", [f"{reason}. The plan is for the scenarios alone, and a mixture of them may be worse."]
    return "exact", [_TREE_ONLY] if vertices.misses_mixtures(problem.program, problem.region) else []


def _default_rules(problem: RobustProblem) -> Route:
    """Affine rules for all the variables that can have one, unless the hulls are too large for that."""
    program, coordinates = problem.program, problem.region.coordinates
    points_by_entry = np.zeros(coordinates.size, dtype=np.int64)
    for entries, points in coordinates.hulls:
        points_by_entry[entries] += len(points)
    if program.information.sums(points_by_entry)[program.observes].sum() > tuning.AFFINE_MOST_SLOPES_TIMES_SCENARIOS:
        return problem.by_counterpart("static", notes=(_HULL_TOO_LARGE,))
    try:
        return problem.by_counterpart("affine")
    except InputError:
        held = nonlinear_if_adaptive(program, coordinates.varies) & program.recourse
        if not held.any():
            raise
    return problem.by_counterpart("affine", held)
