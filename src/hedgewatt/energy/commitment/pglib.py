"""The model of pglib-uc, in a tight form (Knueven, Ostrowski and Watson 2020).

Commitment is the first stage, and dispatch is the recourse once the renewables' availability is known. Output limits in
the hours of starting and stopping follow Gentile, Morales-España and Ramos (2017), ramps Damci-Kurt and
others (2016), and start-up costs the matching of stops to starts in a second paper of 2020 by Knueven,
Ostrowski and Watson.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression, Variable

from hedgewatt.energy.algebra import add_input, at_first, lagged, parameters
from hedgewatt.energy.commitment.pglib_data import renewable_limits, thermal_units
from hedgewatt.energy.commitment.switching import add_on, add_switching
from hedgewatt.energy.commitment.views import add_views
from hedgewatt.energy.plausibility import warn_of_cheap_shortage
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.formats.pglib import System
from hedgewatt.labels import Labels
from hedgewatt.model.model import Model
from hedgewatt.tables.values import Value


def build(
    system: System,
    hours: int | None,
    load: Value,
    wind: Value,
    shed_cost: float | None,
    spill_cost: float,
    reserve_shortfall_cost: float | None,
) -> Model:
    if hours is not None and hours > system.time_periods:
        raise InputError(f"hours is {hours}, but the system has only {system.time_periods}. Lower it.")
    hour = pd.RangeIndex(1, (hours or system.time_periods) + 1, name="hour")
    m = Model()
    units = thermal_units(system, hour)
    lower, upper = renewable_limits(system, hour)
    demand = add_input(m, system.demand[: len(hour)] if load is None else load, {"hour": hour}, "demand")
    if wind is not None:
        if not system.renewable_generators:
            raise InputError("wind is given, but the system has no renewable_generators for it to replace.")
        wind = add_input(m, wind, {"hour": hour, "renewable": upper.indexes["renewable"]}, "wind", partial="renewable")
    observed = parameters(demand, wind)
    if observed and shed_cost is None:
        raise InputError("With uncertain wind or demand, load may have to be shed. Add the key shed_cost.")

    on = add_on(m, units, hour)
    start, stop = add_switching(m, units, on)
    output, reserve, running_cost = _add_dispatch(m, units, on, start, stop, observed)
    cost = running_cost + _start_costs(m, units, start, stop)
    supply, spinning = output.sum("unit"), reserve.sum("unit")

    def add_slack(name: str, shortfall: str, price: float) -> Variable:
        nonlocal cost
        slack = m.add_variables(0, coords=[hour], name=name, observes=observed, shortfall=shortfall)
        cost += price * slack.sum()
        return slack

    if system.renewable_generators:
        renewable, spilled = _add_renewables(m, lower, upper, wind, observed)
        supply += renewable
        cost += spill_cost * spilled
    if shed_cost is not None:
        supply += add_slack("shed", "loss of load", shed_cost)
        warn_of_cheap_shortage("shed_cost", shed_cost, units.least_mean_cost, "unit's cost of energy")
        if isinstance(demand, Variable):  # demand may fall below what committed units must produce
            supply -= add_slack("surplus", "surplus output", shed_cost)
    reserve_price = shed_cost if reserve_shortfall_cost is None else reserve_shortfall_cost
    if reserve_price is not None:
        spinning += add_slack("reserve_shortfall", "reserve shortfall", reserve_price)
    m.add_constraints(supply - demand == 0, name="balance")
    m.add_constraints(spinning >= xr.DataArray(system.reserves[: len(hour)], coords=[hour]), name="reserve")
    m.add_objective(cost)
    add_views(m, units, reserves=("reserve",))
    return m


def _add_dispatch(
    m: Model, units: xr.Dataset, on: Variable, start: Variable, stop: Variable, observed: list[Variable]
) -> tuple[Variable, Variable, LinearExpression]:
    """Add output, spinning reserve and the running cost. Ramps and limits are on the output above the minimum."""
    unit, hour = on.indexes["unit"], on.indexes["hour"]
    output = m.add_variables(0, coords=[unit, hour], name="output", observes=observed)
    reserve = m.add_variables(0, coords=[unit, hour], name="reserve", observes=observed)
    segment = m.add_variables(0, units.width, [unit, units.indexes["segment"], hour], "segment", observes=observed)
    above = output - units.min_output * on
    m.add_constraints(above - segment.sum("segment") == 0, name="segments")

    def add_limit(name: str, used: Any, size: xr.DataArray, starting: xr.DataArray, stopping: xr.DataArray) -> None:
        """Limit `used` to `size`, to `starting` in the hour of a start, and to `stopping` in the hour before a stop.

        A unit that can do both in one hour needs two constraints, so that the two reductions are not added up.
        """
        beyond = used - size * on
        stops_next = lagged(stop, "hour", -1)
        short_runs = units.min_up <= 1
        reduction = _excess(size, stopping).where(~short_runs, _excess(starting, stopping))
        m.add_constraints(beyond + _excess(size, starting) * start + reduction * stops_next <= 0, name=name)
        if short_runs.any():
            cuts = _excess(stopping, starting) * start + _excess(size, stopping) * stops_next
            m.add_constraints(beyond + cuts <= 0, name=f"{name}_before_stop", mask=short_runs & (size > stopping))

    span = units.max_output - units.min_output
    starting, stopping = np.minimum(units.start_room, units.ramp_up), np.minimum(units.stop_room, units.ramp_down)
    add_limit("max_output", above + reserve, span, starting, units.stop_room)
    within = [(limit - units.below).clip(0, units.width) for limit in (starting, stopping)]
    add_limit("max_segment", segment, units.width, *within)

    first = at_first(hour)
    was_on = lagged(on, "hour") + units.initial_on * first
    before = lagged(output, "hour") + units.initial_output * first - units.min_output * was_on
    rise = above + reserve - before - units.ramp_up * on + _excess(units.ramp_up, starting) * start
    fall = before - above - units.ramp_down * was_on + _excess(units.ramp_down, stopping) * stop
    m.add_constraints(rise <= 0, name="ramp_up", mask=(units.ramp_up < span) | first)
    m.add_constraints(fall <= 0, name="ramp_down", mask=(units.ramp_down < span) | first)
    return output, reserve, (units.fixed_cost * on).sum() + (units.slope * segment).sum()


def _excess(one: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """The positive part of `one - other`, rounded because sums of the file's decimals leave residues of 1e-17."""
    return (one - other).clip(min=0).round(10)


