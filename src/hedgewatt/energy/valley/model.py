"""The `hydro-valley` model, after van Ackooij and others (2011), section 6.

Flows are decided now, so a volume is the one planned for the mean inflow plus the inflow's cumulated deviation
from that mean. Written so, the decisions' rows stay sparse however long the horizon.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression, Variable

from hedgewatt.energy.parts import at_first, can_be_nonzero, earlier, mean_of, quantity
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
    """Schedule turbines and pumps against `prices`, and keep the volumes within their limits: the rows "volume".

    `inflow` may be uncertain, and a reservoir that it leaves out has none. `min_volume` and `max_volume` give
    limits by period, and `layers` water values by volume, for the reservoirs that they name.
    """
    m, valley = Model(), read_valley(reservoirs, machines, prices, step_hours, min_volume, max_volume, layers)
    lakes, plant = valley.reservoirs, valley.machines
    period, reservoir = lakes.indexes["period"], lakes.indexes["reservoir"]
    with located(f"inflow, for the periods of {origin(prices, 'prices')}"):
        inflow = quantity(m, inflow, {"period": period, "reservoir": reservoir}, "inflow", partial="reservoir")
    warn_of_dry_machines(valley, can_be_nonzero(m, inflow, reservoir))
    mean, surplus = _mean_and_surplus(m, inflow, valley)

    flow = m.add_variables(0, plant.max_flow, coords=[plant.indexes["machine"], period], name="flow")
    mean_volume = m.add_variables(coords=[period, reservoir], name="mean_volume")
    moved = (plant.fills * earlier(flow, "period", plant.delay) - plant.draws * flow).sum("machine")
    change = mean_volume - earlier(mean_volume, "period") - step_hours * moved
    m.add_constraints(change == step_hours * mean + lakes.initial * at_first(period), name="balance")

    volume, side = mean_volume + surplus, pd.Index(["min", "max"], name="side")
    limits = xr.concat([lakes.min_volume, lakes.max_volume], side)
    signs = xr.DataArray([">=", "<="], coords=[side])
    m.add_constraints(volume * xr.ones_like(limits), signs, limits, name="volume")

    revenue = (step_hours * valley.prices * plant.energy * flow).sum()
    gain = (lakes.water_value * (volume.isel(period=-1, drop=True) - lakes.initial)).sum()
    if valley.layers is not None:
        gain += _layered_gain(m, valley, valley.layers, mean_volume, mean)
    m.add_objective(-revenue - gain)
    add_views(m, valley, mean, list(inflow.indexes["reservoir"]) if isinstance(inflow, Variable) else [])
    return m


def _mean_and_surplus(m: Model, inflow: Any, valley: Valley) -> tuple[xr.DataArray, Any]:
    """For every reservoir: the mean inflow, and the volume by which the inflow so far exceeds it."""
    reservoir = valley.reservoirs.indexes["reservoir"]
    mean = mean_of(m, inflow).reindex(reservoir=reservoir, fill_value=0)
    if not isinstance(inflow, Variable):
        return mean, 0
    so_far = earlier(inflow.reindex(reservoir=reservoir), "period", 0, inflow.sizes["period"])
    return mean, valley.step_hours * (so_far - mean.cumsum("period"))


def _layered_gain(
    m: Model, valley: Valley, layers: xr.Dataset, mean_volume: Variable, inflow: xr.DataArray
) -> LinearExpression:
    """The worth of the last mean volume less that of the initial one, each valued layer by layer from below.

    A reservoir's outer layers reach as far as its volume could, so that they impose no limit of their own.
    """
    lakes, plant, of = valley.reservoirs, valley.machines, layers.of
    through = (plant.max_flow * (plant.draws + plant.fills)).sum("machine") + abs(inflow)
    initial, reach = of.dot(lakes.initial), of.dot(valley.step_hours * through.sum("period"))
    owner = of.argmax("reservoir")
    assert isinstance(owner, xr.DataArray)
    lowest, highest = owner != owner.shift(layer=1), owner != owner.shift(layer=-1)
    bottom = layers.up_to.shift(layer=1).where(~lowest, np.minimum(initial - reach, layers.up_to))
    depth = layers.up_to.where(~highest, np.maximum(initial + reach, layers.up_to)) - bottom

    filled = m.add_variables(0, depth, name="layer_volume")
    rest = mean_volume.isel(period=-1, drop=True) - (of * filled).sum("layer")
    m.add_constraints(rest == of.dot(bottom * lowest), name="layers", mask=of.any("layer"))
    # Where values fall with volume, the lower layers fill first by themselves. Elsewhere they must be made to.
    rises = (layers.water_value > layers.water_value.shift(layer=1)) & ~lowest
    if (ordered := (of.dot(of.dot(rises * 1.0)) > 0) & ~lowest).any():
        reached = m.add_variables(coords=filled.coords, name="layer_reached", binary=True, mask=ordered)
        below = earlier(filled, "layer") - depth.shift(layer=1, fill_value=0) * reached
        m.add_constraints(filled - depth * reached <= 0, name="layer_open", mask=ordered)
        m.add_constraints(below >= 0, name="layer_below_full", mask=ordered)
    gain: LinearExpression = (layers.water_value * (filled - (initial - bottom).clip(0, depth))).sum()
    return gain
