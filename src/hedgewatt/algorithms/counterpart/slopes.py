"""The slopes Y of the affine decision rules y(d) = y0 + Y d: which are needed, and the columns that stand for them.

A slope is usually a column of its own. Over the hull of a few points D, the columns are instead the changes c of the
variable at those points, with Y = pinv(D) c.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.biaffine import Biaffine
from hedgewatt.algorithms.counterpart.coordinates import Coordinates
from hedgewatt.arrays import Bools, Floats, Ints, components, entry_rows, scramble, stacked, summation_matrix
from hedgewatt.errors import InputError
from hedgewatt.program.nonanticipativity import sum_hashes
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import without_entries
from hedgewatt.solvers.affine import stack
from hedgewatt.solvers.builder import MOST_ENTRIES, ProblemBuilder

_BUILD_OVERHEAD = 5
"""How many times more memory rules take while they are built than a finished problem does."""


def add_rules(builder: ProblemBuilder, program: Program, coordinates: Coordinates, adapts: Bools) -> Biaffine:
    """Add a column for each variable at the mean, then those for the slopes. Return the rule of each variable."""
    at_mean = builder.columns(program.columns.size)
    columns, entries = _useful_slopes(program, coordinates, adapts)
    in_equality = program.pattern[np.flatnonzero(program.row_lower == program.row_upper)].sum(axis=0) > 0
    own_column = np.ones(len(columns), dtype=bool)
    positions, expressions = [], []
    for hull_entries, points in coordinates.hulls:
        chosen = np.flatnonzero(np.isin(entries, hull_entries) & ~in_equality[columns])
        if len(points) > tuning.HULL_FEW_POINTS or not len(chosen):
            continue
        by_entries: dict[bytes, list[Ints]] = {}  # variables with slopes on the same entries share a basis
        for slopes in np.split(chosen, np.unique(columns[chosen], return_index=True)[1][1:]):
            by_entries.setdefault(entries[slopes].tobytes(), []).append(slopes)
        for members in by_entries.values():
            if len(members[0]) > 1:
                basis = _point_basis(points[:, np.searchsorted(hull_entries, entries[members[0]])])
                bases = sp.csr_array(sp.kron(sp.eye_array(len(members)), basis, format="csr"))
                positions.append(np.concatenate(members))
                expressions.append(builder.columns(bases.shape[1]).combined(bases))
                own_column[positions[-1]] = False
    order = np.concatenate([*positions, np.flatnonzero(own_column)])
    unordered = stack(*expressions, builder.columns(int(own_column.sum())))
    return Biaffine(at_mean, columns, entries, unordered.sum_by(order, len(columns)))


def _point_basis(observed: Floats) -> Floats:
    """The map to a variable's slopes from its changes at a largest linearly independent subset of a hull's points.

    `observed` has the points, in the entries that the variable observes. With few points this basis leaves most rows as
    sparse as the model's own. It gives the slopes of least norm, so that a rule does not react to directions in which
    no two scenarios differ.
    """
    _, triangle, order = qr(observed.T, mode="economic", pivoting=True)
    diagonal = np.abs(np.diag(triangle))
    rank = int((diagonal > 1e-7 * diagonal[0]).sum())
    return np.asarray(np.linalg.pinv(observed[order[:rank]]), dtype=float)


def _useful_slopes(program: Program, coordinates: Coordinates, adapts: Bools) -> tuple[Ints, Ints]:
    """The variable and the entry of each slope that can be of use. Refuse if there are too many.

    The variable must observe the entry, and a chain of constraints and adaptive variables must lead to its group.
    """
    columns = np.flatnonzero(adapts)
    row_components, column_components, component_count = components(program.pattern[:, columns])
    group_count = coordinates.groups.max(initial=0) + 1
    members = without_entries(summation_matrix(coordinates.groups, group_count), ~coordinates.varies)
    parameters = stacked([[program.row_parameters], [abs(program.cost_slopes)[columns]]])
    by_component = summation_matrix(np.append(row_components, column_components), component_count)
    groups_reached = by_component @ parameters @ members.T
    # Components that reach the same groups share a row, or a long series in one group would be listed for each of them.
    tags = scramble(np.arange(group_count, dtype=np.uint64))
    _, firsts, reach = np.unique(sum_hashes(groups_reached, tags), return_index=True, return_inverse=True)
    reachable = groups_reached[firsts] @ members
    keys = np.column_stack([reach[column_components], program.observes[columns]])
    kinds, which = np.unique(keys, axis=0, return_inverse=True)
    information = program.information[kinds[:, 1]]
    counts = information.intersection_sizes(reachable, kinds[:, 0])[which.ravel()]
    terms = counts @ (2 + np.bincount(program.pattern.indices, minlength=len(adapts))[columns])
    if terms > (most := MOST_ENTRIES // _BUILD_OVERHEAD):
        raise InputError(
            f"Affine rules would have {counts.sum():,} slopes in {terms:,} terms, and at most {most:,} terms fit. Let "
            'the variables observe less, as with window or same in hw.past, or use recourse = "static".'
        )
    chosen = information.intersections(reachable, kinds[:, 0])[which.ravel()]
    return columns[entry_rows(chosen)], chosen.indices.astype(np.int64)
