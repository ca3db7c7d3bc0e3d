"""The `production-planning` model: problem 7 of Guigues (2009), a year of thermal, hydro and contract output.

Levels are running sums and no variables, so that a rule has only the slopes of the real decisions. Where
everything is observed they are variables instead, each tied to the one before: the state of a staged method.
"""

from typing import Any

import numpy as np
import xarray as xr
from linopy import LinearExpression, Variable

from hedgewatt.energy.links import NOWHERE
from hedgewatt.energy.parts import at_first, at_last, can_be_nonzero, earlier, quantity, share
from hedgewatt.energy.production.data import read_mix, warn_of_idle_water
from hedgewatt.energy.production.timing import AdaptsTo, Timing, timing
from hedgewatt.energy.production.views import add_views
from hedgewatt.energy.slips import warn_of_cheap_shortage
from hedgewatt.errors import InputError
from hedgewatt.model.model import Model
from hedgewatt.model.observation import Past
from hedgewatt.options import Count, NonNegative, Whole, checked
from hedgewatt.tables.values import Value


@checked
def production_planning(
    *,
    periods: Value,
    thermal: Value,
    demand: Value,
    reservoirs: Value = None,
    contracts: Value = None,
    end_values: Value = None,
    inflow: Value = None,
    availability: Value = 1,
    lag: Whole = 1,
    window: Count | None = None,
    adapts_to: AdaptsTo = "inflow",
    fixed_contracts: bool = False,
    shortage_cost: NonNegative | None = None,
) -> Model:
    """Meet each period's demand for energy at the least cost of fuel, less the value of the stocks that are left.

    `demand`, `inflow` and `availability` may be uncertain. Output follows the demand of `lag` periods ago and
    earlier, or only the latest `window` of those. Hydro follows its own inflow too, unless `adapts_to` is
    "demand"; with "everything", every decision follows all three parameters.
    """
    if adapts_to == "everything" and window is not None:
        raise InputError('adapts_to = "everything" observes all of the past. Remove window.')
    if reservoirs is None and inflow is not None:
        raise InputError("inflow is given, but there are no reservoirs for it to fill. Add the key reservoirs.")
    m, mix = Model(), read_mix(periods, thermal, reservoirs, contracts, end_values)
    hours, lakes, period = mix.hours, mix.reservoirs, mix.hours.indexes["period"]
    demand = quantity(m, demand, {"period": period}, "demand")
    if lakes is not None:
        each = {"period": period, "reservoir": lakes.indexes["reservoir"]}
        inflow = quantity(m, 0 if inflow is None else inflow, each, "inflow", partial="reservoir")
        warn_of_idle_water(lakes, len(period), can_be_nonzero(m, inflow, each["reservoir"]))
    available = share(m, availability, {"period": period, "unit": mix.thermal.indexes["unit"]}, "availability")
    linked = lakes is not None and bool((lakes.downstream != NOWHERE).any())
    sees, staged = timing(demand, inflow, available, adapts_to, lag, window, linked), adapts_to == "everything"

    output = _add_thermal(m, mix.thermal, hours, available, sees.thermal)
    supply, cost = output.sum("unit"), (mix.thermal.cost * output).sum()
    if lakes is not None:
        hydro, left = _add_reservoirs(m, lakes, hours, inflow, sees, staged)
        supply = supply + hydro.sum("reservoir")
        cost = cost - _add_end_value(m, lakes, "reservoir", left, sees.water_left)
    if mix.contracts is not None:
        called, left = _add_contracts(m, mix.contracts, hours, [] if fixed_contracts else sees.thermal, staged)
        supply = supply + called.sum("contract")
        cost = cost - _add_end_value(m, mix.contracts, "contract", left, sees.contract_left)
    if shortage_cost is not None:
        warn_of_cheap_shortage("shortage_cost", shortage_cost, mix.thermal.cost, "thermal cost")
        shortage = m.add_variables(
            0, coords=[period], name="shortage", observes=sees.shortage, shortfall="unserved energy", auxiliary=True
        )
        supply, cost = supply + shortage, cost + shortage_cost * shortage.sum()
    m.add_constraints(supply - demand >= 0, name="balance")
    m.add_objective(cost)
    add_views(m, mix, inflow)
    return m


