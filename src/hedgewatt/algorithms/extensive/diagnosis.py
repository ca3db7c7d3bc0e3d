"""Why a solve has no plan, in the names of the user's constraints, variables and scenarios."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import compress

import numpy as np

from hedgewatt.algorithms.extensive.form import ExtensiveForm
from hedgewatt.algorithms.results import finite_or_none, numerical_advice
from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import listing
from hedgewatt.labels import key
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.conflicts import find_conflict
from hedgewatt.solvers.protocol import Limits, Solution, Stop
from hedgewatt.solvers.settings import Settings

_MOST_SECONDS = 60

_UNBOUNDED = Diagnosis("The objective can improve without end. Look for a missing bound, constraint or sign.")


def diagnosis_limits(settings: Settings) -> Limits:
    """The limits of one search for a diagnosis: a minute from now, unless a shorter time limit is set."""
    return settings.limits().within(_MOST_SECONDS)


def without_plan(plan: Plan, solution: Solution, conflict: Callable[[], Diagnosis]) -> Plan:
    """`plan` with the reason why the solution has no decisions. `conflict` is called only if it is infeasible."""
    if solution.reason is Stop.INTERRUPTED:
        raise KeyboardInterrupt  # with nothing to keep, Ctrl-C means what it always does
    match solution.status:
        case "infeasible":
            diagnosis = conflict()
        case "unbounded":
            diagnosis = _UNBOUNDED
        case "no-plan":
            diagnosis = Diagnosis(f"Stopped by {solution.reason} before any plan was found. Allow more time.")
        case _:
            reason = str(solution.reason or "the solver failed")
            diagnosis = Diagnosis(f"{reason[:1].upper()}{reason[1:]}. {numerical_advice(plan._program)}")
    bound = finite_or_none(plan._program.sign * solution.bound)
    return replace(plan, bound=bound, diagnosis=diagnosis, _stop=solution.reason)


def diagnose(form: ExtensiveForm, settings: Settings) -> Diagnosis:
    """Name the constraints, bounds, parameters and scenarios of one conflict in an infeasible form."""
    conflict = find_conflict(form.problem, settings.solver, diagnosis_limits(settings))
    if conflict is None:
        return Diagnosis("No plan satisfies every constraint, and those in conflict were not found in time.")
    program, outcomes = form.program, form.outcomes
    copies = conflict.rows[conflict.rows < len(form.rows.source)]
    rows, scenarios = form.rows.source[copies], form.rows.scenario[copies]
    uncertain = program.uncertain_rows[rows]
    labels = [key(label) for label in outcomes.labels[scenarios]]
    constraints = _distinct(
        program.rows.name_of(row) + (f" in scenario {label}" if varies and len(outcomes) > 1 else "")
        for row, label, varies in zip(rows, labels, uncertain, strict=True)
    )
    entries = program.row_parameters[rows].tocoo()
    parameters = _distinct(
        f"{program.parameters.name_of(entry)} = {outcomes.values[scenarios[row], entry]:.6g}"
        for row, entry in zip(entries.row, entries.col, strict=True)
    )
    at_lower = _bounds(form, conflict.at_lower, ">=", program.lower)
    bounds = _distinct(at_lower + _bounds(form, conflict.at_upper, "<=", program.upper))

    if constraints:
        message = f"No plan satisfies these constraints together: {listing(constraints)}"
    else:
        empty = np.flatnonzero(program.integer & (np.ceil(program.lower) > program.upper))
        message = f"No integer lies within the bounds of {listing(map(program.columns.name_of, empty))}"
    message += f"; where {listing(parameters)}" if parameters else ""
    message += f"; given the bounds {listing(bounds)}" if bounds else ""
    message += ". Loosen one of them, or add a priced shortfall."
    return Diagnosis(message, constraints, bounds, parameters, _distinct(compress(labels, uncertain)))


def diagnose_bilevel(form: ExtensiveForm, settings: Settings) -> Diagnosis:
    """Diagnose an infeasible form, which may have a lower level.

    The KKT conditions hold numbers derived from the constraints, and would hide those in a conflict. So they are left
    out. If the rest is feasible, the fault lies in the lower level's optimality.
    """
    program, followers = form.program, form.program.followers
    if followers is None:
        return diagnose(form, settings)
    primal = form.problem.with_only_rows(np.arange(len(form.rows.source)))
    primal = replace(primal.without_objective(), exclusive=primal.exclusive[:0])
    if load(primal, settings.solver).solve(diagnosis_limits(settings)).status == "infeasible":
        return diagnose(replace(form, problem=primal), settings)
    coupling = program.rows_containing(np.isin(np.arange(program.columns.size), followers.chosen))
    coupling[followers.rows] = False
    names = tuple(program.rows.names_with(coupling))
    if not names:
        return Diagnosis("The constraints can hold, but a follower's cost is then unbounded. Bound its variables.")
    return Diagnosis(
        "The constraints can hold, but no decision of the leader makes the follower's optimum satisfy "
        f"{listing(names)}. Loosen one of them, or a limit on the leader.",
        names,
    )


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def _bounds(form: ExtensiveForm, copies: Ints, sign: str, values: Floats) -> list[str]:
    """The finite bounds of these columns of the form, as text in the user's units."""
    columns = form.columns.source[copies[copies < len(form.columns.source)]]
    return [
        f"{form.program.columns.name_of(column)} {sign} {values[column] * form.program.units.columns[column]:.6g}"
        for column in columns[np.isfinite(values[columns])]
    ]
