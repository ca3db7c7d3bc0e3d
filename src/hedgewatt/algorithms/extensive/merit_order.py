"""The merit order, as valid inequalities that tie the complementarity switches of a lower level together.

A variable that shares only one row with others, as a unit shares its zone's balance, goes to one end of its range when
that row's multiplier m is above its cost, and to the other when m is below. The costs of all such variables are the
rungs T_1 < T_2 < ... of a ladder. Binaries say whether m reaches and whether it passes each rung, and (m - T_i)^+ is
written by increments, which is as tight as a piecewise linear function can be (Padberg 2000). Each switch is then held
between two of those binaries. A variable that shares two rows, as a line does, ties their ladders while it is free.

All of this holds when a switch is 1 exactly where its multiplier is positive, and no variable has two such private
rows. Any solution can be put in that form, so none is lost.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, round_to_bits, scale_rows
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.tolerances import drop_negligible

_RUNG_BITS = 44
"""Costs that agree to so many bits share a rung."""


@dataclass(frozen=True, eq=False)
class Offers:
    """A lower level as the merit order needs it.

    `matrix` is its rows by its variables, and `costs` has the least and the largest cost of each variable. For each
    row, the other fields say whether it is private, and give the columns of its multiplier and its switch.
    """

    matrix: Sparse
    private: Bools
    costs: Floats
    multipliers: Ints
    switches: Ints


@dataclass(frozen=True, eq=False)
class _Ladders:
    """The rungs of all ladders, sorted by row and then by height."""

    rows: Ints
    heights: Floats
    reached: Affine
    """1 if the multiplier m is at least the rung's height T."""
    passed: Affine
    """1 if it is above."""
    excess: Affine
    """(m - T)^+"""

    def nearest(self, rows: Ints, heights: Floats, above: bool) -> tuple[Ints, Bools, Bools]:
        """The nearest rung on that side of each height or at it, whether there is one, and whether it is at it."""
        heights = round_to_bits(heights, _RUNG_BITS)
        keys = _keys(self.rows, self.heights), _keys(rows, heights)
        place = np.searchsorted(*keys) if above else np.searchsorted(*keys, side="right") - 1
        rung = place.clip(0, len(self.rows) - 1)
        return rung, (rung == place) & (self.rows[rung] == rows), self.heights[rung] == heights


def add_merit_order(builder: ProblemBuilder, offers: Offers) -> None:
    """Add the ladders of the shared rows, and tie the switches of the private rows to them."""
    private_rows, shared_rows = np.flatnonzero(offers.private), np.flatnonzero(~offers.private)
    private = sp.csr_array(offers.matrix[private_rows].T)
    shared = sp.csr_array(offers.matrix[shared_rows].T)
    shared = sp.csr_array((shared.data, shared_rows[shared.indices], shared.indptr), shape=offers.matrix.shape[::-1])

    def binding(variables: Ints, scale: Floats, columns: Ints) -> Affine:
        """For each variable, a sum over the private rows that bind when `scale` times a multiplier is above its cost.

        The sum is of their switches, or of their multipliers in the units of the shared row's.
        """
        entries = scale_rows(-1 / scale, private[variables]).tocoo()
        factors = np.ones(entries.nnz) if columns is offers.switches else entries.data
        binds = entries.data > 0
        terms = Affine.columns(columns[private_rows[entries.col[binds]]])
        return terms.sum_by(entries.row[binds].astype(int), len(variables), factors[binds])

    # A variable has a multiplier at only one end of its range.
    ranged = np.flatnonzero(np.diff(private.indptr) > 1)
    ones = np.ones(len(ranged))
    both_ends = binding(ranged, ones, offers.switches) + binding(ranged, -ones, offers.switches)
    builder.rows(both_ends, upper=1, name="one_side")

    # Units are in one shared row, which they share with other units.
    counts, starts = np.diff(shared.indptr), shared.indptr[:-1]
    units = np.flatnonzero((counts == 1) & (np.diff(private.indptr) > 0))
    units = units[np.bincount(shared.indices[starts[units]])[shared.indices[starts[units]]] > 1]
    rows, scale = shared.indices[starts[units]].astype(np.int64), shared.data[starts[units]]
    heights = offers.costs[1, units] / scale
    if not np.isfinite(heights).any():
        return
    ladders = _add_ladders(builder, rows[np.isfinite(heights)], heights[np.isfinite(heights)], offers.multipliers)
    high, low = binding(units, scale, offers.switches), binding(units, -scale, offers.switches)
    ends = np.sort(offers.costs[:, units] / scale, axis=0)
    _tie_switches(builder, ladders, rows, ends, high, low, binding(units, scale, offers.multipliers))

    # Links take from one shared row what they give to another, at a fixed cost.
    links = np.flatnonzero((counts == 2) & (offers.costs[0] == offers.costs[1]))
    links = links[shared.data[starts[links]] == -shared.data[starts[links] + 1]]
    for one, other in ((starts[links], starts[links] + 1), (starts[links] + 1, starts[links])):
        toll = offers.costs[0, links] / shared.data[one]
        binds = binding(links, shared.data[one], offers.switches)
        _tie_ladders(builder, ladders, shared.indices[one], shared.indices[other], toll, binds)


