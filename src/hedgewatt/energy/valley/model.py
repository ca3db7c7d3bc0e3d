"""The `hydro-valley` model, after van Ackooij and others (2011), section 6.

Flows are first-stage decisions, so each volume is the one under the mean inflow plus a random term:

    volume[t] = mean_volume[t] + step_hours * sum over s <= t of (inflow[s] - mean inflow[s])

In this form the constraints stay sparse in the decisions, however long the horizon.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression, Variable

from hedgewatt.energy.algebra import add_input, at_first, can_be_nonzero, lagged, mean_of
from hedgewatt.energy.valley.data import Valley, read_valley, warn_of_dry_machines
from hedgewatt.energy.valley.views import add_views
from hedgewatt.errors import located
from hedgewatt.model.model import Model
from hedgewatt.options import Positive, checked
from hedgewatt.tables.values import Value, origin


@checked
def hydro_valley(
    *,
    reservoirs: Value,
    machines: Value,
    prices: Value,
    inflow: Value = 0,
    step_hours: Positive = 1,
    min_volume: Value = None,
    max_volume: Value = None,
    layers: Value = None,
) -> Model:
    """Build a model that schedules the turbines and pumps of a valley against known prices.

    All flows are first-stage, so uncertain inflows move the volumes. The constraints "volume" keep those within their
    limits; name them in `hw.Chance` to hold them with a given probability.

    Args:
        reservoirs: A table with the columns `reservoir`, `initial`, `min_volume`, `max_volume` and `water_value`, the
            value of a unit of volume at the end. A reservoir with layers needs no `water_value`.
        machines: A table with the columns `machine`, `from`, `to`, `max_flow` (volume an hour) and `energy` (per unit
            of volume; negative for a pump), and optionally `delay` (in steps; 0). An empty `from` or `to` is outside
            the valley.
        prices: The price of energy by `period`. It gives the periods, which must be evenly spaced.
        inflow: Volume an hour, by `period` and `reservoir`; may be uncertain. A reservoir that it leaves out has none.
        step_hours: The length of a period, in hours.
        min_volume, max_volume: Limits by `period` for the reservoirs that they name, in place of the columns.
        layers: Water values that vary with volume: a table with the columns `reservoir`, `up_to` and `water_value`.

    Returns:
        A model that minimises the value of the water used, less the revenue.

    Example:
        >>> lake = {"reservoir": "Lake", "initial": 50, "min_volume": 20, "max_volume": 100, "water_value": 10}
        >>> turbine = {"machine": "Turbine", "from": "Lake", "to": None, "max_flow": 30, "energy": 0.5}
        >>> m = hw.energy.hydro_valley(
        ...     reservoirs=pd.DataFrame([lake]), machines=pd.DataFrame([turbine]), prices=[30, 80, 60]
        ... )
        >>> round(hw.solve(m, hw.Deterministic()).indicators["revenue"])  # all 30 to spare at 0.5 * 80
        1200
    """
    m = Model()
    valley = read_valley(reservoirs, machines, prices, step_hours, min_volume, max_volume, layers)
    period, reservoir = valley.reservoirs.indexes["period"], valley.reservoirs.indexes["reservoir"]
    with located(f"inflow, for the periods of {origin(prices, 'prices')}"):
        inflow = add_input(m, inflow, {"period": period, "reservoir": reservoir}, "inflow", partial="reservoir")
    warn_of_dry_machines(valley, can_be_nonzero(m, inflow, reservoir))
    mean, surplus = _mean_and_surplus(m, inflow, valley)

    flow = m.add_variables(0, valley.machines.max_flow, [valley.machines.indexes["machine"], period], "flow")
    mean_volume = m.add_variables(coords=[period, reservoir], name="mean_volume")
    arriving = valley.machines.fills * lagged(flow, "period", valley.machines.delay)
    net_flow = (arriving - valley.machines.draws * flow).sum("machine")
    change = mean_volume - lagged(mean_volume, "period") - step_hours * net_flow
    m.add_constraints(change == step_hours * mean + valley.reservoirs.initial * at_first(period), name="balance")

    volume = mean_volume + surplus
    side = pd.Index(["min", "max"], name="side")
    limits = xr.concat([valley.reservoirs.min_volume, valley.reservoirs.max_volume], side)
    signs = xr.DataArray([">=", "<="], coords=[side])
    m.add_constraints(volume * xr.ones_like(limits), signs, limits, name="volume")

    revenue = (step_hours * valley.prices * valley.machines.energy * flow).sum()
    gain = (valley.reservoirs.water_value * (volume.isel(period=-1, drop=True) - valley.reservoirs.initial)).sum()
    if valley.layers is not None:
        gain += _layered_gain(m, valley, valley.layers, mean_volume, mean)
    m.add_objective(-revenue - gain)
    add_views(m, valley, mean, list(inflow.indexes["reservoir"]) if isinstance(inflow, Variable) else [])
    return m


def _mean_and_surplus(m: Model, inflow: Any, valley: Valley) -> tuple[xr.DataArray, Any]:
    """Split the inflow of every reservoir into its mean, and the cumulative volume by which it exceeds that mean."""
    reservoir = valley.reservoirs.indexes["reservoir"]
    mean = mean_of(m, inflow).reindex(reservoir=reservoir, fill_value=0)
    if not isinstance(inflow, Variable):
        return mean, 0
    cumulative = lagged(inflow.reindex(reservoir=reservoir), "period", 0, inflow.sizes["period"])
    return mean, valley.step_hours * (cumulative - mean.cumsum("period"))


def _layered_gain(
    m: Model, valley: Valley, layers: xr.Dataset, mean_volume: Variable, inflow: xr.DataArray
) -> LinearExpression:
    """Add the layers, and return the value of the last mean volume less that of the initial one.

    Each volume is valued layer by layer from below. A reservoir's outer layers reach as far as its volume could, so
    that they impose no limit of their own.
    """
    incidence = layers.incidence
    machines = valley.machines
    throughput = (machines.max_flow * (machines.draws + machines.fills)).sum("machine") + abs(inflow)
    initial = incidence.dot(valley.reservoirs.initial)
    reach = incidence.dot(valley.step_hours * throughput.sum("period"))
    owner = xr.DataArray(incidence.argmax("reservoir"))
    lowest, highest = owner != owner.shift(layer=1), owner != owner.shift(layer=-1)
    bottom = layers.up_to.shift(layer=1).where(~lowest, np.minimum(initial - reach, layers.up_to))
    depth = layers.up_to.where(~highest, np.maximum(initial + reach, layers.up_to)) - bottom

    filled = m.add_variables(0, depth, name="layer_volume")
    rest = mean_volume.isel(period=-1, drop=True) - (incidence * filled).sum("layer")
    m.add_constraints(rest == incidence.dot(bottom * lowest), name="layers", mask=incidence.any("layer"))
    # Where values fall with volume, the lower layers fill first by themselves. Elsewhere binaries force it.
    rises = (layers.water_value > layers.water_value.shift(layer=1)) & ~lowest
    if (ordered := (incidence.dot(incidence.dot(rises * 1.0)) > 0) & ~lowest).any():
        reached = m.add_variables(coords=filled.coords, name="layer_reached", binary=True, mask=ordered)
        below = lagged(filled, "layer") - depth.shift(layer=1, fill_value=0) * reached
        m.add_constraints(filled - depth * reached <= 0, name="layer_open", mask=ordered)
        m.add_constraints(below >= 0, name="layer_below_full", mask=ordered)
    gain: LinearExpression = (layers.water_value * (filled - (initial - bottom).clip(0, depth))).sum()
    return gain
