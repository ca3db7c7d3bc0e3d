"""Rewriting a program so that a stage's shocks enter only as numbers of that stage.

An autoregressive parameter becomes a column that its own row defines, so that its lags can be state. A product of
a parameter and a column gets a column of its own wherever its row, its column and its parameter differ in stage.
The program's own columns and rows keep their places, and the parameters' places now hold their shocks.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.sddp.noise import Shocks
from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, sparse, stacked
from hedgewatt.errors import InputError
from hedgewatt.labels import Block
from hedgewatt.program.program import COST, Products, Program
from hedgewatt.program.stages import CERTAIN, Stages


@dataclass(frozen=True, eq=False)
class Lifted:
    program: Program
    of_columns: Ints
    of_rows: Ints


@dataclass(frozen=True, eq=False)
class _Terms:
    """Each adds its value times a parameter's entry times a column to a row."""

    rows: Ints
    columns: Ints
    entries: Ints
    values: Floats

    @classmethod
    def of(cls, program: Program) -> "_Terms":
        inside, costs, products = program.products.slopes.tocoo(), program.cost_slopes.tocoo(), program.products
        terms = cls(
            np.append(products.rows[inside.row], np.full(costs.nnz, COST)).astype(np.int64),
            np.append(products.columns[inside.row], costs.row).astype(np.int64),
            np.append(inside.col, costs.col).astype(np.int64),
            np.append(inside.data, costs.data),
        )
        return terms.only(terms.values != 0)

    def only(self, chosen: Bools) -> "_Terms":
        return _Terms(self.rows[chosen], self.columns[chosen], self.entries[chosen], self.values[chosen])

    def into(self, program: Program) -> Program:
        inside, costs = self.only(self.rows != COST), self.only(self.rows == COST)
        width, size = program.columns.size, program.parameters.size
        products = Products.of(inside.rows, inside.columns, inside.entries, inside.values, (width, size))
        cost_slopes = sparse(costs.values, costs.columns, costs.entries, (width, size))
        return replace(program, products=products, cost_slopes=cost_slopes)


def check_convex(program: Program, timeline: Stages, memory: Sparse) -> None:
    """The cost of the future is convex in the state only if what is remembered multiplies no decision."""
    terms = _Terms.of(program)
    old = timeline.varies[terms.entries] & (timeline.of_entries[terms.entries] < timeline.of_columns[terms.columns])
    for faults, why in ((_remembered(memory)[terms.entries], "is autoregressive"), (old, "is known a stage earlier")):
        if faults.any():
            at = int(np.argmax(faults))
            where = program.row_name(terms.rows[at])
            entry, column = program.parameters.name_of(terms.entries[at]), program.columns.name_of(terms.columns[at])
            raise InputError(f"{entry} multiplies {column} in {where} and {why}, so the future's cost is not convex")


def lift(program: Program, timeline: Stages, shocks: Shocks) -> Lifted:
    program, terms = _without_certain(program, timeline)
    program, of_columns = _with_processes(program, timeline, shocks.memory)
    of_rows = _latest(program.matrix, of_columns)
    stages, inside = timeline.of_entries[terms.entries], terms.rows != COST  # no term's column comes later
    np.maximum.at(of_rows, terms.rows[inside], stages[inside])
    program = _for_every_outcome(program, of_rows, shocks)
    of_rows = np.maximum(of_rows, _latest(program.row_slopes, timeline.of_entries))

    # copy = column, in the parameter's stage
    early = np.flatnonzero(of_columns[terms.columns] < stages)
    copies, count = program.columns.size + np.arange(len(early)), len(early)
    definitions = sparse(-np.ones(count), np.arange(count), terms.columns[early], (count, program.columns.size))
    program = _extended(program, _numbered("(copy)", count), definitions)
    terms.columns[early] = copies
    of_columns, of_rows = np.append(of_columns, stages[early]), np.append(of_rows, stages[early])

    # product = parameter * column, for a row of a later stage
    late = np.flatnonzero(inside)
    late = late[of_rows[terms.rows[late]] > stages[late]]
    pairs = terms.columns[late] * program.parameters.size + terms.entries[late]
    _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
    (height, width), count, first = program.matrix.shape, len(first), late[first]
    uses = sparse(terms.values[late], terms.rows[late], which, (height, count))
    program = _extended(program, _numbered("(product)", count), sp.csr_array((count, width)), uses)
    terms.rows[first], terms.values[first] = height + np.arange(count), -1.0
    program = terms.only(~np.isin(np.arange(len(stages)), np.setdiff1d(late, first))).into(program)
    return Lifted(program, np.append(of_columns, stages[first]), np.append(of_rows, stages[first]))


def _remembered(memory: Sparse) -> Bools:
    return np.asarray(abs(memory).sum(axis=0) + abs(memory).sum(axis=1) > 0)


def _latest(matrix: Sparse, stages: Ints) -> Ints:
    latest, held = np.zeros(matrix.shape[0], dtype=np.int64), matrix.data != 0
    np.maximum.at(latest, entry_rows(matrix)[held], stages[matrix.indices[held]])
    return latest


