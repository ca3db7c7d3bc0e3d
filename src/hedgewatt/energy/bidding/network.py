"""Zones and lines: the loops that flows must obey, and how much demand the lines let supply reach."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from hedgewatt.arrays import Bools, Floats, sparse
from hedgewatt.energy.links import LinkedRecords, read_linked
from hedgewatt.labels import Labels
from hedgewatt.tables.values import Value

_STEPS = 2**29
"""SciPy's maximum flow counts in 32-bit integers, so the total demand is cut into this many steps."""


@dataclass(frozen=True, eq=False)
class Network:
    """A DC network of zones and lines."""

    incidence: xr.DataArray
    """The incidence matrix by line and zone: 1 where a positive flow arrives, and -1 where it leaves."""
    capacity: xr.DataArray
    loops: xr.DataArray
    """By loop and line: the reactance, signed by direction. Around a loop, flows times these add up to zero."""

    @property
    def radial(self) -> bool:
        """Whether the network has no loops."""
        return not self.loops.sizes["loop"]

    def undersupplied(self, demand: Floats, supply: Floats) -> Bools:
        """For each row of zonal demands, mark the zones whose joint demand exceeds their supply and import capacity.

        They are the sink's side of a minimum cut. Loop constraints are ignored, so in a meshed network demand can be
        infeasible although no zone is marked.
        """
        touches = np.abs(self.incidence.values)
        scale = _STEPS / np.maximum(np.abs(demand).sum(axis=1, keepdims=True), 1e-300)
        spare = np.ceil(np.minimum((supply - demand) * scale, _STEPS) + 1e-3)
        between = touches.T @ (touches * self.capacity.values[:, None])
        one, other = np.nonzero(between - np.diag(np.diag(between)))
        nodes = np.arange(demand.size).reshape(demand.shape)
        source, sink = demand.size, demand.size + 1
        limits = np.append(np.abs(spare), np.ceil(np.minimum(between[one, other] * scale, _STEPS)))
        tails = np.append(np.where(spare > 0, source, nodes), nodes[:, one])
        heads = np.append(np.where(spare > 0, nodes, sink), nodes[:, other])
        graph: Any = sparse(limits, tails, heads, (sink + 1, sink + 1)).astype(np.int32)
        residual = graph - maximum_flow(graph, source, sink).flow > 0
        return np.isin(nodes, breadth_first_order(residual.T.tocsr(), sink, return_predecessors=False))


def read_lines(value: Value) -> LinkedRecords | None:
    if value is None:
        return None
    lines = read_linked(value, "lines", "line", ["from", "to", "capacity"], {"reactance": 1.0}, ["from", "to"], True)
    lines.require_non_negative("capacity")
    lines.require(lines["reactance"] > 0, "reactance", "It must be above zero.")
    lines.require_distinct_ends("zone", "A line joins two different zones.")
    return lines


def network_of(lines: LinkedRecords | None, zones: Labels) -> Network:
    """Build the network. Lines without names are called "from-to", where that tells them apart."""
    if lines is None:
        line: Labels = pd.Index([], name="line", dtype=object)
        incidence = np.empty((0, len(zones)))
        capacity = reactance = np.empty(0)
    else:
        ends = (lines.names["from"] + "-" + lines.names["to"]).rename("line")
        line = ends if lines.table.find("line") is None and ends.is_unique else lines.index
        incidence = (lines.incidence("to", zones) - lines.incidence("from", zones)).values
        capacity, reactance = lines.columns["capacity"], lines.columns["reactance"]
    loops = _loops(incidence, capacity > 0) * reactance
    loops /= np.abs(loops).max(axis=1, keepdims=True, initial=0)
    return Network(
        xr.DataArray(incidence, coords=[line, zones]),
        xr.DataArray(capacity, coords=[line]),
        xr.DataArray(loops, coords=[pd.RangeIndex(1, len(loops) + 1, name="loop"), line]),
    )


def _loops(incidence: Floats, in_service: Bools) -> Floats:
    """A cycle basis: one loop for each line outside a spanning tree.

    Gaussian elimination of the zones leaves the signed sums of lines that arrive nowhere.
    """
    zones = incidence.shape[1]
    rest = np.hstack([incidence, np.eye(len(incidence))])[in_service]
    for zone in range(zones):
        if len(touching := np.flatnonzero(rest[:, zone])):
            pivot = rest[touching[0]]
            rest = np.delete(rest - np.outer(rest[:, zone] / pivot[zone], pivot), touching[0], axis=0)
    return rest[:, zones:]
