"""Saying in the user's names why there is no plan."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.extensive.form import ExtensiveForm
from hedgewatt.algorithms.results import finite, numerical_advice
from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import listing
from hedgewatt.labels import key
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.solvers.conflicts import find_conflict
from hedgewatt.solvers.protocol import Limits, Solution, Stop
from hedgewatt.solvers.settings import Settings

_SECONDS = 60


def diagnosis_limits(settings: Settings) -> Limits:
    """For one search for the reason: a minute from now, unless a shorter time limit is set."""
    return settings.limits().within(_SECONDS)


def without_plan(plan: Plan, found: Solution, conflict: Callable[[], Diagnosis]) -> Plan:
    """`plan` with the reason why `found` has no decisions."""
    if found.reason is Stop.INTERRUPTED:
        raise KeyboardInterrupt  # with nothing to keep, Ctrl-C means what it always does
    match found.status:
        case "infeasible":
            diagnosis = conflict()
        case "unbounded":
            diagnosis = Diagnosis("The objective can improve without end. Look for a missing bound, row or sign.")
        case "no-plan":
            diagnosis = Diagnosis(f"Stopped by {found.reason} before any plan was found. Allow more time.")
        case _:
            reason = str(found.reason or "the solver failed")
            diagnosis = Diagnosis(f"{reason[:1].upper()}{reason[1:]}. {numerical_advice(plan._program)}")
    return replace(plan, bound=finite(plan._program.sign * found.bound), diagnosis=diagnosis, _stop=found.reason)


def diagnose(form: ExtensiveForm, settings: Settings) -> Diagnosis:
    conflict = find_conflict(form.problem, settings.solver, diagnosis_limits(settings))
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


def _bounds(form: ExtensiveForm, copies: Ints, sign: str, limits: Floats) -> list[str]:
    columns = form.columns.source[copies[copies < len(form.columns.source)]]
    program = form.program
    return [
        f"{program.columns.name_of(at)} {sign} {limits[at] * program.units.columns[at]:.6g}"
        for at in columns
        if np.isfinite(limits[at])
    ]
