"""What remains of a program once some decisions are taken and some entries are seen.

It keeps every name and position, so that a method's options, which name rows and parameters, mean what they did.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Bools, Floats, entry_rows
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import UncertainTerms, fix_columns, fix_parameters, keeping, with_uncertain_terms
from hedgewatt.uncertainty.conditioning import conditioned


def remainder(
    program: Program, taken: Bools, decisions: Floats, seen: Bools, outcome: Floats, trees: Collection[str | None]
) -> Program:
    """Only the `taken` columns of `decisions` and the `seen` entries of `outcome` are read.

    A row that holds nothing left to decide is freed: it is past helping, and evaluation says if it broke.
    """
    live = program.rows_holding(~taken)
    rest = fix_parameters(fix_columns(program, taken, decisions), seen, outcome)
    terms = UncertainTerms.of(rest)
    return replace(
        with_uncertain_terms(rest, terms[np.append(live, True)[terms.rows]]),  # the cost is last
        row_lower=np.where(live, rest.row_lower, -np.inf),
        row_upper=np.where(live, rest.row_upper, np.inf),
        matrix=keeping(rest.matrix, live[entry_rows(rest.matrix)]),
        row_slopes=keeping(rest.row_slopes, live[entry_rows(rest.row_slopes)]),
        knowledge=conditioned(program.knowledge, seen, np.where(seen, outcome, 0), trees),
    )


def is_certain(program: Program) -> bool:
    """Whether no parameter can change a row or the choice of a plan."""
    return not (program.uncertain_rows.any() or program.cost_slopes.nnz)
