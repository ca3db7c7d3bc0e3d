"""The `unit-commitment` model: its keys, and which of its two forms they describe."""

from pathlib import Path

from hedgewatt.energy.commitment import pglib, reserves
from hedgewatt.errors import InputError, listing
from hedgewatt.formats.pglib import read_system
from hedgewatt.model.model import Model
from hedgewatt.options import Count, NonNegative, NonNegativeInt, Number, checked
from hedgewatt.tables.values import Value


@checked
def unit_commitment(
    *,
    units: Value = None,
    system: str | Path | None = None,
    demand: Value = None,
    wind: Value = None,
    shed_cost: NonNegative | None = None,
    spill_cost: Number = 0,
    outages: NonNegativeInt = 0,
    security_cost: NonNegative | None = None,
    storage: Value = None,
    hours: Count | None = None,
    reserve_shortfall_cost: NonNegative | None = None,
) -> Model:
    """Build a two-stage model that commits thermal units, and balances the system once wind and demand are known.

    Give either `units`, for a model with scheduled reserves and n-K security, or `system`, for the model of pglib-uc.
    A step is one hour.

    Args:
        units: A table with the columns `unit`, `fixed_cost`, `energy_cost`, `reserve_cost`, `up_cost`, `down_cost`,
            `min_output`, `max_output` and `max_reserve`, and optionally `ramp`, `start_ramp`, `start_cost`, `min_up`,
            `min_down`, `must_run`, `initial_on`, `initial_hours` and `initial_output`.
        system: The path of a pglib-uc JSON file.
        demand: Power by `hour`; may be uncertain. It is required with `units`, and replaces the demand of a `system`.
        wind: The available power by `hour`, and with `system` by `renewable` too; may be uncertain. By default there
            is none, or that of the file.
        shed_cost: The cost of a unit of energy not served. It is required with `units`, or if anything is uncertain.
        spill_cost: The cost of a unit of wind energy not used.
        outages: With `units`: how many of the largest units the schedule must be able to lose.
        security_cost: With `units`: the cost of a unit of demand that such a loss leaves exposed. By default only
            shedding makes up for it.
        storage: With `units`: a table with the columns `storage`, `max_power` and `max_energy`, and optionally
            `efficiency` (1), `initial` (0) and `final` (as `initial`).
        hours: With `system`: use only this many of its first hours. By default all are used.
        reserve_shortfall_cost: With `system`: the cost of a unit of spinning reserve not held; by default `shed_cost`.

    Returns:
        A model that minimises the cost of commitment, energy, reserves and shedding.

    Example:
        >>> costs = {"fixed_cost": 100, "energy_cost": 20, "reserve_cost": 1, "up_cost": 25, "down_cost": 0}
        >>> units = pd.DataFrame([{"unit": "gas", "min_output": 10, "max_output": 80, "max_reserve": 30, **costs}])
        >>> m = hw.energy.unit_commitment(units=units, demand=[50, 70], wind=[10, 20], shed_cost=500)
        >>> round(hw.solve(m, hw.Deterministic()).objective)  # 2 * 100 for being on, and 90 * 20 for energy
        2000
    """
    if (units is None) == (system is None):
        raise InputError("Give either units, a table, or system, a pglib-uc file.")
    if shed_cost is not None and shed_cost + spill_cost < 0:
        raise InputError("spill_cost is below minus shed_cost, so shedding and spilling at once would pay. Raise it.")
    if system is not None:
        _refuse_with("system", outages=outages or None, security_cost=security_cost, storage=storage)
        data = read_system(Path(system))
        return pglib.build(data, hours, demand, wind, shed_cost, spill_cost, reserve_shortfall_cost)
    _refuse_with("units", hours=hours, reserve_shortfall_cost=reserve_shortfall_cost)
    if demand is None or shed_cost is None:
        raise InputError(f"With units, add the missing key {'demand' if demand is None else 'shed_cost'}.")
    return reserves.build(units, demand, wind, shed_cost, spill_cost, outages, security_cost, storage)


def _refuse_with(form: str, **keys: object) -> None:
    if given := [key for key, value in keys.items() if value is not None]:
        raise InputError(f"{listing(given)} cannot be used together with {form}. Remove one of them.")
