"""The `supply-security` model, after Babonneau and others (2011).

Imports come through channels of which only an uncertain share is available. Spare capacity in one channel can stand
in for another, so a year's security constraint sums over all channels. All decisions are first-stage.
"""

from typing import Any

import numpy as np
import xarray as xr
from linopy import Variable

from hedgewatt.energy.algebra import add_share, at_first, lagged
from hedgewatt.energy.inputs import ROUNDING, read_non_negative, require_rising, require_shares
from hedgewatt.energy.links import LinkedRecords
from hedgewatt.energy.plausibility import warn_of_percentage
from hedgewatt.energy.security import data
from hedgewatt.energy.security.views import add_views
from hedgewatt.errors import InputError
from hedgewatt.labels import Labels
from hedgewatt.model.model import Model
from hedgewatt.options import NonNegative, checked
from hedgewatt.tables.values import Value, origin, to_array

_Supplies = list[tuple[Variable, LinkedRecords]]
"""The imports and any home supply, each with its table."""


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
    """Build a model that chooses import capacity, imports and home supply when import channels may fail.

    All decisions are first-stage. The constraints "security" say that the available capacity covers each year's
    imports; name them in `hw.Chance` to hold them with a given probability.

    Args:
        channels: A table with the columns `channel`, `price` and `capacity_cost`, and optionally `existing` (0),
            `max_capacity` (no limit), `fuel` and `emissions` (0).
        demand: The yearly demand by `year`, and with `demand_by_fuel` by `fuel` too. It gives the years.
        domestic: Home supply: a table with the columns `source`, `price` and `max_supply`, and optionally `fuel` and
            `emissions`. By default there is none.
        availability: The share of capacity that can be used, by `channel`; may be uncertain.
        discount_rate: The yearly rate, as a share, by which costs are discounted to the first year.
        years_per_period: How many years each `year` stands for: one number, or by `year`.
        demand_by_fuel: Whether each fuel has its own demand. Every channel and source must then name its fuel.
        security_by_fuel: Whether each fuel has its own security constraint, so that none stands in for another.
        conversions: Plants that turn one fuel into another: a table with the columns `conversion`, `from`, `to` and
            `efficiency`, and optionally `cost` (0) and `max_input` (no limit). It needs `demand_by_fuel`.
        demand_steps: The prices at which shares of demand are given up: a table with the columns `share` and `price`,
            and optionally `fuel` (every fuel).
        max_import_share: The limit on imports as a share of all supply: one number, or by `year`.
        max_emissions: The limit on yearly emissions: one number, or by `year`.

    Returns:
        A model that minimises the discounted cost of capacity and supply.

    Example:
        >>> channels = pd.DataFrame({"channel": ["pipeline", "ship"], "price": [5, 8], "capacity_cost": 1})
        >>> m = hw.energy.supply_security(channels=channels, demand={2030: 100}, availability=0.8)
        >>> round(hw.solve(m, hw.Deterministic()).objective)  # 100 * 5 for imports, and 125 of capacity
        625
    """
    if conversions is not None and not demand_by_fuel:
        raise InputError("conversions turn one fuel into another. Set demand_by_fuel = true, or remove them.")
    m = Model()
    routes = data.read_channels(channels)
    sources = None if domestic is None else data.read_domestic(domestic)
    plants = None if conversions is None else data.read_conversions(conversions)
    suppliers = [routes] if sources is None else [routes, sources]
    if demand_by_fuel or security_by_fuel:
        data.warn_of_near_fuels(suppliers if demand_by_fuel else [routes], plants)
    warn_of_percentage("discount_rate", discount_rate)
    fuel = data.fuels_of(suppliers, plants, "demand_by_fuel") if demand_by_fuel else None
    load = read_non_negative(demand, {"year": None} if fuel is None else {"year": None, "fuel": fuel}, "demand")
    year = load.indexes["year"]
    require_rising(year, origin(demand, "demand"))

    each = [routes.index, year]
    capacity = m.add_variables(routes["existing"], routes["max_capacity"], coords=each, name="capacity")
    flow = m.add_variables(0, coords=each, name="flow")
    m.add_constraints(flow - capacity <= 0, name="max_flow")
    if len(year) > 1:
        m.add_constraints(capacity - lagged(capacity, "year") >= 0, name="capacity_stays", mask=~at_first(year))
    secured = data.fuels_of([routes], None, "security_by_fuel") if security_by_fuel else None
    available = add_share(m, availability, {"channel": routes.index}, "availability") * capacity
    m.add_constraints(_total(flow, routes, secured) <= _total(available, routes, secured), name="security")

    supplies = [(flow, routes)]
    if sources is not None:
        home = m.add_variables(0, sources["max_supply"], coords=[sources.index, year], name="home_supply")
        supplies.append((home, sources))
    cost = (routes["capacity_cost"] * capacity).sum("channel") + _weighted_total(supplies, "price")
    served: Any = sum(_total(supply, table, fuel) for supply, table in supplies)
    if plants is not None and fuel is not None:
        converted = m.add_variables(0, plants["max_input"], coords=[plants.index, year], name="converted")
        yields = plants["efficiency"] * plants.incidence("to", fuel) - plants.incidence("from", fuel)
        served += (yields * converted).sum("conversion")
        cost += (plants["cost"] * converted).sum("conversion")
    if demand_steps is not None:
        steps = data.read_steps(demand_steps)
        forgone = _add_forgone(m, steps, load, fuel)
        served += forgone.sum("step")
        cost += (steps["price"] * forgone).sum([dim for dim in forgone.dims if dim != "year"])
    # Home supply that nobody needs would be a way round a cap on the import share.
    m.add_constraints(served, ">=" if max_import_share is None else "==", load, name="demand")

    _add_caps(m, supplies, year, max_import_share, max_emissions)
    m.add_objective((data.year_weights(year, years_per_period, discount_rate) * cost).sum())
    add_views(m, routes, sources, year)
    return m


