"""The indicators and charts of the `market-clearing` and `strategic-bidding` models."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.energy.bidding.data import Market
from hedgewatt.labels import key
from hedgewatt.model.model import Model
from hedgewatt.model.views import expectation

_TOLERANCE = 1e-7
"""The share of demand that is within the solver's tolerance."""

_Bids = Callable[[Any], tuple[xr.DataArray, xr.DataArray]]


def add_clearing_views(m: Model, market: Market, prices: Callable[[Any], xr.DataArray], bids: _Bids) -> None:
    """Add the views of any cleared market. `bids(plan)` gives the price and quantity of every unit in every period."""
    peak = int(market.demand_cases.mean("case").sum("zone").values.argmax())

    def consumer_cost(plan: Any) -> float:
        return _total(plan, market, prices(plan) * _served(plan, market))

    def stacks(plan: Any) -> xr.DataArray:
        price, quantity = (side.isel(period=peak) for side in bids(plan))
        return _stacks({"as bid": (price, quantity), "at cost": (market.units["cost"], market.units["capacity"])})

    m.add_indicator("consumer_cost", consumer_cost)
    m.add_indicator("mean_price", lambda plan: consumer_cost(plan) / _total(plan, market, _served(plan, market)))
    m.add_chart("Zonal prices", lambda plan: expectation(plan, prices(plan)).transpose("zone", "period"), unit="price")
    m.add_chart(f"Bid stack in period {key(market.period[peak])}", stacks, "steps", "price")
    if market.network.capacity.size:
        m.add_chart("Flows", lambda plan: expectation(plan, plan["flow"]).transpose("line", "period"), unit="power")


def add_leader_views(m: Model, market: Market, owned: xr.DataArray) -> None:
    """Add the views of the leader's profit and market power, and those of the cleared market."""
    fleet = market.units

    def bids(plan: Any) -> tuple[xr.DataArray, xr.DataArray]:
        price, quantity = (plan[name].reindex(unit=fleet.index) for name in ("bid_price", "bid_quantity"))
        return price.fillna(fleet["cost"]), quantity.fillna(fleet["capacity"])

    def profit(plan: Any) -> float:
        margin = (market.unit_zones * plan["price"]).sum("zone") - fleet["cost"]
        return _total(plan, market, margin * owned * plan["dispatch"])

    def share(plan: Any) -> float:
        return _total(plan, market, owned * plan["dispatch"]) / _total(plan, market, _demand(plan, market))

    def markup(plan: Any) -> float:
        served = _served(plan, market)
        paid, competitive = (_total(plan, market, plan[name] * served) for name in ("price", "competitive_price"))
        if competitive:
            return (paid - competitive) / abs(competitive)
        return np.inf if paid > 0 else 0.0

    def pivotal_hours(plan: Any) -> float:
        demand = _demand(plan, market).transpose(..., "zone")
        rivals = (~owned * fleet["capacity"] * market.unit_zones).sum("unit").values
        undersupplied = market.network.undersupplied((1 - _TOLERANCE) * demand.values.reshape(-1, len(rivals)), rivals)
        return _total(plan, market, demand.copy(data=undersupplied.reshape(demand.shape)).any("zone"))

    def capacity_use(plan: Any) -> xr.DataArray:
        sold, offered = expectation(plan, owned * plan["dispatch"]).sum("unit"), plan["bid_quantity"].sum("unit")
        parts = [sold, offered - sold, float(fleet["capacity"][owned].sum()) - offered]
        return xr.concat(parts, pd.Index(["sold", "offered, not sold", "withheld"], name="use")).clip(min=0)

    m.add_indicator("profit", profit)
    m.add_indicator("market_share", share)
    m.add_indicator("markup", markup)
    m.add_indicator("pivotal_hours", pivotal_hours)
    add_clearing_views(m, market, lambda plan: plan["price"], bids)
    m.add_chart("The leader's capacity", capacity_use, "stack", "power")


def _total(plan: Any, market: Market, hourly: xr.DataArray) -> float:
    """The expected total of an hourly amount over all periods."""
    return float(expectation(plan, market.hours * hourly).sum())


def _served(plan: Any, market: Market) -> xr.DataArray:
    """The load that is served in each zone: its dispatch plus its net imports."""
    served: xr.DataArray = (market.unit_zones * plan["dispatch"]).sum("unit")
    return served + (market.network.incidence * plan["flow"]).sum("line") if "flow" in plan else served


def _demand(plan: Any, market: Market) -> xr.DataArray:
    served = _served(plan, market)
    return served + plan["unserved"] if "unserved" in plan else served


def _stacks(offers: dict[str, tuple[xr.DataArray, xr.DataArray]]) -> xr.DataArray:
    """The price at which each stack reaches a quantity, over all zones; NaN beyond its end."""
    curves = []
    for price, quantity in offers.values():
        order = np.argsort(price.values)
        order = order[quantity.values[order] > 0]
        curves.append((np.cumsum(quantity.values[order]).round(9), np.append(price.values[order], np.nan)))
    ends = np.unique(np.concatenate([[0.0], *(reach for reach, _ in curves)]))
    values = [prices[np.searchsorted(reach, ends)] for reach, prices in curves]
    return xr.DataArray(values, coords=[pd.Index(list(offers), name="stack"), pd.Index(ends, name="quantity")])
