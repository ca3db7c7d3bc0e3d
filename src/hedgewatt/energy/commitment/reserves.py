"""Unit commitment with scheduled reserves and n-K security, after Gourtani (2014), section 3.2.

Commitment, output and reserves are the first stage. Once the wind is known, the recourse deploys reserves, and sheds
or spills what is still out of balance.
"""

from typing import Any

import pandas as pd
import xarray as xr
from linopy import LinearExpression, Variable

from hedgewatt.energy.algebra import add_input, at_first, at_last, lagged, parameters
from hedgewatt.energy.commitment.data import read_storage, read_units
from hedgewatt.energy.commitment.switching import add_on, add_switching
from hedgewatt.energy.commitment.views import add_views
from hedgewatt.energy.inputs import require_no_gaps
from hedgewatt.energy.plausibility import warn_of_cheap_shortage
from hedgewatt.errors import InputError, located
from hedgewatt.labels import Labels
from hedgewatt.model.model import Model
from hedgewatt.tables.values import Value, origin


def build(
    table: Value,
    load: Value,
    wind: Value,
    shed_cost: float,
    spill_cost: float,
    outages: int,
    security_cost: float | None,
    storage: Value,
) -> Model:
    m = Model()
    units = read_units(table)
    if outages > units.sizes["unit"]:
        raise InputError(f"outages is {outages}, but there are only {units.sizes['unit']} units. Lower it.")
    warn_of_cheap_shortage("shed_cost", shed_cost, units.energy_cost, "energy_cost")
    demand, wind = _demand_and_wind(m, load, 0 if wind is None else wind)
    hour = demand.indexes["hour"]
    observed = parameters(demand, wind)
    each = [units.indexes["unit"], hour]

    on = add_on(m, units, hour)
    output = m.add_variables(0, coords=each, name="output")
    reserve_up, reserve_down = (m.add_variables(0, coords=each, name=name) for name in ("reserve_up", "reserve_down"))
    up, down = (m.add_variables(0, coords=each, name=name, observes=observed) for name in ("up", "down"))
    shed = m.add_variables(0, coords=[hour], name="shed", observes=observed, shortfall="loss of load")
    spill = m.add_variables(0, coords=[hour], name="spill", observes=observed, shortfall="curtailment")

    m.add_constraints(output + reserve_up - units.max_output * on <= 0, name="max_output")
    m.add_constraints(output - reserve_down - units.min_output * on >= 0, name="min_output")
    m.add_constraints(reserve_up - units.max_reserve * on <= 0, name="max_reserve_up")
    m.add_constraints(reserve_down - units.max_reserve * on <= 0, name="max_reserve_down")
    m.add_constraints(up - reserve_up <= 0, name="deploy_up")
    m.add_constraints(down - reserve_down <= 0, name="deploy_down")
    _add_ramps(m, units, on, output, up, down)
    from_storage = 0 if storage is None else _add_storage(m, read_storage(storage), hour, observed)
    other_supply = shed + wind - demand + from_storage
    m.add_constraints((output + up - down).sum("unit") - spill + other_supply == 0, name="balance")

    cost = units.fixed_cost * on + units.energy_cost * output + units.reserve_cost * (reserve_up + reserve_down)
    cost = (cost + units.up_cost * up + units.down_cost * down).sum() + (shed_cost * shed + spill_cost * spill).sum()
    if (units.start_cost > 0).any() or (units.min_up > 1).any() or (units.min_down > 1).any():
        cost += (units.start_cost * add_switching(m, units, on)[0]).sum()
    if outages:
        cover = _add_firm_capacity(m, output + reserve_up, outages) + other_supply
        if security_cost is not None:
            shortfall = "exposure to outages"
            exposed = m.add_variables(0, coords=[hour], name="exposed", observes=observed, shortfall=shortfall)
            cover += exposed
            cost += security_cost * exposed.sum()
        m.add_constraints(cover >= 0, name="security")
    m.add_objective(cost)
    add_views(m, units, reserves=("reserve_up", "reserve_down"))
    return m


def _demand_and_wind(m: Model, load: Value, wind: Value) -> tuple[Any, Any]:
    """Add demand and wind. The hours are those of demand, or of wind where demand is one number."""
    if isinstance(load, int | float) and not isinstance(wind, int | float):
        wind = add_input(m, wind, {"hour": None}, "wind")
        _require_hourly(wind.indexes["hour"], "wind")
        return add_input(m, load, {"hour": wind.indexes["hour"]}, "demand"), wind
    demand = add_input(m, load, {"hour": None}, "demand")
    _require_hourly(demand.indexes["hour"], origin(load, "demand"))
    with located(f"wind, for the hours of {origin(load, 'demand')}"):
        return demand, add_input(m, wind, {"hour": demand.indexes["hour"]}, "wind")


