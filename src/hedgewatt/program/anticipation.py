"""Detection of scenario sets that make decisions anticipative, although non-anticipativity holds formally."""

import numpy as np

from hedgewatt.arrays import Floats, distinct_rows, find_rows, hash_entries
from hedgewatt.program.nonanticipativity import first_equal
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import JointDistribution, Outcomes

ANTICIPATIVE = "Some decisions can tell the whole scenario from the part that they observe, so they see the future. "
"""The opening of each method's warning where `is_anticipative` holds."""


def is_anticipative(program: Program, outcomes: Outcomes) -> bool:
    """Whether some decisions can infer the entire outcome from the part of it that they observe.

    Paths that are sampled one by one always allow that. Listed scenarios do when most of them are alone in their
    node, as in a fan, where a few may still tie by rounding. In a scenario tree they share nodes, and a declared tree
    counts as one whatever its shape. An auxiliary variable decides nothing, so what it observes is ignored.
    """
    distinct, _ = distinct_rows(outcomes.values)
    values = outcomes.values[distinct]
    if not outcomes.drawn and _is_declared_tree(program.knowledge, values):
        return False
    information = program.information[np.unique(program.observes[program.recourse & ~program.auxiliary])]
    varies = (values != values[0]).any(axis=0)
    observed = information.sums(varies)
    partial = information[np.flatnonzero((observed > 0) & (observed < varies.sum()))]
    nodes = first_equal(partial.sums(hash_entries(values).T))
    return any(outcomes.drawn or (np.bincount(row) == 1).sum() > len(row) / 2 for row in nodes)


def _is_declared_tree(joint: JointDistribution, values: Floats) -> bool:
    """Whether these distinct outcomes are all the paths of declared trees. A subset of the paths can be a fan."""
    paths = 1
    for block in joint.parameters:
        own = values[:, block.span]
        marginal = joint.laws[block.name]
        if (own == own[0]).all():
            continue
        if not (isinstance(marginal, Discrete) and marginal.tree and (find_rows(own, marginal.values) >= 0).all()):
            return False
        paths *= len(distinct_rows(marginal.values)[0])
    return paths == len(values)
