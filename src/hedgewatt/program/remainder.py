"""The program that remains once some decisions are taken and some parameter entries are observed.

It keeps every name and position, so a method's options that name constraints or parameters keep their meaning.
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
    """Fix the `taken` columns and the `seen` entries, and condition the distribution on those entries.

    The other values of `decisions` and `outcome` are not read. A constraint with no undecided variable is relaxed:
    no decision can affect it any more, and the evaluation reports whether it was violated.
    """
    live = program.rows_containing(~taken)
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


def is_deterministic(program: Program) -> bool:
    """Whether no parameter affects a constraint or the cost of a variable."""
    return not (program.uncertain_rows.any() or program.cost_slopes.nnz)
