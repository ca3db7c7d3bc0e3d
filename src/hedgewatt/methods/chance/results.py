"""From a solved counterpart to a plan: its decisions, prices and probabilities, or the reason why there is none."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms.extensive.diagnosis import diagnose, diagnosis_limits
from hedgewatt.algorithms.results import plan_of
from hedgewatt.arrays import Floats
from hedgewatt.errors import counted, listing
from hedgewatt.methods.chance import normal, scenarios
from hedgewatt.methods.chance.classify import ChanceConstraint
from hedgewatt.methods.chance.counterpart import ChanceCounterpart, counterpart_of
from hedgewatt.methods.chance.joint_normal.probability import joint_probability, target_error
from hedgewatt.methods.chance.joint_normal.rectangles import MOST_SIDES
from hedgewatt.methods.chance.levels import ChanceResult, lowest_level, maximise_level
from hedgewatt.plans.plan import Decisions, Diagnosis, Plan
from hedgewatt.plans.sheets import Sheet
from hedgewatt.program.anticipation import ANTICIPATIVE, is_anticipative
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits, Stop
from hedgewatt.solvers.settings import Settings

_BOUNDS = "The objective and the level are bounds that no real policy need reach; the evaluation does not look ahead."
_SAMPLED = "The level is met on the {} drawn. Out of sample the plan will usually fall short of it: evaluate it."
_SHORT = "Estimated again, the plan holds {} with probability {:.6f}, give or take {:.1g}, which is below its level."


def empty_plan(program: Program, result: ChanceResult) -> Plan:
    """Start the plan: its status, guarantee, algorithm and warnings, without decisions."""
    chance = result.counterpart.chance
    log = result.counterpart.log
    log.warnings += chance.warnings
    if chance.rules and (chance.rules.program.recourse & ~chance.rules.substituted).any():
        log.add("affine rules", "conservative")
    if chance.form.outcomes.drawn:
        log.add(None, "sampled", _SAMPLED.format(counted(len(chance.form.outcomes), "outcome")))
    if chance.form.program.recourse.any() and is_anticipative(chance.form.program, chance.form.outcomes):
        log.add(None, "optimistic", ANTICIPATIVE + _BOUNDS)
    return Plan(
        status=result.solution.status,
        guarantee=log.guarantee,
        algorithm=", ".join(dict.fromkeys(log.algorithms)) or "extensive",
        facts={} if result.highest_level is None else {"highest level": result.highest_level},
        warnings=tuple(dict.fromkeys(log.warnings)),
        _program=program,
        _tables=log.tables,
    )


def with_decisions(plan: Plan, result: ChanceResult) -> Plan:
    """Add the values of the model's own variables, the prices of its own constraints, and the objective."""
    chance = result.counterpart.chance
    decisions = _decisions(result)
    if decisions.prices is not None:
        decisions = replace(decisions, prices=decisions.prices[:, : plan._program.rows.size])
    if chance.rules:
        plan = replace(plan, _policy=chance.rules.policy(decisions.now))
        decisions = chance.rules.decisions_at_mean(decisions.now, decisions.prices)

    solution = result.solution
    added = slice(len(chance.form.problem.cost), None)
    rewards = result.counterpart.problem.cost[added]
    if rewards.any():  # they are no cost, and a bound that includes them says nothing
        cost = solution.objective - float(rewards @ result.values[added])
        solution = replace(solution, objective=cost, bound=-np.inf)
    return plan_of(plan, solution, decisions)


def _decisions(result: ChanceResult) -> Decisions:
    """Read the solution. A chance constraint is priced by the rise of its bound in all the outcomes that share it."""
    form = result.counterpart.chance.form
    program = form.program
    values = result.counterpart.problem.rounded(result.values)[form.columns.used]
    prices = None
    if result.solution.duals is not None:
        origin = result.counterpart.origin
        traced = origin.copies >= 0
        duals = program.sign * (result.solution.duals * origin.weights)[traced]
        prices = np.bincount(origin.copies[traced], duals, len(form.rows.source)).astype(float)
    if not program.recourse.any():
        total = None if prices is None else np.bincount(form.rows.source, prices, program.rows.size)[None].astype(float)
        return Decisions(values[0], program.knowledge.at_mean(), np.empty((1, 0)), total)
    prices = None if prices is None else form.duals_by_scenario(prices)
    return Decisions(values[0, ~program.recourse], form.outcomes, values[:, program.recourse], prices)


