"""Changes to a compiled program: adding columns, rows and parameters, and fixing columns and parameters.

What the program has already keeps its name and position. All numbers are in the program's own units.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, selection_matrix, sparse, stacked, widened
from hedgewatt.labels import Block
from hedgewatt.program.program import COST, Products, Program


@dataclass(frozen=True, eq=False)
class UncertainTerms:
    """Term k adds scales[k] times entry entries[k] of the parameters to the coefficient at (rows[k], columns[k]).

    The row of a cost is COST.
    """

    rows: Ints
    columns: Ints
    entries: Ints
    scales: Floats

    @classmethod
    def of(cls, program: Program) -> "UncertainTerms":
        """The uncertain coefficients of the program's rows, and then of its cost."""
        inside, costs = program.products.slopes.tocoo(), program.cost_slopes.tocoo()
        terms = cls(
            np.append(program.products.rows[inside.row], np.full(costs.nnz, COST)).astype(np.int64),
            np.append(program.products.columns[inside.row], costs.row).astype(np.int64),
            np.append(inside.col, costs.col).astype(np.int64),
            np.append(inside.data, costs.data),
        )
        return terms[terms.scales != 0]

    @classmethod
    def joined(cls, parts: Sequence["UncertainTerms"]) -> "UncertainTerms":
        places = np.hstack([np.empty((3, 0), dtype=np.int64), *([t.rows, t.columns, t.entries] for t in parts)])
        return cls(places[0], places[1], places[2], np.concatenate([np.empty(0), *(t.scales for t in parts)]))

    def __getitem__(self, chosen: Bools | Ints) -> "UncertainTerms":
        return UncertainTerms(self.rows[chosen], self.columns[chosen], self.entries[chosen], self.scales[chosen])


def with_uncertain_terms(program: Program, terms: UncertainTerms) -> Program:
    """Replace all the uncertain coefficients of the rows and of the cost."""
    inside, costs = terms[terms.rows != COST], terms[terms.rows == COST]
    products = Products.of(inside.rows, inside.columns, inside.entries, inside.scales, program.cost_slopes.shape)
    cost_slopes = sparse(costs.scales, costs.columns, costs.entries, program.cost_slopes.shape)
    products.slopes.eliminate_zeros()
    cost_slopes.eliminate_zeros()
    return replace(program, products=products, cost_slopes=cost_slopes)


def add_columns(
    program: Program,
    blocks: Iterable[Block],
    matrix: "Sparse | None" = None,
    *,
    lower: ArrayLike = -np.inf,
    cost: ArrayLike = 0.0,
    observes: ArrayLike = 0,
) -> Program:
    """Append continuous columns with no upper bound. `matrix` has their coefficients in the existing rows."""
    curvature, followers = program.curvature, program.followers
    columns = program.columns.extended(blocks)
    count = columns.size - program.columns.size
    return replace(
        program,
        columns=columns,
        lower=np.append(program.lower, np.full(count, lower)),
        upper=np.append(program.upper, np.full(count, np.inf)),
        integer=np.pad(program.integer, (0, count)),
        auxiliary=np.pad(program.auxiliary, (0, count)),
        observes=np.append(program.observes, np.full(count, observes)),
        cost=np.append(program.cost, np.full(count, cost)),
        matrix=widened(program.matrix, columns.size) if matrix is None else stacked([[program.matrix, matrix]]),
        cost_slopes=_lengthened(program.cost_slopes, count),
        curvature=curvature and replace(curvature, matrix=widened(curvature.matrix, columns.size)),
        followers=followers and replace(followers, cost_matrix=widened(followers.cost_matrix, columns.size)),
    )


def add_rows(
    program: Program,
    blocks: Iterable[Block],
    matrix: Sparse,
    lower: ArrayLike,
    upper: ArrayLike,
    slopes: "Sparse | None" = None,
) -> Program:
    """Append the rows lower <= matrix x + slopes p <= upper, which must hold in each outcome."""
    count = matrix.shape[0]
    slopes = sp.csr_array((count, program.row_slopes.shape[1])) if slopes is None else slopes
    if followers := program.followers:  # their weights have a last row for the cost, which must stay last
        by_row, by_column = (
            stacked([[_lengthened(weights[:COST], count)], [weights[COST:]]])
            for weights in (followers.row_weights, followers.column_weights)
        )
        followers = replace(followers, row_weights=by_row, column_weights=by_column)
    return replace(
        program,
        rows=program.rows.extended(blocks),
        row_lower=np.append(program.row_lower, np.full(count, lower)),
        row_upper=np.append(program.row_upper, np.full(count, upper)),
        matrix=stacked([[program.matrix], [matrix]]),
        row_slopes=stacked([[program.row_slopes], [slopes]]),
        followers=followers,
    )


