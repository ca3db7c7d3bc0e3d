"""Data that is legal, but surely not what was meant. It is used as given, with a warning.

A capacity of zero is no slip: it is the usual way to take something out of service.
"""

import numpy as np
import xarray as xr

from hedgewatt.arrays import Bools, Floats, Ints, marks
from hedgewatt.energy.inputs import ROUNDING
from hedgewatt.energy.links import NOWHERE
from hedgewatt.errors import listing, warn
from hedgewatt.labels import keys
from hedgewatt.tables.records import Records


def warn_of_rows(rows: Records, slipped: xr.DataArray | Bools, column: str, fault: str) -> None:
    """One warning for all the rows at fault. It points at the first one's cell, and `fault` follows their names."""
    if (found := np.flatnonzero(slipped)).size:
        where = rows.table.where(found[0], rows.table.find(column))
        warn(f"{where}: {rows.index.name} {listing(keys(rows.index[found]))} {fault}")


def warn_of_cheap_shortage(name: str, price: float, costs: xr.DataArray, what: str) -> None:
    """`costs` are those of serving a unit of demand, and `what` names them."""
    if price < (least := float(costs.min())):
        warn(
            f"{name} is {price:g}, below every {what}, of which the least is {least:g}. "
            "So it is cheaper to leave demand unserved than to pay any of those. Give them in the same units."
        )


def warn_of_percentage(name: str, share: float | None) -> None:
    if share is not None and share > 1:
        warn(f"{name} is {share:g}, which means {100 * share:g}%. For {share:g}%, write {share / 100:g}.")


def on_gaining_cycles(sources: Ints, targets: Ints, gains: Floats) -> Bools:
    """Whether each link lies on a round trip whose gains add up to more than zero."""
    from scipy.sparse.csgraph import connected_components

    count = max(sources.max(), targets.max(), 0) + 1
    cyclic = (sources != NOWHERE) & (targets != NOWHERE)
    parts = connected_components(marks(sources[cyclic], targets[cyclic], (count, count)), connection="strong")[1]
    cyclic &= parts[sources] == parts[targets]
    gaining = np.zeros(len(gains), dtype=bool)
    for part in np.unique(parts[sources[cyclic]]):
        own = cyclic & (parts[sources] == part)
        nodes = np.flatnonzero(parts == part)
        tails, heads = np.searchsorted(nodes, [sources[own], targets[own]])
        net = gains[own] - ROUNDING * np.abs(gains).max()
        best = np.full((len(nodes), len(nodes)), -np.inf)
        np.maximum.at(best, (tails, heads), net)
        for _ in range(len(nodes).bit_length()):  # each pass doubles the length of the walks
            best = np.maximum(best, [(row[:, None] + best).max(axis=0) for row in best])
        gaining[own] = net + best[heads, tails] > 0
    return gaining
