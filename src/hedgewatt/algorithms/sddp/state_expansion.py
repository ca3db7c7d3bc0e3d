"""Rewriting a program so that a stage's shocks enter only as numbers of that stage.

An autoregressive parameter becomes a column that its own row defines, so that its lags can be state. A product of
a parameter and a column gets a column of its own wherever its row, its column and its parameter differ in stage.
The program's own columns and rows keep their places, and the parameters' places now hold their shocks.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.sddp.noise import Shocks
from hedgewatt.arrays import Bools, Ints, Sparse, entry_rows, picking, sparse, stacked
from hedgewatt.errors import InputError
from hedgewatt.labels import Block
from hedgewatt.program.program import COST, Program
from hedgewatt.program.stages import CERTAIN, Stages
from hedgewatt.program.transforms import (
    UncertainTerms,
    add_columns,
    add_rows,
    fix_parameters,
    fix_terms,
    keeping,
    with_uncertain_terms,
    without_entries,
)


@dataclass(frozen=True, eq=False)
class Lifted:
    program: Program
    of_columns: Ints
    of_rows: Ints


def check_convex(program: Program, timeline: Stages, memory: Sparse) -> None:
    """The cost of the future is convex in the state only if what is remembered multiplies no decision."""
    terms = UncertainTerms.of(program)
    old = timeline.varies[terms.entries] & (timeline.of_entries[terms.entries] < timeline.of_columns[terms.columns])
    for faults, why in ((_remembered(memory)[terms.entries], "is autoregressive"), (old, "is known a stage earlier")):
        if faults.any():
            at = int(np.argmax(faults))
            where = program.row_name(terms.rows[at])
            entry, column = program.parameters.name_of(terms.entries[at]), program.columns.name_of(terms.columns[at])
            raise InputError(f"{entry} multiplies {column} in {where} and {why}, so the future's cost is not convex")


def lift(program: Program, timeline: Stages, shocks: Shocks) -> Lifted:
    program = _without_certain(program, timeline)
    terms = UncertainTerms.of(program)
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
    program = _with_defined_columns(program, "(copy)", definitions)
    terms.columns[early] = copies
    of_columns, of_rows = np.append(of_columns, stages[early]), np.append(of_rows, stages[early])

    # product = parameter * column, for a row of a later stage
    late = np.flatnonzero(inside)
    late = late[of_rows[terms.rows[late]] > stages[late]]
    pairs = terms.columns[late] * program.parameters.size + terms.entries[late]
    _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
    (height, width), count, first = program.matrix.shape, len(first), late[first]
    uses = sparse(terms.scales[late], terms.rows[late], which, (height, count))
    program = _with_defined_columns(program, "(product)", sp.csr_array((count, width)), uses)
    terms.rows[first], terms.scales[first] = height + np.arange(count), -1.0
    program = with_uncertain_terms(program, terms[~np.isin(np.arange(len(stages)), np.setdiff1d(late, first))])
    return Lifted(program, np.append(of_columns, stages[first]), np.append(of_rows, stages[first]))


def _remembered(memory: Sparse) -> Bools:
    return np.asarray(abs(memory).sum(axis=0) + abs(memory).sum(axis=1) > 0)


def _latest(matrix: Sparse, stages: Ints) -> Ints:
    latest, held = np.zeros(matrix.shape[0], dtype=np.int64), matrix.data != 0
    np.maximum.at(latest, entry_rows(matrix)[held], stages[matrix.indices[held]])
    return latest


def _without_certain(program: Program, timeline: Stages) -> Program:
    """With the value of each entry that never varies, wherever no stage can take it as a shock."""
    terms, mean = UncertainTerms.of(program), program.knowledge.mean
    known_earlier = timeline.of_entries[terms.entries] < timeline.of_columns[terms.columns]
    return fix_parameters(fix_terms(program, terms, known_earlier, mean), timeline.of_entries == CERTAIN, mean)


def _with_processes(program: Program, timeline: Stages, memory: Sparse) -> tuple[Program, Ints]:
    """A column takes the place of each autoregressive entry, with the row: column - memory @ columns - shock = 0."""
    remembered, width = _remembered(memory), program.columns.size
    entries, blocks = np.flatnonzero(remembered), program.parameters.only(remembered)
    program = replace(
        add_columns(program, blocks, program.row_slopes[:, entries], cost=program.constant_slopes[entries]),
        row_slopes=without_entries(program.row_slopes, remembered),
        constant_slopes=program.constant_slopes * ~remembered,
    )
    lags = stacked([[sp.csr_array((len(entries), width)), sp.eye_array(len(entries)) - memory[entries][:, entries]]])
    program = add_rows(program, blocks, lags, 0, 0, -picking(entries, len(remembered)))
    return program, np.append(timeline.of_columns, timeline.of_entries[entries])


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
        row_slopes=keeping(slopes, ~(blind & possible[entry_rows(slopes)])),
    )


def _with_defined_columns(program: Program, name: str, definitions: Sparse, uses: "Sparse | None" = None) -> Program:
    """With a free column for each row of `definitions`, and a row that makes the column plus `definitions` @ x zero."""
    if not (count := definitions.shape[0]):
        return program
    blocks = [Block.numbered(name, count)]
    return add_rows(add_columns(program, blocks, uses), blocks, stacked([[definitions, sp.eye_array(count)]]), 0, 0)