def _keeping(matrix: Sparse, entries: Bools) -> Sparse:
    kept = sp.csr_array((matrix.data * entries, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
    kept.eliminate_zeros()
    return kept


def _without_certain(program: Program, timeline: Stages) -> tuple[Program, _Terms]:
    """With the value of each entry that never varies, wherever no stage can take it as a shock."""
    terms, mean, certain = _Terms.of(program), program.knowledge.mean, timeline.of_entries == CERTAIN
    fixed = timeline.of_entries[terms.entries] < timeline.of_columns[terms.columns]
    known, (height, width) = terms.only(fixed), program.matrix.shape
    added = sparse(known.values * mean[known.entries], known.rows % (height + 1), known.columns, (height + 1, width))
    shift = program.row_slopes @ (mean * certain)
    program = replace(
        program,
        matrix=program.matrix + added[:height],
        cost=program.cost + added[height:].toarray()[0],
        row_lower=program.row_lower - shift,
        row_upper=program.row_upper - shift,
        row_slopes=_keeping(program.row_slopes, ~certain[program.row_slopes.indices]),
        constant=program.constant + float(program.constant_slopes @ (mean * certain)),
        constant_slopes=program.constant_slopes * ~certain,
    )
    return program, terms.only(~fixed)


def _with_processes(program: Program, timeline: Stages, memory: Sparse) -> tuple[Program, Ints]:
    remembered = _remembered(memory)
    entries, (height, width) = np.flatnonzero(remembered), program.matrix.shape
    blocks = list(program.parameters.only(remembered))
    wider = _extended(program, blocks, sp.csr_array((len(entries), width)), program.row_slopes[:, entries])
    lags = sp.block_diag([sp.csr_array((height, width)), memory[entries][:, entries]], format="csr")
    others = _keeping(program.row_slopes, ~remembered[program.row_slopes.indices])
    wider = replace(
        wider,
        matrix=wider.matrix - lags,
        row_slopes=stacked([[others], [-sp.eye_array(len(remembered), format="csr")[entries]]]),
        cost=np.append(program.cost, program.constant_slopes[entries]),
        constant_slopes=program.constant_slopes * ~remembered,
    )
    return wider, np.append(timeline.of_columns, timeline.of_entries[entries])


def _for_every_outcome(program: Program, decided: Ints, shocks: Shocks) -> Program:
    """A row must hold whatever is revealed after its last decision, so it is tightened by the worst of that.

    This spares the state that would carry the decisions on, and the feasibility cuts that would find the same.
    """
    slopes, least, most = program.row_slopes, np.zeros(len(decided)), np.zeros(len(decided))
    blind, by_entry = np.zeros(slopes.nnz, dtype=bool), slopes.tocsc()
    for stage, table in enumerate(shocks.tables):
        part = by_entry[:, table.entries].tocsr()
        rows = np.flatnonzero((decided < stage) & (np.diff(part.indptr) > 0))
        if len(rows):
            shifts = np.asarray(part[rows] @ table.values.T)
            least[rows] += shifts.min(axis=1)
            most[rows] += shifts.max(axis=1)
            blind |= np.isin(slopes.indices, table.entries) & (decided[entry_rows(slopes)] < stage)
    lower, upper = program.row_lower - least, program.row_upper - most
    possible = lower <= upper  # the others are left to fail in their own stage, which names the outcome
    return replace(
        program,
        row_lower=np.where(possible, lower, program.row_lower),
        row_upper=np.where(possible, upper, program.row_upper),
        row_slopes=_keeping(slopes, ~(blind & possible[entry_rows(slopes)])),
    )


def _numbered(name: str, count: int) -> list[Block]:
    return [Block.numbered(name, count)] if count else []


def _extended(program: Program, blocks: list[Block], definitions: Sparse, uses: "Sparse | None" = None) -> Program:
    """With a free column and a row for each entry of `blocks`: the column plus `definitions` @ x is zero."""
    count, height = definitions.shape[0], program.rows.size

    def padded(vector: np.ndarray, value: float) -> np.ndarray:
        return np.append(vector, np.full(count, value, dtype=vector.dtype))

    uses = sp.csr_array((height, count)) if uses is None else uses
    return replace(
        program,
        columns=program.columns.extended(blocks),
        rows=program.rows.extended(blocks),
        matrix=stacked([[program.matrix, uses], [definitions, sp.eye_array(count, format="csr")]]),
        row_slopes=stacked([[program.row_slopes], [sp.csr_array((count, program.parameters.size))]]),
        lower=padded(program.lower, -np.inf),
        upper=padded(program.upper, np.inf),
        cost=padded(program.cost, 0),
        integer=padded(program.integer, 0),
        auxiliary=padded(program.auxiliary, 0),
        observes=padded(program.observes, 0),
        row_lower=padded(program.row_lower, 0),
        row_upper=padded(program.row_upper, 0),
    )
