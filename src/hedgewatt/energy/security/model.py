"""The `supply-security` model, after Babonneau and others (2011).

Imports come through channels of which only an uncertain share is available. Spare capacity in one channel can stand
in for another, so the row that secures a year adds them all up. All decisions are taken now.
"""

from typing import Any

import numpy as np
import xarray as xr
from linopy import Variable

from hedgewatt.energy.inputs import ROUNDING, amounts, require_rising, require_shares
from hedgewatt.energy.links import Linked
from hedgewatt.energy.parts import at_first, earlier, share
from hedgewatt.energy.security.data import (
    fuels_of,
    read_channels,
    read_conversions,
    read_domestic,
    read_steps,
    warn_of_near_fuels,
    year_weights,
)
from hedgewatt.energy.security.views import add_views
from hedgewatt.energy.slips import warn_of_percentage
from hedgewatt.errors import InputError
from hedgewatt.labels import Labels
from hedgewatt.model.model import Model
from hedgewatt.options import NonNegative, checked
from hedgewatt.tables.values import Value, origin, to_array


@checked
def supply_security(
    *,
    channels: Value,
    demand: Value,
    domestic: Value = None,
    availability: Value = 1,
    discount_rate: NonNegative = 0,
    years_per_period: Value = 1,
    demand_by_fuel: bool = False,
    security_by_fuel: bool = False,
    conversions: Value = None,
    demand_steps: Value = None,
    max_import_share: Value = None,
    max_emissions: Value = None,
) -> Model:
    """Choose import capacity, imports and home supply, so that what is available covers the imports: rows "security".

    `availability` may be uncertain. With `demand_by_fuel`, each fuel has its own demand, and `conversions` may turn
    one into another. `demand_steps` gives the prices at which shares of demand fall away.
    """
    if conversions is not None and not demand_by_fuel:
        raise InputError("conversions turn one fuel into another. Set demand_by_fuel = true, or remove them.")
    m, routes = Model(), read_channels(channels)
    sources = None if domestic is None else read_domestic(domestic)
    plants = None if conversions is None else read_conversions(conversions)
    suppliers = [routes] if sources is None else [routes, sources]
    if demand_by_fuel or security_by_fuel:
        warn_of_near_fuels(suppliers if demand_by_fuel else [routes], plants)
    warn_of_percentage("discount_rate", discount_rate)
    fuel = fuels_of(suppliers, plants, "demand_by_fuel") if demand_by_fuel else None
    wanted = amounts(demand, {"year": None} if fuel is None else {"year": None, "fuel": fuel}, "demand")
    year = wanted.indexes["year"]
    require_rising(year, origin(demand, "demand"))

    each = [routes.index, year]
    capacity = m.add_variables(routes["existing"], routes["max_capacity"], coords=each, name="capacity")
    flow = m.add_variables(0, coords=each, name="flow")
    m.add_constraints(flow - capacity <= 0, name="max_flow")
    if len(year) > 1:
        m.add_constraints(capacity - earlier(capacity, "year") >= 0, name="capacity_stays", mask=~at_first(year))
    secured = fuels_of([routes], None, "security_by_fuel") if security_by_fuel else None
    available = share(m, availability, {"channel": routes.index}, "availability") * capacity
    m.add_constraints(_total(flow, routes, secured) <= _total(available, routes, secured), name="security")

    supplies = [(flow, routes)]
    if sources is not None:
        home = m.add_variables(0, sources["max_supply"], coords=[sources.index, year], name="home_supply")
        supplies.append((home, sources))
    cost = (routes["capacity_cost"] * capacity).sum("channel") + _summed(supplies, "price")
    served: Any = sum(_total(supply, table, fuel) for supply, table in supplies)
    if plants is not None and fuel is not None:
        converted = m.add_variables(0, plants["max_input"], coords=[plants.index, year], name="converted")
        yields = plants["efficiency"] * plants.incidence("to", fuel) - plants.incidence("from", fuel)
        served += (yields * converted).sum("conversion")
        cost += (plants["cost"] * converted).sum("conversion")
    if demand_steps is not None:
        steps = read_steps(demand_steps)
        forgone = _add_forgone(m, steps, wanted, fuel)
        served += forgone.sum("step")
        cost += (steps["price"] * forgone).sum([dim for dim in forgone.dims if dim != "year"])
    # Home supply that nobody needs would be a way round a cap on the import share.
    m.add_constraints(served, ">=" if max_import_share is None else "==", wanted, name="demand")

    _add_caps(m, supplies, year, max_import_share, max_emissions)
    m.add_objective((year_weights(year, years_per_period, discount_rate) * cost).sum())
    add_views(m, routes, sources, year)
    return m


def _total(amount: Any, table: Linked, fuel: "Labels | None") -> Any:
    """Summed over the table's rows, for each fuel if there are any."""
    return (amount if fuel is None else amount * table.incidence("fuel", fuel)).sum(table.index.name)


def _summed(supplies: list[tuple[Variable, Linked]], column: str) -> Any:
    return sum((table[column] * supply).sum(str(table.index.name)) for supply, table in supplies)


def _add_forgone(m: Model, steps: Linked, demand: xr.DataArray, fuel: "Labels | None") -> Variable:
    """A step that names no fuel is one of every fuel."""
    part = steps["share"]
    if fuel is None:
        steps.require(~steps.named("fuel"), "fuel", "Set demand_by_fuel = true, or leave it empty.")
    else:
        part = part * steps.incidence("fuel", fuel).where(steps.named("fuel"), 1)
    within = (part.cumsum("step") <= 1 + ROUNDING).all([dim for dim in part.dims if dim != "step"])
    steps.require(within, "share", "With it the steps add up to more than the whole demand.")
    return m.add_variables(0, (part * demand).transpose(..., "year"), name="forgone")


def _add_caps(
    m: Model, supplies: list[tuple[Variable, Linked]], year: Labels, import_share: Value, emissions: Value
) -> None:
    if import_share is not None:
        most = to_array(import_share, {"year": year}, "max_import_share")
        require_shares(most, "max_import_share", import_share)
        totals = [_total(supply, table, None) for supply, table in supplies]
        m.add_constraints(totals[0] - most * sum(totals) <= 0, name="import_share")
    if emissions is not None:
        if not any(np.any(table["emissions"]) for _, table in supplies):
            raise InputError("max_emissions is given, but nothing emits. Add a column emissions to the supplies.")
        cap = to_array(emissions, {"year": year}, "max_emissions")
        m.add_constraints(_summed(supplies, "emissions") <= cap, name="emissions")
