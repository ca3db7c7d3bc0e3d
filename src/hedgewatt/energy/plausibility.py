"""Warnings about data that is valid, but surely not what was meant. The data is still used as given.

A capacity of zero gives no warning: it is the usual way to take something out of service.
"""

import numpy as np
import xarray as xr

from hedgewatt.arrays import Bools, Floats, Ints, count_matrix
from hedgewatt.energy.inputs import ROUNDING
from hedgewatt.energy.links import NOWHERE
from hedgewatt.errors import listing, warn
from hedgewatt.labels import keys
from hedgewatt.tables.records import Records


def warn_of_rows(rows: Records, suspect: xr.DataArray | Bools, column: str, fault: str) -> None:
    """Warn once for all `suspect` rows. The message points at the first one's cell, and `fault` follows their names."""
    if (positions := np.flatnonzero(suspect)).size:
        where = rows.table.where(positions[0], rows.table.find(column))
        warn(f"{where}: {rows.index.name} {listing(keys(rows.index[positions]))} {fault}")


def warn_of_cheap_shortage(name: str, price: float, costs: xr.DataArray, what: str) -> None:
    """Warn if the `price` of unserved demand is below all the `costs` of serving it, which `what` names."""
    if price < (least := float(costs.min())):
        warn(
            f"{name} is {price:g}, below every {what}, of which the least is {least:g}. "
            "So it is cheaper to leave demand unserved than to pay any of those. Give them in the same units."
        )


def warn_of_percentage(name: str, share: float | None) -> None:
    """Warn of a share above 1, which was probably meant as a percentage."""
    if share is not None and share > 1:
        warn(f"{name} is {share:g}, which means {100 * share:g}%. For {share:g}%, write {share / 100:g}.")


def on_positive_cycles(sources: Ints, targets: Ints, gains: Floats) -> Bools:
    """Whether each arc lies on a closed walk whose gains add up to more than zero.

    In each strongly connected component, the longest walks are found by squaring the matrix of gains in (max, +).
    """
    from scipy.sparse.csgraph import connected_components

    count = max(sources.max(), targets.max(), 0) + 1
    cyclic = (sources != NOWHERE) & (targets != NOWHERE)
    graph = count_matrix(sources[cyclic], targets[cyclic], (count, count))
    _, labels = connected_components(graph, connection="strong")
    cyclic &= labels[sources] == labels[targets]
    gaining = np.zeros(len(gains), dtype=bool)
    for component in np.unique(labels[sources[cyclic]]):
        arcs = cyclic & (labels[sources] == component)
        nodes = np.flatnonzero(labels == component)
        tails, heads = np.searchsorted(nodes, [sources[arcs], targets[arcs]])
        net = gains[arcs] - ROUNDING * np.abs(gains).max()
        longest = np.full((len(nodes), len(nodes)), -np.inf)
        np.maximum.at(longest, (tails, heads), net)
        for _ in range(len(nodes).bit_length()):  # each pass doubles the length of the walks
            longest = np.maximum(longest, [(row[:, None] + longest).max(axis=0) for row in longest])
        gaining[arcs] = net + longest[heads, tails] > 0
    return gaining