def _require_hourly(hour: Labels, where: str) -> None:
    require_no_gaps(hour, where, pd.Timedelta(hours=1) if isinstance(hour, pd.DatetimeIndex) else 1)


def _add_ramps(m: Model, units: xr.Dataset, on: Variable, output: Variable, up: Variable, down: Variable) -> None:
    """Add the ramp limits of equations 3.2.16 and 3.2.17; in the first hour only where the output before it is known.

    As printed, each leaves `start_ramp` of room to a unit that is off at both ends. Taking that room back
    (Damci-Kurt and others 2016) cuts off no integer commitment, and many fractional ones.
    """
    first = at_first(on.indexes["hour"])
    rise = output + up - down - lagged(output, "hour") - lagged(up, "hour") + lagged(down, "hour")
    rise = rise - units.initial_output.fillna(0) * first
    was_on = lagged(on, "hour") + units.initial_on.fillna(0) * first
    limited = (units.ramp < units.max_output) | (units.start_ramp < units.max_output)
    applies = limited & (units.initial_output.notnull() | ~first)
    extra = units.start_ramp - units.ramp
    idle = (extra - units.min_output).clip(min=0)
    running = units.start_ramp - idle
    m.add_constraints(rise + extra * was_on - running * on <= idle, name="ramp_up", mask=applies)
    m.add_constraints(extra * on - running * was_on - rise <= idle, name="ramp_down", mask=applies)

    # Implied for integer commitments: no more than `start_ramp` in the hour of a start, or in the one before a stop.
    slow = units.start_ramp < units.max_output
    headroom = (units.max_output - units.start_ramp).clip(min=0)
    if slow.any():
        ceiling = m.add_variables(0, coords=on.coords, name="ceiling", auxiliary=True, mask=slow)
        m.add_constraints(output + up - down - ceiling <= 0, name="ceiling", mask=slow)
        after_start = ceiling - units.start_ramp * on - headroom * was_on
        before_stop = lagged(ceiling, "hour") - units.start_ramp * was_on - headroom * on
        m.add_constraints(after_start <= 0, name="after_start", mask=slow & applies)
        m.add_constraints(before_stop <= 0, name="before_stop", mask=slow & ~first)


def _add_firm_capacity(m: Model, offered: LinearExpression, outages: int) -> Variable:
    """Add the firm capacity: what is left of `offered` in each hour once its `outages` largest terms are lost.

    The K largest terms add up to the minimum over t of K t + sum max(term - t, 0) (Ogryczak and Tamir 2003). That
    takes one set of first-stage constraints, where equation 3.2.15 has a constraint per unit in every scenario.
    """
    unit, hour = offered.indexes["unit"], offered.indexes["hour"]
    threshold = m.add_variables(0, coords=[hour], name="outage_threshold", auxiliary=True)
    firm = m.add_variables(coords=[hour], name="firm", auxiliary=True)
    above = offered - threshold
    lost = outages * threshold
    if outages > 1:
        excess = m.add_variables(0, coords=[unit, hour], name="outage_excess", auxiliary=True)
        above -= excess
        lost += excess.sum("unit")
    m.add_constraints(above <= 0, name="largest_units")
    m.add_constraints(firm - offered.sum("unit") + lost <= 0, name="firm")
    return firm


def _add_storage(m: Model, stores: xr.Dataset, hour: Labels, observed: list[Variable]) -> LinearExpression:
    """Add storage, which is operated once the wind is known. Returns its net supply in each hour."""
    each = [stores.indexes["storage"], hour]
    stored = m.add_variables(stores.final * at_last(hour), stores.max_energy, each, "stored", observes=observed)
    charge = m.add_variables(0, coords=each, name="charge", observes=observed)
    discharge = m.add_variables(0, coords=each, name="discharge", observes=observed)
    m.add_constraints(charge + discharge <= stores.max_power, name="storage_power")
    change = stored - lagged(stored, "hour") - stores.efficiency * charge + discharge
    m.add_constraints(change == stores.initial * at_first(hour), name="storage_level")
    return (discharge - charge).sum("storage")
