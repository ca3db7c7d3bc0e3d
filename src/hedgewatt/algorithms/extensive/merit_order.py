"""The merit order, as rows that tie a follower's switches together.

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

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, rows_times, to_bits
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.tolerances import cleared

_BITS = 44
"""Costs that agree to so many bits share a rung."""


@dataclass(frozen=True, eq=False)
class Offers:
    """A follower's rows by its variables. `costs` has the least and the largest cost of each variable."""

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
    passed: Affine
    excess: Affine

    def nearest(self, rows: Ints, heights: Floats, above: bool) -> tuple[Ints, Bools, Bools]:
        """The nearest rung on that side of each height or at it, whether there is one, and whether it is at it."""
        heights = to_bits(heights, _BITS)
        keys = _keys(self.rows, self.heights), _keys(rows, heights)
        place = np.searchsorted(*keys) if above else np.searchsorted(*keys, side="right") - 1
        rung = place.clip(0, len(self.rows) - 1)
        return rung, (rung == place) & (self.rows[rung] == rows), self.heights[rung] == heights


def add_merit_order(builder: ProblemBuilder, offers: Offers) -> None:
    private, shared = np.flatnonzero(offers.private), np.flatnonzero(~offers.private)
    own, common = sp.csr_array(offers.matrix[private].T), sp.csr_array(offers.matrix[shared].T)
    common = sp.csr_array((common.data, shared[common.indices], common.indptr), shape=offers.matrix.shape[::-1])

    def side(columns: Ints, scale: Floats, of: Ints) -> Affine:
        """For each variable, its private rows that bind when `scale` times a multiplier is above its cost."""
        part = rows_times(-1 / scale, own[columns]).tocoo()
        values = np.ones(part.nnz) if of is offers.switches else part.data
        high = part.data > 0
        return Affine.columns(of[private[part.col[high]]]).summed(
            part.row[high].astype(int), len(columns), values[high]
        )

    every = np.flatnonzero(np.diff(own.indptr) > 1)
    ones = np.ones(len(every))
    builder.rows(side(every, ones, offers.switches) + side(every, -ones, offers.switches), upper=1, name="one_side")

    counts, starts = np.diff(common.indptr), common.indptr[:-1]
    single = np.flatnonzero((counts == 1) & (np.diff(own.indptr) > 0))
    single = single[np.bincount(common.indices[starts[single]])[common.indices[starts[single]]] > 1]
    rows, scale = common.indices[starts[single]].astype(np.int64), common.data[starts[single]]
    full = offers.costs[1, single] / scale
    if not np.isfinite(full).any():
        return
    ladders = _add_ladders(builder, rows[np.isfinite(full)], full[np.isfinite(full)], offers.multipliers)
    high, low = side(single, scale, offers.switches), side(single, -scale, offers.switches)
    ends = np.sort(offers.costs[:, single] / scale, axis=0)
    _tie_switches(builder, ladders, rows, ends, high, low, side(single, scale, offers.multipliers))

    double = np.flatnonzero((counts == 2) & (offers.costs[0] == offers.costs[1]))
    double = double[common.data[starts[double]] == -common.data[starts[double] + 1]]
    for one, other in ((starts[double], starts[double] + 1), (starts[double] + 1, starts[double])):
        scale = common.data[one]
        binds = side(double, scale, offers.switches)
        _tie_ladders(
            builder, ladders, common.indices[one], common.indices[other], offers.costs[0, double] / scale, binds
        )


def _keys(rows: Ints, heights: Floats) -> np.ndarray:
    """Complex numbers sort by their real part first."""
    keys = rows.astype(complex)
    keys.imag = heights
    return keys


def _add_ladders(builder: ProblemBuilder, rows: Ints, heights: Floats, multipliers: Ints) -> _Ladders:
    rungs = np.unique(_keys(rows, to_bits(heights, _BITS)))
    rows, heights = rungs.real.astype(np.int64), rungs.imag
    price, count = Affine.columns(multipliers[rows]), len(rows)
    above, below = (
        (builder.upper[price.positions] - heights).clip(0),
        (heights - builder.lower[price.positions]).clip(0),
    )
    reached = builder.columns(count, 0, 1, integer=True, name="reached")
    passed = builder.columns(count, 0, above > 0, integer=True, name="passed")
    excess, add = builder.columns(count, 0, above, name="excess_price"), partial(builder.rows, name="ladder")
    add(passed - reached, upper=0)

    at = np.flatnonzero(np.diff(rows) == 0)
    step, increment = cleared(heights[at + 1] - heights[at]), excess[at] - excess[at + 1]
    add(reached[at + 1] - passed[at], upper=0)
    add(increment - passed[at] * step, upper=0)
    add(increment - reached[at + 1] * step, lower=0)

    top = np.flatnonzero((np.diff(rows, append=-1) != 0) & np.isfinite(above))
    add(excess[top] - passed[top] * cleared(above[top]), upper=0)
    foot = np.flatnonzero(np.diff(rows, prepend=-1))
    add(excess[foot] - price[foot], lower=-heights[foot])
    foot = foot[np.isfinite(below[foot])]
    add(excess[foot] - price[foot] + reached[foot] * cleared(below[foot]), upper=(below - heights)[foot])
    return _Ladders(rows, heights, reached, passed, excess)


def _tie_switches(
    builder: ProblemBuilder, ladders: _Ladders, rows: Ints, ends: Floats, high: Affine, low: Affine, margin: Affine
) -> None:
    """`high` is 1 where the multiplier is above a variable's cost, by `margin`, and `low` where it is below."""
    add = partial(builder.rows, name="merit")
    rung, found, level = ladders.nearest(rows, ends[1], above=True)
    reached, passed = ladders.reached[rung], ladders.passed[rung]
    add((high - passed * level - reached * ~level)[found], lower=0)
    add((low + reached)[found], upper=1)
    add((margin - ladders.excess[rung])[found], lower=0)

    rung, found, level = ladders.nearest(rows, ends[0], above=False)
    reached, passed = ladders.reached[rung], ladders.passed[rung]
    add((high - passed)[found], upper=0)
    add((low + reached * level + passed * ~level)[found], lower=1)
    add((margin - ladders.excess[rung])[found & level], upper=0)


def _tie_ladders(
    builder: ProblemBuilder, ladders: _Ladders, rows: Ints, others: Ints, toll: Floats, binds: Affine
) -> None:
    """Unless a link binds, the multiplier of its row is at most that of its other row plus `toll`."""
    first, counts = np.searchsorted(ladders.rows, rows), np.bincount(ladders.rows, minlength=rows.max(initial=0) + 1)
    link = np.repeat(np.arange(len(rows)), counts[rows])
    rung = first[link] + np.arange(len(link)) - np.searchsorted(link, link)
    height = ladders.heights[rung] - toll[link]
    below, found, _ = ladders.nearest(others[link], height - 1e-9 * (1 + np.abs(height)), above=False)
    lowest = (np.diff(link, prepend=-1) != 0) | (np.diff(np.where(found, below, -1), prepend=-1) != 0)
    builder.rows((ladders.reached[rung] - ladders.passed[below] - binds[link])[found & lowest], upper=0, name="link")
