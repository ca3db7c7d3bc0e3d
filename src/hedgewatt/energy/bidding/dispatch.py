"""The operator's dispatch problem, and a check that the demand can be served at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from linopy import LinearExpression, Variable

from hedgewatt.energy.bidding.data import Market
from hedgewatt.errors import InputError, listing
from hedgewatt.labels import Labels, key, keys
from hedgewatt.model.model import Model


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The variables of one market clearing, and the names of its constraints, the zonal balance first."""

    output: Variable
    variables: list[Variable]
    constraints: list[str]
    shortage_cost: LinearExpression | float
    """The cost of unserved load in one hour of each period."""


def refuse_unserved(market: Market, offers: xr.DataArray, remedy: str) -> None:
    """Refuse the first demand that these offers, by unit and perhaps by period, cannot meet."""
    demand = market.demand_cases
    supply = (offers * market.unit_zones).sum("unit").broadcast_like(demand).transpose(*demand.dims).values
    flat = (-1, len(market.zone))
    short = market.network.undersupplied(demand.values.reshape(flat), supply.reshape(flat)).reshape(demand.shape)
    if not short.any():
        return
    case, period = np.argwhere(short.any(axis=2))[0]
    zones = short[case, period]
    lines = np.abs(market.network.incidence.values @ zones) @ market.network.capacity.values
    limit = f"units there offer {supply[case, period, zones].sum():.6g}"
    if not zones.all():
        limit += f" and lines can bring {lines:.6g}" if lines else " and no line leads to any other supply"
    raise InputError(
        f"The demand of {demand.values[case, period, zones].sum():.6g} in zone {listing(keys(market.zone[zones]))} "
        f"cannot be served in period {key(market.period[period])}{demand.case.values[case]}: {limit}. "
        f"Add units or lines, or {remedy}."
    )


def add_dispatch(
    m: Model, market: Market, max_output: xr.DataArray, shortage_cost: float | None, prefix: str = "", weight: Any = 1
) -> Dispatch:
    """Add output up to `max_output`, flows that obey the network, and each zone's balance, scaled by `weight`.

    The names of the variables and constraints begin with `prefix`.
    """
    network = market.network

    def add(name: str, lower: Any, upper: Any, across: Labels, **options: Any) -> Variable:
        coords = [market.period, across]
        variables.append(m.add_variables(lower, upper, coords, prefix + name, observes=market.observed, **options))
        return variables[-1]

    variables: list[Variable] = []
    cost: LinearExpression | float = 0.0
    constraints = [f"{prefix}balance"]
    output = add("dispatch", 0, max_output, market.units.index)
    supply = (market.unit_zones * output).sum("unit")
    connected = market.unit_zones.any("unit")
    if network.capacity.size:
        flow = add("flow", -network.capacity, network.capacity, network.capacity.get_index("line"))
        supply += (network.incidence * flow).sum("line")
        connected = connected | network.incidence.any("line")
        if not network.radial:
            constraints.append(m.add_constraints((network.loops * flow).sum("line") == 0, name=f"{prefix}loop").name)
    if shortage_cost is not None:
        unserved = add("unserved", 0, np.inf, market.zone, shortfall=False if prefix else "unserved load")
        supply += unserved
        cost = shortage_cost * unserved.sum("zone")
    elif not connected.all():
        zone = key(market.zone[int(np.argmin(connected.values))])
        raise InputError(f"Zone {zone} has no unit and no line, so no path to any supply. Connect it, or remove it.")
    m.add_constraints(weight * (supply - market.demand) == 0, name=constraints[0])
    return Dispatch(output, variables, constraints, cost)
