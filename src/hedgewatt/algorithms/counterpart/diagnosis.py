"""Why no plan withstands a set: the rows in conflict, the outcome that breaks them, and how large a set can be met."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.counterpart.decision_rules import decision_rules_of
from hedgewatt.algorithms.counterpart.form import RobustCounterpart, counterpart_of
from hedgewatt.algorithms.counterpart.nonlinear import Terms
from hedgewatt.algorithms.counterpart.sets import Sets, UncertaintySet
from hedgewatt.algorithms.counterpart.worst_case import side_name
from hedgewatt.algorithms.extensive.diagnosis import diagnose, diagnosis_limits
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.errors import listing
from hedgewatt.plans.plan import Diagnosis
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits, Status
from hedgewatt.solvers.settings import Settings

_HALVINGS = 10
_PRICED = 1e-6
_MOST_NAMED = 50


def at_mean(program: Program, settings: Settings, limits: Limits) -> Diagnosis | None:
    """Why there is no plan even for the mean alone, if there is none."""
    form = extensive_form(program, program.knowledge.at_mean())
    if load(form.problem.costless(), settings.solver).search(limits).status != "infeasible":
        return None
    found = diagnose(form, settings)
    return replace(found, message=f"Even the mean alone cannot be met. {found.message}")


def diagnose_rules(counterpart: RobustCounterpart, settings: Settings) -> Diagnosis:
    """Let every uncertain row be broken by one amount, and make that least. The rows with a price are in conflict."""
    program, region, limits = counterpart.lifting.program, counterpart.region, diagnosis_limits(settings)
    if (certain := at_mean(program, settings, limits)) is not None:
        return certain
    adapts = counterpart.lifting.adapts & ~counterpart.lifting.substituted
    for loose in ("none", "all"):
        elastic = counterpart_of(
            decision_rules_of(program, "affine", region.coordinates, ~adapts, loose), region, "violation"
        )
        found = load(elastic.problem, settings.solver).search(limits)
        if found.status != "infeasible":
            break
    if found.values is not None and found.duals is None:
        found = load(elastic.problem.with_integers_at(found.values), settings.solver).search(limits)
    if found.values is None or found.duals is None:
        return Diagnosis("No plan holds over the whole set, and the rows in conflict were not found.")

    lifting, prices = elastic.lifting, np.abs(found.duals)
    priced = np.flatnonzero((prices > _PRICED) & (elastic.sources >= 0))
    priced = priced[np.argsort(elastic.sources[priced], kind="stable")]
    own = elastic.sources[priced] < program.rows.size
    rows = [*dict.fromkeys(program.rows.name_of(row) for row in elastic.sources[priced[own]])]
    bounds = [side_name(elastic, row) for row in priced[~own]]
    if prices[elastic.side_rows].sum() < 1 - 1e-3:  # the rest of the price lies in cones
        rows += map(lifting.name_of, np.flatnonzero((lifting.squares.uncertain | Terms.of(lifting).moving)[:-1]))

    sides = np.flatnonzero(prices[elastic.side_rows] > _PRICED)
    slopes = elastic.sides.take(sides).at_values(found.values, len(region.low))[1].toarray()
    points = region.worst(slopes)
    blame = prices[elastic.side_rows[sides], None] * slopes * np.where(np.isfinite(points), points, 0)
    order = np.argsort(-blame.ravel(), kind="stable")[: np.count_nonzero(blame > _PRICED * blame.max(initial=0))]
    outcomes = region.coordinates.outcomes(np.where(np.isfinite(points), points, 0))
    strained: dict[str, set[float]] = {}
    for side, entry in zip(*np.unravel_index(order[: 100 * _MOST_NAMED], blame.shape), strict=True):
        if (name := program.parameters.name_of(entry)) in strained or len(strained) < _MOST_NAMED:
            strained.setdefault(name, set()).add(float(f"{outcomes[side, entry]:.6g}"))
    parameters = [
        f"{name} = {min(values):g}" if len(values) == 1 else f"{name} ranges from {min(values):g} to {max(values):g}"
        for name, values in strained.items()
    ]
    message = f"No plan satisfies these together over the whole set: {listing([*rows, *bounds])}"
    message += f"; they are strained most where {listing(parameters, 5)}" if parameters else ""
    waiting = (program.recourse & ~program.integer & ~counterpart.lifting.adapts).any() and not adapts.any()
    advice = 'Use recourse = "affine", loosen' if waiting else "Loosen"
    message += f". {advice} one of them, or add a priced shortfall."
    return Diagnosis(message, tuple(rows), tuple(bounds), tuple(parameters))


def largest_share(status_at: Callable[[float], Status]) -> float | None:
    """The largest share of a set that is known to have a plan, by bisection. The whole has none."""
    met, failed = 0.0, 1.0
    for _ in range(_HALVINGS):
        status = status_at(middle := (met + failed) / 2)
        if status not in ("optimal", "feasible", "infeasible"):
            return met or None
        met, failed = (met, middle) if status == "infeasible" else (middle, failed)
    return met


def measure_of(sets: Sets) -> tuple[str, float] | None:
    """The option that sizes a single set, and its value."""
    name = sets._measure if isinstance(sets, UncertaintySet) else None
    return None if name is None else (name, float(getattr(sets, name)))


def with_largest(diagnosis: Diagnosis, sets: Sets, share: float | None) -> Diagnosis:
    if share is None:
        return diagnosis
    name, size = measure_of(sets) or (None, 1.0)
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
