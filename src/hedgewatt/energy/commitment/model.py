"""The `unit-commitment` model: its keys, and which of its two forms they describe."""

from pathlib import Path

from hedgewatt.energy.commitment import reserves
from hedgewatt.energy.commitment import system as pglib
from hedgewatt.errors import InputError, listing
from hedgewatt.formats.pglib import read_system
from hedgewatt.model.model import Model
from hedgewatt.options import Count, NonNegative, Number, Whole, checked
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
    outages: Whole = 0,
    security_cost: NonNegative | None = None,
    storage: Value = None,
    hours: Count | None = None,
    reserve_shortfall_cost: NonNegative | None = None,
) -> Model:
    """Commit thermal units today, and balance the system once the wind is known.

    Give either a table of `units` with `demand` and `shed_cost`, or a pglib-uc file as `system`. `wind`
    and `demand` may be uncertain. Only the first form takes `outages`, `security_cost` and `storage`, and
    only the second `hours` and `reserve_shortfall_cost`.
    """
    if (units is None) == (system is None):
        raise InputError("Give either units, a table, or system, a pglib-uc file.")
    if shed_cost is not None and shed_cost + spill_cost < 0:
        raise InputError("spill_cost is below minus shed_cost, so shedding and spilling at once would pay. Raise it.")
    if system is not None:
        _refuse_with("system", outages=outages or None, security_cost=security_cost, storage=storage)
        return pglib.build(
            read_system(Path(system)), hours, demand, wind, shed_cost, spill_cost, reserve_shortfall_cost
        )
    _refuse_with("units", hours=hours, reserve_shortfall_cost=reserve_shortfall_cost)
    if demand is None or shed_cost is None:
        raise InputError(f"With units, add the missing key {'demand' if demand is None else 'shed_cost'}.")
    return reserves.build(units, demand, wind, shed_cost, spill_cost, outages, security_cost, storage)


def _refuse_with(form: str, **keys: object) -> None:
    if given := [key for key, value in keys.items() if value is not None]:
        raise InputError(f"{listing(given)} cannot be used together with {form}. Remove one of them.")
