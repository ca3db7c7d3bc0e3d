"""From a solved counterpart to a plan: decisions, prices and probabilities, or why there are none."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms.extensive.diagnosis import diagnose, diagnosis_limits
from hedgewatt.algorithms.results import plan_of
from hedgewatt.arrays import Floats
from hedgewatt.errors import listing
from hedgewatt.methods.chance import normal, scenarios
from hedgewatt.methods.chance.classify import Part
from hedgewatt.methods.chance.counterpart import ChanceCounterpart, counterpart
from hedgewatt.methods.chance.joint_normal.probability import joint_probability, tolerance
from hedgewatt.methods.chance.joint_normal.rectangles import MOST_SIDES
from hedgewatt.methods.chance.levels import highest, lowest_level, reached
from hedgewatt.methods.chance.recourse import Recast
from hedgewatt.plans.plan import Decisions, Diagnosis, Plan
from hedgewatt.plans.sheets import Sheet
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits, Solution, Stop
from hedgewatt.solvers.settings import Settings

_SHORT = "Measured afresh, the plan holds {} with probability {:.6f}, give or take {:.1g}, which is below its level."


def decided(plan: Plan, recast: Recast, written: ChanceCounterpart, found: Solution) -> Plan:
    """`plan` with the decisions of the model's own columns, and the prices of its own rows."""
    decisions = _decisions(written, found)
    prices = None if decisions.prices is None else decisions.prices[:, : plan._program.rows.size]
    if recast.lifting is None:
        decisions = replace(decisions, prices=prices)
    else:
        plan = replace(plan, _policy=recast.lifting.rule(decisions.now))
        decisions = recast.lifting.decided(decisions.now, prices)
    cost, width = written.problem.cost, len(written.setting.form.problem.cost)
    if found.values is not None and cost[width:].any():  # rewards are no cost, and a bound with them says nothing
        found = replace(found, objective=found.objective - float(cost[width:] @ found.values[width:]), bound=-np.inf)
    return plan_of(plan, found, decisions)


def _decisions(written: ChanceCounterpart, found: Solution) -> Decisions:
    """A row that may fail is priced by the rise of its bound in all the outcomes that share it."""
    form, origin = written.setting.form, written.origin
    program, prices = form.program, None
    assert found.values is not None
    made = written.problem.nearest(found.values)[form.columns.used]
    if found.duals is not None:
        own = origin.copies >= 0
        rises = program.sign * (found.duals * origin.weights)[own]
        prices = np.bincount(origin.copies[own], rises, len(form.rows.source)).astype(float)
    if not program.recourse.any():
        total = None if prices is None else np.bincount(form.rows.source, prices, program.rows.size)[None].astype(float)
        return Decisions(made[0], program.knowledge.at_mean(), np.empty((1, 0)), total)
    prices = None if prices is None else form.per_scenario(prices)
    return Decisions(made[0, ~program.recourse], form.outcomes, made[:, program.recourse], prices)


def with_probabilities(plan: Plan, written: ChanceCounterpart, found: Solution, limits: Limits) -> Plan:
    """What the plan reaches under the declared laws. Bounds alone do not determine that."""
    setting, facts, tables, values = written.setting, dict(plan.facts), dict(plan._tables), found.values
    assert values is not None
    for part in setting.parts:
        if part.family in (None, "bounded") or not len(part.sides):
            continue
        of, each = f" of {part.group.name}" if len(setting.parts) > 1 else "", _each(written, part, values)
        tables[f"probability of each side{of}"] = Sheet((pd.Index(part.sides.names(), name="row"),), each)
        if not part.group.joint or len(each) == 1:
            facts[f"probability{of}"] = round(float(each.min()), 12)
        elif part.family == "scenarios":
            facts[f"probability{of}"] = reached(part, values)
        elif len(each) <= MOST_SIDES:
            brief = limits.within(0) if found.reason is Stop.INTERRUPTED else limits
            value, error = joint_probability(part.sides, setting.laws, values, brief)
            facts |= {f"probability{of}": value, f"error in the probability{of}": error}
            if "highest level" not in facts and value + error + 2 * tolerance(value) < part.group.level:
                plan = plan._noted(_SHORT.format(part.group.name, value, error))
    return replace(plan, facts=facts, _tables=tables)