def with_probabilities(plan: Plan, result: ChanceResult, limits: Limits) -> Plan:
    """Add the probabilities that the plan reaches under the declared distributions."""
    chance = result.counterpart.chance
    facts, tables = dict(plan.facts), dict(plan._tables)
    for constraint, each in _side_probabilities(result):
        group, sides = constraint.group, constraint.sides
        suffix = f" of {group.name}" if chance.group_count > 1 else ""
        tables[f"probability of each side{suffix}"] = Sheet((pd.Index(sides.names(), name="row"),), each)
        if not constraint.is_joint:
            facts[f"probability{suffix}"] = round(float(each.min()), 12)
        elif constraint.family == "scenarios":
            facts[f"probability{suffix}"] = scenarios.level_reached(sides, result.values, joint=True)
        elif len(sides) <= MOST_SIDES:
            allowed = limits.within(0) if result.solution.reason is Stop.INTERRUPTED else limits
            value, error = joint_probability(sides, result.values, allowed)
            facts |= {f"probability{suffix}": value, f"error in the probability{suffix}": error}
            if result.highest_level is None and value + error + 2 * target_error(value) < group.level:
                plan = plan._with_warnings(_SHORT.format(group.name, value, error))
    return replace(plan, facts=facts, _tables=tables)


def _side_probabilities(result: ChanceResult) -> list[tuple[ChanceConstraint, Floats]]:
    """Compute the probability that each side holds. Bounds alone do not determine it, so those are left out."""
    formulas = {"normal": normal.side_probabilities, "scenarios": scenarios.side_probabilities}
    constraints = (each for each in result.counterpart.chance.constraints if each.family in formulas)
    return [(each, formulas[each.family](each.sides, result.values)) for each in constraints]


def diagnose_levels(counterpart: ChanceCounterpart, settings: Settings) -> Diagnosis:
    """Explain infeasibility: by the highest level that can be met, or by a conflict if the level is not to blame."""
    chance = counterpart.chance
    limits = diagnosis_limits(settings)
    groups = [constraint.group for constraint in chance.constraints]
    hard = counterpart_of(chance.capped_at(0))
    if not groups or load(hard.problem.without_objective(), settings.solver).solve(limits).status == "infeasible":
        return _conflict(hard, settings)
    if any(group.bound in ("knapsack", "inner-outer") for group in groups):
        return _conflict(counterpart, settings)

    best = maximise_level(chance, settings, limits, then_cost=False)
    asked = listing(f"{group.name} at level {group.level:g}" for group in groups)
    caveat = " under this approximation" if "conservative" in counterpart.log.guarantees else ""
    message = f"No plan holds {asked}{caveat}."
    names = tuple(name for group in groups for name in group.constraints)
    if best.highest_level is None or best.solution.values is None:
        if best.solution.status == "infeasible":
            return Diagnosis(f"{message} Nor does any at {lowest_level(chance):g}. Loosen the constraints.", names)
        return Diagnosis(f"{message} The highest level that can be met was not found in the time allowed.", names)
    names = _likeliest_to_fail(best) or names
    which = "that can be met" if best.solution.status == "optimal" else "found in the time allowed"
    message += f" The highest level {which} is {_rounded_down(best.highest_level)}, limited most by {listing(names)}."
    return Diagnosis(f"{message} Lower the level, or loosen those constraints.", names, largest=best.highest_level)


def _rounded_down(level: float) -> str:
    return f"{np.floor(level * 1e4 + 1e-6) / 1e4:g}" if level >= 1e-3 else f"{level:.2g}"


def _conflict(counterpart: ChanceCounterpart, settings: Settings) -> Diagnosis:
    """Find constraints of the model that cannot hold together in the counterpart."""
    form = counterpart.chance.form
    auxiliary = counterpart.origin.copies < 0
    copies = counterpart.origin.copies[~auxiliary]
    rows = replace(form.rows, source=form.rows.source[copies], scenario=form.rows.scenario[copies])
    problem = counterpart.problem.with_only_rows(np.argsort(auxiliary, kind="stable"))
    conflict = diagnose(replace(form, problem=problem, rows=rows), settings)
    if np.isin(copies, counterpart.chance.kept).all() or not conflict.rows:
        return conflict
    message = "No plan satisfies these constraints together, with their margins for uncertainty"
    given = f"; given the bounds {listing(conflict.bounds)}" if conflict.bounds else ""
    advice = "Loosen one of them. What is not named in constraints must hold in every outcome."
    return Diagnosis(f"{message}: {listing(conflict.rows)}{given}. {advice}", conflict.rows, conflict.bounds)


def _likeliest_to_fail(result: ChanceResult) -> tuple[str, ...]:
    """Name the constraints whose risk is more than half of the greatest."""
    risks = [(constraint.sides, 1 - each) for constraint, each in _side_probabilities(result)]
    greatest = max((risk.max() for _, risk in risks), default=0)
    names = (sides.name_of(side) for sides, risk in risks for side in np.flatnonzero(risk > greatest / 2))
    return tuple(dict.fromkeys(names))