def _total(amount: Any, table: LinkedRecords, fuel: "Labels | None") -> Any:
    """Sum `amount` over the rows of the table: for each fuel if `fuel` is given, and otherwise in all."""
    return (amount if fuel is None else amount * table.incidence("fuel", fuel)).sum(table.index.name)


def _weighted_total(supplies: _Supplies, column: str) -> Any:
    """Sum all supplies, each weighted by this column of its table."""
    return sum((table[column] * supply).sum(str(table.index.name)) for supply, table in supplies)


def _add_forgone(m: Model, steps: LinkedRecords, demand: xr.DataArray, fuel: "Labels | None") -> Variable:
    """Add the demand that is given up in each price step. A step that names no fuel applies to every fuel."""
    part = steps["share"]
    if fuel is None:
        steps.require(~steps.named("fuel"), "fuel", "Set demand_by_fuel = true, or leave it empty.")
    else:
        part = part * steps.incidence("fuel", fuel).where(steps.named("fuel"), 1)
    within = (part.cumsum("step") <= 1 + ROUNDING).all([dim for dim in part.dims if dim != "step"])
    steps.require(within, "share", "With it the steps add up to more than the whole demand.")
    return m.add_variables(0, (part * demand).transpose(..., "year"), name="forgone")


def _add_caps(m: Model, supplies: _Supplies, year: Labels, import_share: Value, emissions: Value) -> None:
    if import_share is not None:
        most = to_array(import_share, {"year": year}, "max_import_share")
        require_shares(most, "max_import_share", import_share)
        totals = [_total(supply, table, None) for supply, table in supplies]
        m.add_constraints(totals[0] - most * sum(totals) <= 0, name="import_share")
    if emissions is not None:
        if not any(np.any(table["emissions"]) for _, table in supplies):
            raise InputError("max_emissions is given, but nothing emits. Add a column emissions to the supplies.")
        cap = to_array(emissions, {"year": year}, "max_emissions")
        m.add_constraints(_weighted_total(supplies, "emissions") <= cap, name="emissions")
