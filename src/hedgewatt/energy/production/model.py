"""The `production-planning` model: problem 7 of Guigues (2009), a year of thermal, hydro and contract output.

Reservoir levels are cumulative sums, not variables, so that an affine decision rule has slopes only for the real
decisions. Where everything is observed they are state variables instead, each tied to the one before.
"""

from typing import Any

import numpy as np
import xarray as xr
from linopy import LinearExpression, Variable

from hedgewatt.energy.algebra import add_input, add_share, at_first, at_last, can_be_nonzero, lagged
from hedgewatt.energy.links import NOWHERE
from hedgewatt.energy.plausibility import warn_of_cheap_shortage
from hedgewatt.energy.production.data import read_mix, warn_of_idle_water
from hedgewatt.energy.production.information import AdaptsTo, InformationStructure, information_structure
from hedgewatt.energy.production.views import add_views
from hedgewatt.errors import InputError
from hedgewatt.model.model import Model
from hedgewatt.model.observation import Past
from hedgewatt.options import Count, NonNegative, NonNegativeInt, checked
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
    lag: NonNegativeInt = 1,
    window: Count | None = None,
    adapts_to: AdaptsTo = "inflow",
    fixed_contracts: bool = False,
    shortage_cost: NonNegative | None = None,
) -> Model:
    """Build a multistage model that meets each period's demand from thermal units, reservoirs and contracts.

    Units are free, as long as energy is power times hours.

    Args:
        periods: A table with the columns `period` and `hours`.
        thermal: A table with the columns `unit`, `cost` and `max_power`, and optionally `min_power` (0).
        demand: Energy by `period`; may be uncertain.
        reservoirs: A table with the columns `reservoir`, `initial`, `max_level` and `max_power`, and optionally
            `min_level`, `min_power`, `end_level`, `downstream` and `delay` (in periods). Levels are in energy.
        contracts: Demand-side contracts: a table with the columns `contract`, `energy` and `max_power`.
        end_values: A table with the columns `stock`, `level` and `value`: two or more points of a concave curve for a
            reservoir or contract. By default what is left at the end is worth nothing.
        inflow: Energy by `period` and `reservoir`; may be uncertain. A reservoir that it leaves out has none.
        availability: The share of thermal power that can run, by `period` and `unit`; may be uncertain.
        lag: Output observes what happened this many periods ago, and earlier. With 0 it sees the current period.
        window: Output observes only this many of the latest of those periods. By default it observes all.
        adapts_to: With "demand", all output observes demand alone. With "inflow", hydro observes its own inflow too.
            With "everything", every decision observes all three parameters, as scenario trees and SDDP need.
        fixed_contracts: Whether the use of contracts is a first-stage decision.
        shortage_cost: The cost of a unit of energy not served. By default all demand is served.

    Returns:
        A model that minimises the cost of fuel and shortage, less the value of the stocks that are left.

    Example:
        >>> m = hw.energy.production_planning(
        ...     periods=pd.DataFrame({"period": [1, 2], "hours": 1}),
        ...     thermal=pd.DataFrame({"unit": ["base", "peak"], "cost": [10, 50], "max_power": [8, 10]}),
        ...     reservoirs=pd.DataFrame([{"reservoir": "lake", "initial": 3, "max_level": 10, "max_power": 4}]),
        ...     demand=[6, 12],
        ... )
        >>> round(hw.solve(m, hw.Deterministic()).objective)  # 14 from base, 3 from the lake and 1 from peak
        190
    """
    if adapts_to == "everything" and window is not None:
        raise InputError('adapts_to = "everything" observes all of the past. Remove window.')
    if reservoirs is None and inflow is not None:
        raise InputError("inflow is given, but there are no reservoirs for it to fill. Add the key reservoirs.")
    m = Model()
    mix = read_mix(periods, thermal, reservoirs, contracts, end_values)
    period = mix.hours.indexes["period"]
    demand = add_input(m, demand, {"period": period}, "demand")
    if mix.reservoirs is not None:
        each = {"period": period, "reservoir": mix.reservoirs.indexes["reservoir"]}
        inflow = add_input(m, 0 if inflow is None else inflow, each, "inflow", partial="reservoir")
        warn_of_idle_water(mix.reservoirs, len(period), can_be_nonzero(m, inflow, each["reservoir"]))
    available = add_share(m, availability, {"period": period, "unit": mix.thermal.indexes["unit"]}, "availability")
    linked = mix.reservoirs is not None and bool((mix.reservoirs.downstream != NOWHERE).any())
    observes = information_structure(demand, inflow, available, adapts_to, lag, window, linked)
    with_states = adapts_to == "everything"

    output = _add_thermal(m, mix.thermal, mix.hours, available, observes.thermal)
    supply = output.sum("unit")
    cost = (mix.thermal.cost * output).sum()
    if mix.reservoirs is not None:
        hydro, left = _add_reservoirs(m, mix.reservoirs, mix.hours, inflow, observes, with_states)
        supply += hydro.sum("reservoir")
        cost -= _add_end_value(m, mix.reservoirs, "reservoir", left, observes.water_left)
    if mix.contracts is not None:
        contracts_observe = [] if fixed_contracts else observes.thermal
        called, left = _add_contracts(m, mix.contracts, mix.hours, contracts_observe, with_states)
        supply += called.sum("contract")
        cost -= _add_end_value(m, mix.contracts, "contract", left, observes.contract_left)
    if shortage_cost is not None:
        warn_of_cheap_shortage("shortage_cost", shortage_cost, mix.thermal.cost, "thermal cost")
        shortage = m.add_variables(
            0, coords=[period], name="shortage", observes=observes.shortage, shortfall="unserved energy", auxiliary=True
        )
        supply += shortage
        cost += shortage_cost * shortage.sum()
    m.add_constraints(supply - demand >= 0, name="balance")
    m.add_objective(cost)
    add_views(m, mix, inflow)
    return m