def _keys(rows: Ints, heights: Floats) -> np.ndarray:
    """Keys that sort by row and then by height, as complex numbers sort by their real part first."""
    keys = rows.astype(complex)
    keys.imag = heights
    return keys


def _add_ladders(builder: ProblemBuilder, rows: Ints, heights: Floats, multipliers: Ints) -> _Ladders:
    """Add a rung for each distinct row and height, and the constraints that tie the rungs to the row's multiplier."""
    rungs = np.unique(_keys(rows, round_to_bits(heights, _RUNG_BITS)))
    rows, heights = rungs.real.astype(np.int64), rungs.imag
    price = Affine.columns(multipliers[rows])
    above = (builder.upper[price.positions] - heights).clip(0)
    below = (heights - builder.lower[price.positions]).clip(0)
    reached = builder.columns(len(rows), 0, 1, integer=True, name="reached")
    passed = builder.columns(len(rows), 0, above > 0, integer=True, name="passed")
    excess = builder.columns(len(rows), 0, above, name="excess_price")
    add = partial(builder.rows, name="ladder")
    add(passed - reached, upper=0)

    inner = np.flatnonzero(np.diff(rows) == 0)  # the rungs that have another above them
    step = drop_negligible(heights[inner + 1] - heights[inner])
    increment = excess[inner] - excess[inner + 1]
    add(reached[inner + 1] - passed[inner], upper=0)
    add(increment - passed[inner] * step, upper=0)
    add(increment - reached[inner + 1] * step, lower=0)

    top = np.flatnonzero((np.diff(rows, append=-1) != 0) & np.isfinite(above))
    add(excess[top] - passed[top] * drop_negligible(above[top]), upper=0)
    foot = np.flatnonzero(np.diff(rows, prepend=-1))
    add(excess[foot] - price[foot], lower=-heights[foot])
    foot = foot[np.isfinite(below[foot])]
    add(excess[foot] - price[foot] + reached[foot] * drop_negligible(below[foot]), upper=(below - heights)[foot])
    return _Ladders(rows, heights, reached, passed, excess)


def _tie_switches(
    builder: ProblemBuilder, ladders: _Ladders, rows: Ints, ends: Floats, high: Affine, low: Affine, margin: Affine
) -> None:
    """Hold each variable's switches between the rungs next to the `ends` of the range of its cost.

    `high` is 1 where the multiplier is above the variable's cost, by `margin`, and `low` where it is below.
    """
    add = partial(builder.rows, name="merit")
    rung, exists, at_rung = ladders.nearest(rows, ends[1], above=True)
    reached, passed = ladders.reached[rung], ladders.passed[rung]
    add((high - passed * at_rung - reached * ~at_rung)[exists], lower=0)
    add((low + reached)[exists], upper=1)
    add((margin - ladders.excess[rung])[exists], lower=0)

    rung, exists, at_rung = ladders.nearest(rows, ends[0], above=False)
    reached, passed = ladders.reached[rung], ladders.passed[rung]
    add((high - passed)[exists], upper=0)
    add((low + reached * at_rung + passed * ~at_rung)[exists], lower=1)
    add((margin - ladders.excess[rung])[exists & at_rung], upper=0)


def _tie_ladders(
    builder: ProblemBuilder, ladders: _Ladders, rows: Ints, others: Ints, toll: Floats, binds: Affine
) -> None:
    """Tie the ladders of linked rows: unless the link binds, one's multiplier is at most the other's plus `toll`."""
    counts = np.bincount(ladders.rows, minlength=rows.max(initial=0) + 1)
    link = np.repeat(np.arange(len(rows)), counts[rows])
    rung = np.searchsorted(ladders.rows, rows)[link] + np.arange(len(link)) - np.searchsorted(link, link)
    height = ladders.heights[rung] - toll[link]
    below, exists, _ = ladders.nearest(others[link], height - 1e-9 * (1 + np.abs(height)), above=False)
    lowest = (np.diff(link, prepend=-1) != 0) | (np.diff(np.where(exists, below, -1), prepend=-1) != 0)
    builder.rows((ladders.reached[rung] - ladders.passed[below] - binds[link])[exists & lowest], upper=0, name="link")
