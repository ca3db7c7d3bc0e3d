"""The programs that the exact methods for moment sets take, and how a risk measure is made part of one."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.risk import CVaR
from hedgewatt.algorithms.value_function import ValueFunction
from hedgewatt.errors import InputError
from hedgewatt.labels import Block
from hedgewatt.methods.dro.moments.separation import dual_on_support
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.program.blocks import beyond_two_stages
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import COST, Program
from hedgewatt.program.transforms import UncertainTerms, add_columns, add_rows, with_uncertain_terms
from hedgewatt.solvers.protocol import Limits


def convexity_obstacle(program: Program) -> str | None:
    """Say why the value function is not the largest of some affine pieces. None if it is."""
    if program.nonstandard_reason:
        return program.nonstandard_reason
    multiplied = np.isin(np.arange(program.columns.size), program.products.columns)
    faults = {
        "is an integer recourse variable": program.integer,
        "is a recourse variable with an uncertain cost": np.diff(program.cost_slopes.indptr) > 0,
        "is a recourse variable with an uncertain coefficient": multiplied,
    }
    for fault, columns in faults.items():
        if (wrong := np.flatnonzero(columns & program.recourse)).size:
            return f"{program.columns.name_of(wrong[0])} {fault}"
    return beyond_two_stages(program)


def check_unbounded_sides(program: Program, support: WhitenedSupport) -> None:
    """Refuse a support that is unbounded in a direction in which the recourse becomes infeasible."""
    value = ValueFunction(program, "auto")
    zeros = np.zeros(int((~program.recourse).sum()))
    multiplies_x = np.isin(support.entries, value.recourse.linking_products.slopes.indices).any()
    for x in (zeros, zeros + 1) if multiplies_x else (zeros,):
        least, most = dual_on_support(value, support, x).slope_ranges(Limits())
        for side, slopes, ends in (("lower", least, support.lower), ("upper", most, support.upper)):
            if (unbounded := np.flatnonzero(np.isinf(slopes) & np.isinf(ends[: len(slopes)]))).size:
                entry = support.entries[unbounded[0]]
                constraint = program.rows.name_of(program.row_parameters[:, [entry]].nonzero()[0][0])
                raise InputError(
                    f"{program.parameters.name_of(entry)} has no {side} bound, and far enough out no recourse can "
                    f"satisfy {constraint}. Declare that bound, add a priced shortfall, or set samples."
                )


def with_risk(program: Program, risk: CVaR | None) -> Program:
    """A program whose expected cost is this one's mean-CVaR (Rockafellar and Uryasev 2000).

    Its last columns are the value at risk, in the first stage, and the excess over it. Its last row defines the excess.
    """
    if risk is None:
        return program
    kept = 1 - risk.weight
    names = "value at risk", "excess over the value at risk", "tail"
    *columns, row = (Block(name, (), np.array(True), 0) for name in names)
    averse = replace(
        program,
        observes=program.recourse.astype(np.int64),
        information=InformationSets.nested(np.ones(program.parameters.size, dtype=np.int64), 2),
        cost=kept * program.cost,
        constant=kept * program.constant,
        constant_slopes=kept * program.constant_slopes,
    )
    prices = [risk.weight, risk.weight / risk.tail]
    averse = add_columns(averse, columns, lower=[-np.inf, 0], cost=prices, observes=[0, 1])
    matrix, slopes = (sp.csr_array(line[None]) for line in (np.append(-program.cost, [1, 1]), -program.constant_slopes))
    averse = add_rows(averse, [row], matrix, program.constant, np.inf, slopes)
    terms = UncertainTerms.of(program)
    costs = terms[terms.rows == COST]
    in_tail = replace(costs, rows=np.full_like(costs.rows, program.rows.size), scales=-costs.scales)
    weighted = replace(terms, scales=np.where(terms.rows == COST, kept, 1) * terms.scales)
    return with_uncertain_terms(averse, UncertainTerms.joined([weighted, in_tail]))