def _add_thermal(m: Model, units: xr.Dataset, hours: xr.DataArray, available: Any, observes: list[Past]) -> Variable:
    """Add thermal output. Its limits are bounds if availability is certain, and otherwise constraints."""
    lower, upper = hours * units.min_power, hours * units.max_power
    if not isinstance(available, Variable):
        return m.add_variables(lower * available, upper * available, name="thermal", observes=observes)
    output = m.add_variables(0 * upper, name="thermal", observes=observes)
    m.add_constraints(output - upper * available <= 0, name="max_thermal")
    if lower.any():
        m.add_constraints(output - lower * available >= 0, name="min_thermal", mask=lower > 0)
    return output


def _add_reservoirs(
    m: Model, table: xr.Dataset, hours: xr.DataArray, inflow: Any, observes: InformationStructure, with_states: bool
) -> tuple[Variable, LinearExpression]:
    """Add hydro output, spill and the limits on levels. Returns the output, and the levels after the last period."""
    hydro = m.add_variables(hours * table.min_power, hours * table.max_power, name="hydro", observes=observes.hydro)
    spill = m.add_variables(0 * hydro.lower, name="spill", observes=observes.spill)
    change = -hydro - spill + inflow.reindex(reservoir=table.indexes["reservoir"], fill_value=0)
    for upstream in np.flatnonzero(table.downstream != NOWHERE):
        source = table.isel(reservoir=upstream, drop=True)
        below = xr.DataArray(np.arange(table.sizes["reservoir"]) == int(source.downstream), [table.reservoir])
        for released in (hydro, spill):
            change += lagged(released, "period", int(source.delay)).isel(reservoir=upstream, drop=True) * below

    lower = np.fmax(table.end_level.where(at_last(hours.indexes["period"])), table.min_level).transpose("period", ...)
    if with_states:
        level = _add_stock(m, "level", lower, table.max_level, table.initial, change, observes.water_left)
    else:
        level = _cumulative(change) + table.initial
        m.add_constraints(level >= lower, name="min_level")
        m.add_constraints(level <= table.max_level, name="max_level")
    return hydro, level.isel(period=[-1])


def _add_contracts(
    m: Model, contracts: xr.Dataset, hours: xr.DataArray, observes: list[Past], with_states: bool
) -> tuple[Variable, LinearExpression]:
    """Add the use of contracts. Returns the energy called under them, and what is left after the last period."""
    upper = hours * contracts.max_power
    called = m.add_variables(0, upper, name="contracted", observes=observes)
    if with_states:
        left = _add_stock(m, "contract_left", 0 * upper, contracts.energy, contracts.energy, -called, observes)
        return called, left.isel(period=[-1])
    m.add_constraints(called.sum("period") <= contracts.energy, name="contract_energy")
    return called, _cumulative(-called).isel(period=[-1]) + contracts.energy


def _cumulative(change: LinearExpression) -> LinearExpression:
    """The cumulative sum of `change` over the periods."""
    steps = np.arange(change.sizes["period"])
    period = change.indexes["period"]
    so_far = xr.DataArray(1.0 * (steps[:, None] >= steps), [period, period.rename("step")])
    return (change.rename(period="step") * so_far).sum("step")


def _add_stock(
    m: Model, name: str, low: xr.DataArray, high: xr.DataArray, initial: xr.DataArray, change: Any, observes: list[Past]
) -> LinearExpression:
    """Add a stock as a state variable, with the balance that ties it to the period before."""
    stock = m.add_variables(low, high + 0 * low, low.coords, name=name, observes=observes, auxiliary=True)
    start = initial * at_first(low.indexes["period"])
    m.add_constraints(stock - lagged(stock, "period") - change == start, name=f"{name}_balance")
    return stock.to_linexpr()


def _add_end_value(m: Model, stocks: xr.Dataset, dim: str, left: LinearExpression, observes: list[Past]) -> Any:
    """Add the concave value of the stocks left, as a variable below each linear piece, and return its total.

    The variable carries the label of the last period, so that it observes all periods.
    """
    if "slope" not in stocks:
        return 0
    valued = {dim: stocks.slope.notnull().any("piece").values}
    stocks, left = stocks.isel(valued), left.isel(valued)
    coords = [left.indexes["period"], stocks.indexes[dim]]
    value = m.add_variables(coords=coords, name=f"{dim}_value", observes=observes, auxiliary=True)
    line = stocks.slope.fillna(0) * left + stocks.intercept.fillna(0)
    m.add_constraints(value - line <= 0, name=f"{dim}_value_curve", mask=stocks.slope.notnull())
    return value.sum()
