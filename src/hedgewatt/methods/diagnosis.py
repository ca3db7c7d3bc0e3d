"""Saying in the user's names why an extensive form has no solution."""

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import listing
from hedgewatt.labels import key
from hedgewatt.methods.extensive import Extensive
from hedgewatt.plans.plan import Diagnosis
from hedgewatt.solvers.conflicts import find_conflict
from hedgewatt.solvers.protocol import Limits, Solution
from hedgewatt.solvers.settings import Settings

_SECONDS = 60
"""The longest search for a conflict, where no shorter time limit is set."""


def diagnose(form: Extensive, solution: Solution, settings: Settings) -> Diagnosis:
    match solution.status:
        case "infeasible":
            return _conflict(form, settings, settings.limits().within(_SECONDS))
        case "unbounded":
            return Diagnosis("The objective can improve without end. Look for a missing bound, row or sign.")
        case "no-plan":
            return Diagnosis(f"Stopped by {solution.reason} before any plan was found. Allow more time.")
    return Diagnosis(f"{solution.reason}. Look for coefficients of very different sizes, and change their units.")


def _conflict(form: Extensive, settings: Settings, limits: Limits) -> Diagnosis:
    conflict = find_conflict(form.problem, settings.solver, limits)
    if conflict is None:
        return Diagnosis("No plan satisfies every row, and the rows in conflict were not found in the time allowed.")
    program, outcomes = form.program, form.outcomes
    copies = conflict.rows[conflict.rows < len(form.rows.source)]
    sources, scenarios = form.rows.source[copies], form.rows.scenario[copies]
    uncertain = program.uncertain_rows[sources]
    labels = [key(label) for label in outcomes.labels[scenarios]]
    named = uncertain & (len(outcomes) > 1)
    rows = [
        program.rows.name_of(row) + (f" in scenario {label}" if say else "")
        for row, label, say in zip(sources, labels, named, strict=True)
    ]
    held = program.row_parameters[sources].tocoo()
    parameters = dict.fromkeys(
        f"{program.parameters.name_of(entry)} = {outcomes.values[scenarios[row], entry]:.6g}"
        for row, entry in zip(held.row, held.col, strict=True)
    )
    bounds = dict.fromkeys(
        [*_bounds(form, conflict.at_lower, ">=", program.lower), *_bounds(form, conflict.at_upper, "<=", program.upper)]
    )

    message = f"No plan satisfies these rows together: {listing(dict.fromkeys(rows))}"
    if not rows:
        whole = program.integer & (np.ceil(program.lower) > program.upper)
        message = (
            f"No whole number lies within the bounds of {listing(map(program.columns.name_of, np.flatnonzero(whole)))}"
        )
    message += f"; where {listing(parameters)}" if parameters else ""
    message += f"; given the bounds {listing(bounds)}" if bounds else ""
    breaking = dict.fromkeys(label for label, say in zip(labels, uncertain, strict=True) if say)
    return Diagnosis(
        f"{message}. Loosen one of them, or add a priced shortfall.",
        tuple(dict.fromkeys(rows)),
        tuple(bounds),
        tuple(parameters),
        tuple(breaking),
    )


def _bounds(form: Extensive, copies: Ints, sign: str, limits: Floats) -> list[str]:
    columns = form.columns.source[copies[copies < len(form.columns.source)]]
    return [f"{form.program.columns.name_of(at)} {sign} {limits[at]:.6g}" for at in columns if np.isfinite(limits[at])]