def _add_thermal(m: Model, units: xr.Dataset, hours: xr.DataArray, available: Any, sees: list[Past]) -> Variable:
    least, most = hours * units.min_power, hours * units.max_power
    if not isinstance(available, Variable):
        return m.add_variables(least * available, most * available, name="thermal", observes=sees)
    output = m.add_variables(0 * most, name="thermal", observes=sees)
    m.add_constraints(output - most * available <= 0, name="max_thermal")
    if least.any():
        m.add_constraints(output - least * available >= 0, name="min_thermal", mask=least > 0)
    return output


def _add_reservoirs(
    m: Model, lakes: xr.Dataset, hours: xr.DataArray, inflow: Any, sees: Timing, staged: bool
) -> tuple[Variable, LinearExpression]:
    """Hydro output, and the levels at the end."""
    hydro = m.add_variables(hours * lakes.min_power, hours * lakes.max_power, name="hydro", observes=sees.hydro)
    spill = m.add_variables(0 * hydro.lower, name="spill", observes=sees.spill)
    gain = -hydro - spill + inflow.reindex(reservoir=lakes.indexes["reservoir"], fill_value=0)
    for upper in np.flatnonzero(lakes.downstream != NOWHERE):
        lake = lakes.isel(reservoir=upper, drop=True)
        below = xr.DataArray(np.arange(lakes.sizes["reservoir"]) == int(lake.downstream), [lakes.reservoir])
        for released in (hydro, spill):
            gain = gain + earlier(released, "period", int(lake.delay)).isel(reservoir=upper, drop=True) * below

    least = np.fmax(lakes.end_level.where(at_last(hours.indexes["period"])), lakes.min_level).transpose("period", ...)
    if staged:
        level = _add_stock(m, "level", least, lakes.max_level, lakes.initial, gain, sees.water_left)
    else:
        level = _running(gain) + lakes.initial
        m.add_constraints(level >= least, name="min_level")
        m.add_constraints(level <= lakes.max_level, name="max_level")
    return hydro, level.isel(period=[-1])


def _add_contracts(
    m: Model, contracts: xr.Dataset, hours: xr.DataArray, sees: list[Past], staged: bool
) -> tuple[Variable, LinearExpression]:
    """What is called under the contracts, and what is left of them at the end."""
    most = hours * contracts.max_power
    called = m.add_variables(0, most, name="contracted", observes=sees)
    if staged:
        left = _add_stock(m, "contract_left", 0 * most, contracts.energy, contracts.energy, -called, sees)
        return called, left.isel(period=[-1])
    m.add_constraints(called.sum("period") <= contracts.energy, name="contract_energy")
    return called, _running(-called).isel(period=[-1]) + contracts.energy


def _running(change: LinearExpression) -> LinearExpression:
    steps = np.arange(change.sizes["period"])
    period = change.indexes["period"]
    so_far = xr.DataArray(1.0 * (steps[:, None] >= steps), [period, period.rename("step")])
    return (change.rename(period="step") * so_far).sum("step")


def _add_stock(
    m: Model, name: str, least: xr.DataArray, most: xr.DataArray, initial: xr.DataArray, gain: Any, sees: list[Past]
) -> LinearExpression:
    stock = m.add_variables(least, most + 0 * least, least.coords, name=name, observes=sees, auxiliary=True)
    start = initial * at_first(least.indexes["period"])
    m.add_constraints(stock - earlier(stock, "period") - gain == start, name=f"{name}_balance")
    return stock.to_linexpr()


def _add_end_value(m: Model, stocks: xr.Dataset, dim: str, left: LinearExpression, sees: list[Past]) -> Any:
    """Below every line of a concave curve. It carries the label of the last period, and so sees them all."""
    if "slope" not in stocks:
        return 0
    valued = {dim: stocks.slope.notnull().any("piece").values}
    stocks, left = stocks.isel(valued), left.isel(valued)
    coords = [left.indexes["period"], stocks.indexes[dim]]
    value = m.add_variables(coords=coords, name=f"{dim}_value", observes=sees, auxiliary=True)
    line = stocks.slope.fillna(0) * left + stocks.intercept.fillna(0)
    m.add_constraints(value - line <= 0, name=f"{dim}_value_curve", mask=stocks.slope.notnull())
    return value.sum()
