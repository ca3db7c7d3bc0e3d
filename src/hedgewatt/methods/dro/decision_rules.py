"""Moment sets with the recourse restricted to affine decision rules (Gourtani 2014, section 4.3.1).

The cost is then affine in the outcome, so every distribution with the given mean has the same expected cost: the cost
at the mean. What is left is a robust problem, for rules that satisfy every constraint all over the support.
"""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.counterpart.form import RobustCounterpart
from hedgewatt.algorithms.counterpart.solve import solve_counterpart
from hedgewatt.methods.dro.finite import with_worst_distribution
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes


def on_points(program: Program, points: Outcomes) -> Program:
    """The program with `points` as its only outcomes. Their probabilities must give the mean."""
    laws = {}
    for block in program.parameters:
        declared = program.knowledge.laws[block.name]
        values = points.values[:, block.span]
        parts = np.zeros(block.active.size, dtype=np.int64)
        laws[block.name] = Discrete(values, points.probabilities, points.labels, parts, declared.lower, declared.upper)
    return replace(program, knowledge=replace(program.knowledge, laws=laws))


def solve_rules(rules: RobustCounterpart, program: Program, sampled: bool, settings: Settings, limits: Limits) -> Plan:
    """Solve the counterpart, and report the mean as the worst distribution."""
    plan = solve_counterpart(rules, settings, limits)
    plan = replace(plan, guarantee="sampled" if sampled else plan.guarantee, _program=program)
    if plan.objective is None:
        return plan
    plan = with_worst_distribution(plan, program.knowledge.at_mean(), np.ones(1), np.array([plan.objective]), {})
    return plan._with_facts(worst_distribution="any with the declared mean")