def _each(written: ChanceCounterpart, part: Part, values: Floats) -> Floats:
    if part.family == "normal":
        return normal.each_probability(part.sides, written.setting.laws, values)
    return np.asarray(written.setting.form.outcomes.probabilities @ scenarios.holding(part.sides, values))


def diagnosis(written: ChanceCounterpart, settings: Settings) -> Diagnosis:
    """The rows in conflict if the level is not to blame, and otherwise the highest level that can be met."""
    setting, limits = written.setting, diagnosis_limits(settings)
    parts = [part for part in setting.parts if part.family and part.group.level > 0]
    sure = counterpart(setting.at_most(0))
    costless = sure.problem.costless()
    if not parts or load(costless, settings.solver).solve(limits).status == "infeasible":
        return _conflict(sure, settings)
    if any(part.group.bound in ("knapsack", "inner-outer") for part in parts):
        return _conflict(written, settings)
    best = highest(setting, settings, limits, cheapen=False)
    asked = listing(f"{part.group.name} at level {part.group.level:g}" for part in parts)
    under = " under this approximation" if "conservative" in written.remarks.guarantees else ""
    message, rows = f"No plan holds {asked}{under}.", tuple(name for part in parts for name in part.group.constraints)
    if best.level is None or best.found.values is None:
        if best.found.status == "infeasible":
            return Diagnosis(f"{message} Nor does any at {lowest_level(setting):g}. Loosen the rows.", rows)
        return Diagnosis(f"{message} The highest level that can be met was not found in the time allowed.", rows)
    rows = _weakest(best.written, best.found.values) or rows
    which = "that can be met" if best.found.status == "optimal" else "found in the time allowed"
    level = f"The highest level {which} is {_rounded_down(best.level)}, limited most by {listing(rows)}."
    return Diagnosis(f"{message} {level} Lower the level, or loosen those rows.", rows, largest=best.level)


def _rounded_down(level: float) -> str:
    return f"{np.floor(level * 1e4 + 1e-6) / 1e4:g}" if level >= 1e-3 else f"{level:.2g}"


def _conflict(written: ChanceCounterpart, settings: Settings) -> Diagnosis:
    form, copies = written.setting.form, written.origin.copies
    own = copies[copies >= 0]
    rows = replace(form.rows, source=form.rows.source[own], scenario=form.rows.scenario[own])
    problem = written.problem.with_only(np.argsort(copies < 0, kind="stable"))
    found = diagnose(replace(form, problem=problem, rows=rows), settings)
    if np.isin(own, written.setting.kept).all() or not found.rows:
        return found
    given = f"; given the bounds {listing(found.bounds)}" if found.bounds else ""
    message = f"No plan satisfies these rows together, with their margins for uncertainty: {listing(found.rows)}{given}"
    advice = "Loosen one of them. A row that is not named in constraints must hold surely."
    return Diagnosis(f"{message}. {advice}", found.rows, found.bounds)


def _weakest(written: ChanceCounterpart, values: Floats) -> tuple[str, ...]:
    """The rows that are about the likeliest to break."""
    parts = [part for part in written.setting.parts if part.family in ("normal", "scenarios") and len(part.sides)]
    risks = [1 - _each(written, part, values) for part in parts]
    most = max((risk.max() for risk in risks), default=0)
    pairs = zip(parts, risks, strict=True)
    return tuple(dict.fromkeys(p.sides.name_of(at) for p, risk in pairs for at in np.flatnonzero(risk > most / 2)))
