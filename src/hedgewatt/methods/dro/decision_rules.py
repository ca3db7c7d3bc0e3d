"""Moment sets with later decisions held to affine rules (Gourtani 2014, section 4.3.1).

The cost is then affine in the outcome, so every distribution with the given mean has the same mean cost: the cost at
the mean. What is left is a robust problem, for rules that satisfy every row all over the support.
"""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.counterpart.form import RobustCounterpart
from hedgewatt.algorithms.counterpart.solve import solve_counterpart
from hedgewatt.methods.dro.finite import with_worst
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes


def on_hull(program: Program, points: Outcomes | None) -> Program:
    """With `points`, whose probabilities must give the mean, as the only outcomes."""
    if points is None:
        return program
    knowledge, laws = program.knowledge, {}
    for block in program.parameters:
        law, parts = knowledge.laws[block.name], np.zeros(block.active.size, dtype=np.int64)
        values = points.values[:, block.span]
        laws[block.name] = Discrete(values, points.probabilities, points.labels, parts, law.lower, law.upper)
    return replace(program, knowledge=replace(knowledge, laws=laws))


def by_rules(rules: RobustCounterpart, program: Program, sampled: bool, settings: Settings, limits: Limits) -> Plan:
    plan = replace(solve_counterpart(rules, settings, limits), _program=program)
    plan = replace(plan, guarantee="sampled") if sampled else plan
    if plan.objective is None:
        return plan
    plan = with_worst(plan, program.knowledge.at_mean(), np.ones(1), np.array([plan.objective]), {})
    return plan._with_facts(worst_distribution="any with the declared mean")
