"""Which slopes the rules need, and the columns that stand for them."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.coordinates import Coordinates
from hedgewatt.algorithms.counterpart.forms import Forms
from hedgewatt.arrays import Bools, Floats, Ints, components, entry_rows, marks, scramble, stacked, summing
from hedgewatt.errors import InputError
from hedgewatt.program.nonanticipativity import summed
from hedgewatt.program.program import Program
from hedgewatt.solvers.affine import joined
from hedgewatt.solvers.builder import MOST_ENTRIES, ProblemBuilder

_BUILDING = 5
"""How many times more room rules take while they are built than a finished problem does."""


def rules_for(builder: ProblemBuilder, program: Program, coordinates: Coordinates, adapts: Bools) -> Forms:
    """A function for each of the model's columns. The builder's first columns are their values at the mean."""
    level, (columns, entries) = builder.columns(program.columns.size), _useful_slopes(program, coordinates, adapts)
    in_equality = program.pattern[np.flatnonzero(program.row_lower == program.row_upper)].sum(axis=0) > 0
    plain, places, lines = np.ones(len(columns), dtype=bool), [], []
    for own, points in coordinates.hulls:
        chosen = np.flatnonzero(np.isin(entries, own) & ~in_equality[columns] & (len(points) <= tuning.HULL_FEW_POINTS))
        owners, starts = np.unique(columns[chosen], return_index=True)
        alike: dict[bytes, list[Ints]] = {}
        for slopes in np.split(chosen, starts[1:]) if len(owners) else ():
            alike.setdefault(entries[slopes].tobytes(), []).append(slopes)
        for members in alike.values():
            if (basis := _by_points(points[:, np.searchsorted(own, entries[members[0]])])) is not None:
                each = sp.csr_array(sp.kron(sp.eye_array(len(members)), basis, format="csr"))
                places.append(np.concatenate(members))
                lines.append(builder.columns(each.shape[1]).combined(each))
                plain[places[-1]] = False
    order, blocks = np.concatenate([*places, np.flatnonzero(plain)]), joined(*lines, builder.columns(int(plain.sum())))
    return Forms(level, columns, entries, blocks.summed(order, len(columns)))


def _by_points(seen: Floats) -> Floats | None:
    """Slopes from what a decision gains at as many of a hull's points as can be told apart by what it observes.

    With few points this leaves most rows as sparse as the model's own. Of the slopes that give those values it takes
    the least, so that a rule does not react to directions in which no two scenarios differ.
    """
    _, triangle, order = qr(seen.T, mode="economic", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    rank = int((sizes > 1e-7 * sizes[0]).sum())
    return None if seen.shape[1] == 1 else np.asarray(np.linalg.pinv(seen[order[:rank]]), dtype=float)


def _useful_slopes(program: Program, coordinates: Coordinates, adapts: Bools) -> tuple[Ints, Ints]:
    """A slope gains nothing unless a chain of rows and adapting columns leads to its entry's group."""
    columns, varies = np.flatnonzero(adapts), np.flatnonzero(coordinates.varies)
    of_rows, own, parts = components(program.pattern[:, columns])
    members = marks(coordinates.groups[varies], varies, (coordinates.groups.max(initial=0) + 1, len(coordinates.unit)))
    holders = stacked([[program.row_parameters], [abs(program.cost_slopes)[columns]]])
    reached = summing(np.append(of_rows, own), parts) @ holders @ members.T
    # Parts that reach the same groups share a row, or a long series in one group would be listed for each of them.
    tags = scramble(np.arange(reached.shape[1], dtype=np.uint64))
    _, examples, alike = np.unique(summed(reached, tags), return_index=True, return_inverse=True)
    kinds, which = np.unique(np.column_stack([alike[own], program.observes[columns]]), axis=0, return_inverse=True)
    reachable, sets = reached[examples] @ members, program.information[kinds[:, 1]]
    counts = sets.intersection_sizes(reachable, kinds[:, 0])[which.ravel()]
    terms = counts @ (2 + np.bincount(program.pattern.indices, minlength=len(adapts))[columns])
    if terms > (most := MOST_ENTRIES // _BUILDING):
        raise InputError(
            f"Affine rules would have {counts.sum():,} slopes in {terms:,} terms, and at most {most:,} terms fit. Let "
            'the variables observe less, as with window or same in hw.past, or use recourse = "static".'
        )
    chosen = sets.intersections(reachable, kinds[:, 0])[which.ravel()]
    return columns[entry_rows(chosen)], chosen.indices.astype(np.int64)