def add_bounds_as_rows(program: Program, columns: Bools, prefix: str = "") -> Program:
    """Append a row for each of these columns that repeats its bounds. It has the column's name, labels and unit."""
    blocks = (replace(block, name=prefix + block.name) for block in program.columns.only(columns))
    selection = selection_matrix(np.flatnonzero(columns), len(columns))
    units = program.units
    scaled_by = program.scaled_by and replace(units, rows=np.append(units.rows, units.columns[columns]))
    program = add_rows(program, blocks, selection, program.lower[columns], program.upper[columns])
    return replace(program, scaled_by=scaled_by)


def add_parameters(program: Program, constant_slopes: Floats) -> Program:
    """Append parameter entries that no column observes, and that enter only the objective's constant, at these slopes.

    The distribution stays as it is: the caller gives a new one, or outcomes that have the new entries.
    """
    curvature, followers = program.curvature, program.followers
    size = program.information.width + len(constant_slopes)
    return replace(
        program,
        information=program.information.widened(size),
        row_slopes=widened(program.row_slopes, size),
        products=replace(program.products, slopes=widened(program.products.slopes, size)),
        cost_slopes=widened(program.cost_slopes, size),
        constant_slopes=np.append(program.constant_slopes, constant_slopes),
        curvature=curvature and replace(curvature, slopes=widened(curvature.slopes, size)),
        followers=followers and replace(followers, cost_slopes=widened(followers.cost_slopes, size)),
    )


def fix_columns(program: Program, fixed: Bools, values: Floats) -> Program:
    """Make these columns continuous first-stage columns with both bounds at their `values`."""
    lower, upper = np.where(fixed, values, [program.lower, program.upper])
    observes = np.where(fixed, 0, program.observes)
    return replace(program, lower=lower, upper=upper, integer=program.integer & ~fixed, observes=observes)


def fix_terms(program: Program, terms: UncertainTerms, fixed: Bools, outcome: Floats) -> Program:
    """Move the `fixed` ones of the program's `terms` into its matrix and cost, at their values in this outcome."""
    known = terms[fixed]
    height, width = program.matrix.shape
    added = sparse(known.scales * outcome[known.entries], known.rows % (height + 1), known.columns, (height + 1, width))
    program = replace(program, matrix=program.matrix + added[:COST], cost=program.cost + added[COST:].toarray()[0])
    return with_uncertain_terms(program, terms[~fixed])


def fix_parameters(program: Program, fixed: Bools, outcome: Floats) -> Program:
    """Put in the values that these entries have in the outcome. Nothing then holds or observes them.

    A column that observes nothing else joins the first stage. The distribution stays as it is.
    """
    outcome = np.where(fixed, outcome, 0)
    terms = UncertainTerms.of(program)
    shift = program.row_slopes @ outcome
    sets, numbers = program.information.restricted_to(~fixed).distinct()
    if curvature := program.curvature:
        offset = curvature.offset + curvature.slopes @ outcome
        curvature = replace(curvature, offset=offset, slopes=without_entries(curvature.slopes, fixed))
    if followers := program.followers:
        cost = followers.cost + followers.cost_slopes @ outcome
        followers = replace(followers, cost=cost, cost_slopes=without_entries(followers.cost_slopes, fixed))
    return replace(
        fix_terms(program, terms, fixed[terms.entries], outcome),
        observes=numbers[program.observes],
        information=sets,
        row_lower=program.row_lower - shift,
        row_upper=program.row_upper - shift,
        row_slopes=without_entries(program.row_slopes, fixed),
        constant=program.constant + float(program.constant_slopes @ outcome),
        constant_slopes=np.where(fixed, 0, program.constant_slopes),
        curvature=curvature,
        followers=followers,
    )


def without_entries(slopes: Sparse, entries: Bools) -> Sparse:
    """The slopes without those on these entries of the parameters."""
    return keeping(slopes, ~entries[slopes.indices])


def keeping(matrix: Sparse, kept: Bools) -> Sparse:
    """The matrix with only these of its stored values, and no stored zeros."""
    copy = sp.csr_array((matrix.data * kept, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
    copy.eliminate_zeros()
    return copy


def _lengthened(matrix: Sparse, count: int) -> Sparse:
    """The matrix with `count` empty rows added below."""
    return stacked([[matrix], [sp.csr_array((count, matrix.shape[1]))]])
