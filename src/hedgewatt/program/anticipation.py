"""Finding scenarios that let decisions see the future."""

import numpy as np

from hedgewatt.arrays import Floats, distinct_rows, find_rows, hash_entries
from hedgewatt.program.nonanticipativity import first_equal
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import JointDistribution, Outcomes

ANTICIPATIVE = "Some decisions can tell the whole scenario from the part that they observe, so they see the future. "
"""How each method begins its warning where `is_anticipative` holds."""


def is_anticipative(program: Program, outcomes: Outcomes) -> bool:
    """Whether decisions can tell the whole outcome from the part of it that they observe.

    Paths drawn one by one always allow that. Listed scenarios do when most of them stand alone on such
    a part, as in a fan, where a few may still tie by rounding. In a tree they share it,
    and a declared tree is one whatever its shape.
    An auxiliary column decides nothing, so what it observes does not count.
    """
    distinct, _ = distinct_rows(outcomes.values)
    if not outcomes.drawn and _is_declared_tree(program.knowledge, outcomes.values[distinct]):
        return False
    deciding = program.recourse & ~program.auxiliary
    values, information = outcomes.values[distinct], program.information[np.unique(program.observes[deciding])]
    varies = (values != values[0]).any(axis=0)
    seen = information.sums(varies)
    partial = information[np.flatnonzero((seen > 0) & (seen < varies.sum()))]
    nodes = first_equal(partial.sums(hash_entries(values).T))
    return any(outcomes.drawn or (np.bincount(row) == 1).sum() > len(row) / 2 for row in nodes)


def _is_declared_tree(knowledge: JointDistribution, values: Floats) -> bool:
    """Whether these distinct outcomes are all the paths of declared trees. A selection of them can be a fan."""
    paths = 1
    for block in knowledge.parameters:
        own, law = values[:, block.span], knowledge.laws[block.name]
        if (own == own[0]).all():
            continue
        if not (isinstance(law, Discrete) and law.tree and (find_rows(own, law.values) >= 0).all()):
            return False
        paths *= len(distinct_rows(law.values)[0])
    return paths == len(values)