def _start_costs(m: Model, units: xr.Dataset, start: Variable, stop: Variable) -> LinearExpression:
    """The cost of all starts. Each is charged as a cold start, less a saving where it is matched to a recent stop."""
    cost = (units.cold_cost * start).sum()
    position = xr.DataArray(np.arange(units.sizes["hour"]), [units.hour])
    matched: list[LinearExpression | Variable] = []
    off = units.hours_off
    possible = (units.saving > 0) & (off >= units.min_down) & (off <= position)
    if possible.any():
        warm = m.add_variables(0, 1 * possible, name="warm_start", mask=possible, auxiliary=True)
        stops = lagged(warm, "hour", -off).sum("hours_off") - stop
        m.add_constraints(stops <= 0, name="warm_stop", mask=possible.any(["hour", "hours_off"]))
        cost -= (units.saving * warm).sum()
        matched.append(warm.sum("hours_off"))
    if (units.first_saving > 0).any():  # for a unit that stopped before the first hour
        first = m.add_variables(0, 1 * (units.first_saving > 0), name="first_warm_start", auxiliary=True)
        m.add_constraints(first.sum("hour") <= 1, name="first_warm_start")
        cost -= (units.first_saving * first).sum()
        matched.append(first)
    if matched:
        m.add_constraints(sum(matched, -start) <= 0, name="warm_start")
    return cost  # type: ignore[no-any-return]


def _add_renewables(
    m: Model, lower: xr.DataArray, upper: xr.DataArray, wind: Any, observed: list[Variable]
) -> tuple[LinearExpression, LinearExpression | float]:
    """Add the renewables. Returns their total output in each hour, and the total spill of those that `wind` covers."""
    given: Labels = upper.indexes["renewable"][:0] if wind is None else wind.indexes["renewable"]
    covered = upper.renewable.isin(list(given))
    if (must_take := covered & (lower > 0).any("hour")).any():
        warn(f"wind replaces both limits of {listing(must_take.renewable[must_take].values)}: their minimum is now 0.")
    lower, upper = lower.where(~covered, 0), upper.where(~covered, np.inf)
    used = m.add_variables(lower, upper, name="renewable_output", observes=observed)
    if wind is None:
        return used.sum("renewable"), 0
    coords = [upper.indexes["hour"], given]
    spill = m.add_variables(0, coords=coords, name="spill", observes=observed, shortfall="curtailment")
    m.add_constraints(used.sel(renewable=given) + spill - wind == 0, name="availability")
    return used.sum("renewable"), spill.sum()
