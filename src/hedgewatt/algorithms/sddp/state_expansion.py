"""State expansion: rewriting a program so that each stage's noise enters only that stage, as SDDP requires.

An autoregressive parameter p becomes a column with a row that defines it, so that its lags can be state variables:

    p_t - sum_k memory[t, k] p_k = shock_t

A product p x gets columns of its own wherever its row, its column and its parameter differ in stage:

    copy = x          in the stage of p, if x is decided earlier
    product = p x     in the stage of p, if the row belongs to a later stage

The program's own columns and rows keep their positions, and the parameters' positions then hold their shocks.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.sddp.noise import Shocks
from hedgewatt.arrays import Bools, Ints, Sparse, entry_rows, selection_matrix, sparse, stacked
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
class ExpandedProgram:
    """A program after state expansion, with the stage of each of its columns and rows."""

    program: Program
    of_columns: Ints
    of_rows: Ints


def check_convex(program: Program, stages: Stages, memory: Sparse) -> None:
    """Refuse a decision whose coefficient is part of the state: the value function would not be convex in it."""
    terms = UncertainTerms.of(program)
    autoregressive = _autoregressive(memory)[terms.entries]
    known_earlier = stages.varies[terms.entries] & (stages.of_entries[terms.entries] < stages.of_columns[terms.columns])
    for faults, why in ((autoregressive, "is autoregressive"), (known_earlier, "is known a stage earlier")):
        if faults.any():
            at = int(np.argmax(faults))
            where = program.row_name(terms.rows[at])
            entry, column = program.parameters.name_of(terms.entries[at]), program.columns.name_of(terms.columns[at])
            raise InputError(f"{entry} multiplies {column} in {where} and {why}, so the value function is not convex")


def expand_state(program: Program, stages: Stages, shocks: Shocks) -> ExpandedProgram:
    """Add the columns and rows that keep each shock within its stage, and assign each row to a stage."""
    program = _fix_certain_entries(program, stages)
    terms = UncertainTerms.of(program)
    program, of_columns = _add_process_columns(program, stages, shocks.memory)
    of_rows = _latest_stage(program.matrix, of_columns)
    of_terms = stages.of_entries[terms.entries]  # no term's column comes later than its parameter
    in_rows = np.flatnonzero(terms.rows != COST)
    np.maximum.at(of_rows, terms.rows[in_rows], of_terms[in_rows])
    program = _tighten_for_later_noise(program, of_rows, shocks)
    of_rows = np.maximum(of_rows, _latest_stage(program.row_slopes, stages.of_entries))

    # copy = column, in the parameter's stage
    early = np.flatnonzero(of_columns[terms.columns] < of_terms)
    definitions = -selection_matrix(terms.columns[early], program.columns.size)
    terms.columns[early] = program.columns.size + np.arange(len(early))
    program = _add_defined_columns(program, "(copy)", definitions)
    of_columns, of_rows = np.append(of_columns, of_terms[early]), np.append(of_rows, of_terms[early])

    # product = parameter * column, for a row of a later stage. The first term of each product moves to its definition.
    late = in_rows[of_rows[terms.rows[in_rows]] > of_terms[in_rows]]
    pairs = terms.columns[late] * program.parameters.size + terms.entries[late]
    _, firsts, product_of_term = np.unique(pairs, return_index=True, return_inverse=True)
    moved = late[firsts]
    height, width = program.matrix.shape
    uses = sparse(terms.scales[late], terms.rows[late], product_of_term, (height, len(moved)))
    program = _add_defined_columns(program, "(product)", sp.csr_array((len(moved), width)), uses)
    terms.rows[moved] = height + np.arange(len(moved))
    terms.scales[moved] = -1.0
    program = with_uncertain_terms(program, terms[~np.isin(np.arange(len(of_terms)), np.setdiff1d(late, moved))])
    return ExpandedProgram(program, np.append(of_columns, of_terms[moved]), np.append(of_rows, of_terms[moved]))


def _autoregressive(memory: Sparse) -> Bools:
    """For each parameter entry, whether it depends on an earlier one or a later one depends on it."""
    return np.asarray(abs(memory).sum(axis=0) + abs(memory).sum(axis=1) > 0)


def _latest_stage(matrix: Sparse, stages: Ints) -> Ints:
    """For each row, the latest of `stages` at its nonzeros."""
    latest = np.zeros(matrix.shape[0], dtype=np.int64)
    rows, columns = matrix.nonzero()
    np.maximum.at(latest, rows, stages[columns])
    return latest


def _fix_certain_entries(program: Program, stages: Stages) -> Program:
    """Put in the value of each entry that never varies, wherever no stage can take it as a shock."""
    terms = UncertainTerms.of(program)
    mean = program.knowledge.mean
    known_earlier = stages.of_entries[terms.entries] < stages.of_columns[terms.columns]
    return fix_parameters(fix_terms(program, terms, known_earlier, mean), stages.of_entries == CERTAIN, mean)


def _add_process_columns(program: Program, stages: Stages, memory: Sparse) -> tuple[Program, Ints]:
    """Replace each autoregressive entry by a column, with the row: column - memory @ columns - shock = 0.

    Returns the program, and the stage of each of its columns.
    """
    autoregressive = _autoregressive(memory)
    entries = np.flatnonzero(autoregressive)
    blocks = program.parameters.only(autoregressive)
    recursion = sp.eye_array(len(entries)) - memory[entries][:, entries]
    lags = stacked([[sp.csr_array((len(entries), program.columns.size)), recursion]])
    program = replace(
        add_columns(program, blocks, program.row_slopes[:, entries], cost=program.constant_slopes[entries]),
        row_slopes=without_entries(program.row_slopes, autoregressive),
        constant_slopes=program.constant_slopes * ~autoregressive,
    )
    program = add_rows(program, blocks, lags, 0, 0, -selection_matrix(entries, len(autoregressive)))
    return program, np.append(stages.of_columns, stages.of_entries[entries])


def _tighten_for_later_noise(program: Program, of_rows: Ints, shocks: Shocks) -> Program:
    """Tighten each row by the worst of the noise that is revealed after its last decision, in stage `of_rows`.

    The row must hold in every such outcome. Tightening it spares the state that would carry the decisions on, and the
    feasibility cuts that would find the same.
    """
    slopes = program.row_slopes
    by_entry = slopes.tocsc()
    least, most = np.zeros((2, len(of_rows)))
    absorbed = np.zeros(slopes.nnz, dtype=bool)
    for stage, table in enumerate(shocks.tables):
        part = by_entry[:, table.entries].tocsr()
        rows = np.flatnonzero((of_rows < stage) & (np.diff(part.indptr) > 0))
        if len(rows):
            shifts = np.asarray(part[rows] @ table.values.T)
            least[rows] += shifts.min(axis=1)
            most[rows] += shifts.max(axis=1)
            absorbed |= np.isin(slopes.indices, table.entries) & (of_rows[entry_rows(slopes)] < stage)
    lower, upper = program.row_lower - least, program.row_upper - most
    feasible = lower <= upper  # the others are left to fail in their own stage, which names the outcome
    return replace(
        program,
        row_lower=np.where(feasible, lower, program.row_lower),
        row_upper=np.where(feasible, upper, program.row_upper),
        row_slopes=keeping(slopes, ~(absorbed & feasible[entry_rows(slopes)])),
    )


def _add_defined_columns(program: Program, name: str, definitions: Sparse, uses: "Sparse | None" = None) -> Program:
    """Add free columns z with the rows z + definitions @ x = 0. `uses` has their coefficients in the existing rows."""
    if not (count := definitions.shape[0]):
        return program
    blocks = [Block.numbered(name, count)]
    return add_rows(add_columns(program, blocks, uses), blocks, stacked([[definitions, sp.eye_array(count)]]), 0, 0)
