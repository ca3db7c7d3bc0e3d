"""Why a robust problem is infeasible: the constraints in conflict, the outcomes behind that, and the largest set met.

The conflict comes from the elastic counterpart

    minimise t   subject to   max {side_i(x, d) : d in U} <= t   for each side i of an uncertain constraint,

in which the constraints with a nonzero dual cannot hold together. The largest set comes from bisection.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.counterpart.decision_rules import decision_rules_of
from hedgewatt.algorithms.counterpart.form import RobustCounterpart, counterpart_of
from hedgewatt.algorithms.counterpart.sets import Sets, UncertaintySet
from hedgewatt.algorithms.counterpart.worst_case import side_name
from hedgewatt.algorithms.extensive.diagnosis import diagnose, diagnosis_limits
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.arrays import Floats
from hedgewatt.errors import listing
from hedgewatt.plans.plan import Diagnosis
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits, Status
from hedgewatt.solvers.settings import Settings

_BISECTIONS = 10
"""They find the largest set to a thousandth of the one asked for."""

_DUAL_TOLERANCE = 1e-6
_MOST_PARAMETERS_NAMED = 50


def diagnose_at_mean(program: Program, settings: Settings, limits: Limits) -> Diagnosis | None:
    """Explain why even the nominal problem, at the mean, is infeasible. Return None if it is not."""
    form = extensive_form(program, program.knowledge.at_mean())
    if load(form.problem.without_objective(), settings.solver).search(limits).status != "infeasible":
        return None
    diagnosis = diagnose(form, settings)
    return replace(diagnosis, message=f"Even the mean alone cannot be met. {diagnosis.message}")


def diagnose_counterpart(counterpart: RobustCounterpart, settings: Settings) -> Diagnosis:
    """Name the constraints and bounds that cannot hold together over the set."""
    rules, program = counterpart.rules, counterpart.rules.program
    limits = diagnosis_limits(settings)
    if (nominal := diagnose_at_mean(program, settings, limits)) is not None:
        return nominal
    for relaxed in ("none", "all"):  # equalities are relaxed only if the inequalities are not enough
        elastic_rules = decision_rules_of(program, "affine", counterpart.region.coordinates, ~rules.adjustable, relaxed)
        elastic = counterpart_of(elastic_rules, counterpart.region, "violation")
        solution = load(elastic.problem, settings.solver).search(limits)
        if solution.status != "infeasible":
            break
    if solution.values is not None and solution.duals is None:
        solution = load(elastic.problem.with_integers_at(solution.values), settings.solver).search(limits)
    if solution.values is None or solution.duals is None:
        return Diagnosis("No plan is feasible over the whole set, and the constraints in conflict were not found.")

    duals = np.abs(solution.duals)
    conflict = np.flatnonzero((duals > _DUAL_TOLERANCE) & (elastic.sources >= 0))
    conflict = conflict[np.argsort(elastic.sources[conflict], kind="stable")]
    is_bound = elastic.sources[conflict] >= program.rows.size
    rows = [*dict.fromkeys(program.rows.name_of(row) for row in elastic.sources[conflict[~is_bound]])]
    bounds = [side_name(elastic, row) for row in conflict[is_bound]]
    if duals[elastic.side_rows].sum() < 1 - 1e-3:  # the duals of all sides sum to 1, so the rest lies in cones
        rows += map(elastic.rules.name_of, np.flatnonzero(elastic.nonlinear[:-1]))
    parameters = _critical_parameters(elastic, solution.values, duals[elastic.side_rows])

    message = f"No plan satisfies these together over the whole set: {listing([*rows, *bounds])}"
    if parameters:
        message += f"; they are strained most where {listing(parameters, 5)}"
    could_adapt = (program.recourse & ~program.integer & ~rules.adapts).any() and not rules.adjustable.any()
    advice = 'Use recourse = "affine", loosen' if could_adapt else "Loosen"
    message += f". {advice} one of them, or add a priced shortfall."
    return Diagnosis(message, tuple(rows), tuple(bounds), tuple(parameters))


def _critical_parameters(elastic: RobustCounterpart, values: Floats, side_duals: Floats) -> list[str]:
    """Describe the worst-case values of the entries that add most to the violation, by dual * slope * deviation."""
    coordinates = elastic.region.coordinates
    sides = np.flatnonzero(side_duals > _DUAL_TOLERANCE)
    slopes = elastic.sides.take(sides).slopes_at(values, coordinates.size).toarray()
    points = np.nan_to_num(elastic.region.maximiser(slopes), posinf=0, neginf=0)
    contributions = side_duals[sides, None] * slopes * points
    count = np.count_nonzero(contributions > _DUAL_TOLERANCE * contributions.max(initial=0))
    order = np.argsort(-contributions.ravel(), kind="stable")[: min(int(count), 100 * _MOST_PARAMETERS_NAMED)]
    outcomes = coordinates.outcomes(points)
    critical: dict[str, set[float]] = {}
    for side, entry in zip(*np.unravel_index(order, contributions.shape), strict=True):
        name = elastic.rules.program.parameters.name_of(entry)
        if name in critical or len(critical) < _MOST_PARAMETERS_NAMED:
            critical.setdefault(name, set()).add(float(f"{outcomes[side, entry]:.6g}"))
    return [
        f"{name} = {min(worst):g}" if len(worst) == 1 else f"{name} ranges from {min(worst):g} to {max(worst):g}"
        for name, worst in critical.items()
    ]


def largest_share(status_at: Callable[[float], Status]) -> float | None:
    """Bisect for the largest share of an infeasible set that is known to be feasible.

    Return None if a solve is inconclusive before any feasible share is known.
    """
    feasible, infeasible = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (feasible + infeasible) / 2
        status = status_at(middle)
        if status not in ("optimal", "feasible", "infeasible"):
            return feasible or None
        feasible, infeasible = (feasible, middle) if status == "infeasible" else (middle, infeasible)
    return feasible


def size_option(sets: Sets) -> tuple[str | None, float]:
    """The name and the value of the option that sizes a single set, or (None, 1) if there is no such option."""
    name = sets._size_option if isinstance(sets, UncertaintySet) else None
    return name, 1.0 if name is None else float(getattr(sets, name))


def with_largest_set(diagnosis: Diagnosis, sets: Sets, share: float | None) -> Diagnosis:
    """Add the largest feasible share of the set to a diagnosis, in terms of the set's own option if it has one."""
    if share is None:
        return diagnosis
    name, size = size_option(sets)
    largest = share * size
    if largest:  # rounded down, so that the figure shown can be met too
        step = 10.0 ** (math.floor(math.log10(largest)) - 3)
        largest = float(f"{math.floor(largest / step + 1e-9) * step:.4g}")
    if not largest:
        text = "The mean alone can be met, but not a thousandth of the set."
    elif name is None:
        text = f"A plan exists if the set is shrunk about the mean to {largest:.2%} of its size."
    else:
        text = f"The largest {name} that can be met is about {largest:g}."
    return replace(diagnosis, message=f"{diagnosis.message} {text}", largest=largest)
