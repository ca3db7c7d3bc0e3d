"""The programs that the exact methods for moment sets take, and how a risk measure is made part of one."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.risk import CVaR
from hedgewatt.errors import InputError
from hedgewatt.labels import Block
from hedgewatt.methods.dro.moments.separation import Sides
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.methods.dro.moments.value_function import Responses
from hedgewatt.program.blocks import beyond_two_stages
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import COST, Program
from hedgewatt.program.transforms import UncertainTerms, add_columns, add_rows, with_uncertain_terms
from hedgewatt.solvers.protocol import Limits


def not_convex(program: Program) -> str | None:
    """Why the cost is not the largest of some affine pieces, if it is not."""
    if program.unusual:
        return program.unusual
    later, multiplied = program.recourse, np.isin(np.arange(program.columns.size), program.products.columns)
    faults = {
        "is an integer decided later": program.integer & later,
        "is decided later at an uncertain cost": later & (np.diff(program.cost_slopes.indptr) > 0),
        "is decided later and has an uncertain coefficient": later & multiplied,
    }
    for fault, columns in faults.items():
        if columns.any():
            return f"{program.columns.name_of(np.argmax(columns))} {fault}"
    return beyond_two_stages(program)


def check_reach(program: Program, space: WhitenedSupport) -> None:
    """Refuse a support that runs on without end where the recourse cannot follow."""
    responses, count = Responses(program, space, "auto"), len(space.entries)
    today = np.zeros(int((~program.recourse).sum()))
    products = responses.recourse.linking_products
    scaled = np.isin(space.entries, products.slopes.indices)
    for trial in (today, today + 1) if scaled.any() else (today,):
        least, most = Sides.of(responses, trial).steepest(space, Limits())
        for side, slopes, ends in (("lower", least, space.below), ("upper", most, space.above)):
            if (open_ended := np.flatnonzero(np.isinf(slopes) & np.isinf(ends[:count]))).size:
                entry = space.entries[open_ended[0]]
                row = program.rows.name_of(program.row_parameters[:, [entry]].nonzero()[0][0])
                raise InputError(
                    f"{program.parameters.name_of(entry)} has no {side} bound, and far enough out no recourse can "
                    f"satisfy {row}. Declare that bound, add a priced shortfall, or set samples."
                )


def with_risk(program: Program, risk: CVaR | None) -> Program:
    """A program whose mean cost is this one's mean-CVaR (Rockafellar and Uryasev 2000).

    Its last columns are the value at risk, decided today, and the excess over it, which a last row holds up.
    """
    if risk is None:
        return program
    kept, terms = 1 - risk.weight, UncertainTerms.of(program)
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
    averse = add_columns(
        averse, columns, lower=[-np.inf, 0], cost=[risk.weight, risk.weight / risk.tail], observes=[0, 1]
    )
    matrix, slopes = (sp.csr_array(line[None]) for line in (np.append(-program.cost, [1, 1]), -program.constant_slopes))
    averse = add_rows(averse, [row], matrix, program.constant, np.inf, slopes)
    costs = terms[terms.rows == COST]
    in_tail = replace(costs, rows=np.full_like(costs.rows, program.rows.size), scales=-costs.scales)
    weighted = replace(terms, scales=np.where(terms.rows == COST, kept, 1) * terms.scales)
    return with_uncertain_terms(averse, UncertainTerms.joined([weighted, in_tail]))
