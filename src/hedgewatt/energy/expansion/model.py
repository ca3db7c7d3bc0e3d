"""The `capacity-expansion` model, after Birge and Louveaux (2011), section 1.3, and Borges,
Sagastizábal, Solodov and Tomasgard (2022).

Every year's builds are decided today. Each year has a few modes of operation, which are dispatched once demand,
availability and energy costs are known.
"""

import xarray as xr

from hedgewatt.energy.expansion.data import read_modes, read_technologies, require_years, warn_of_futile_builds
from hedgewatt.energy.expansion.views import add_views
from hedgewatt.energy.inputs import amounts
from hedgewatt.energy.parts import mean_of, parameters, quantity, share
from hedgewatt.energy.slips import warn_of_cheap_shortage, warn_of_percentage
from hedgewatt.model.model import Model
from hedgewatt.options import NonNegative, checked
from hedgewatt.tables.values import Value, origin


@checked
def capacity_expansion(
    *,
    technologies: Value,
    modes: Value,
    demand: Value,
    shortage_cost: NonNegative,
    availability: Value = 1,
    energy_cost: Value = None,
    existing: Value = 0,
    discount_rate: NonNegative = 0,
    max_build: Value = None,
    max_build_share: NonNegative | None = None,
    emission_cap: Value = None,
    salvage: bool = False,
) -> Model:
    """Order capacity for the years of `demand`. It, `availability` and `energy_cost` may be uncertain.

    A year's builds together are at most `max_build`, and at most `max_build_share` of that year's capacity.
    `emission_cap` limits each year's emissions. With `salvage`, the life left in a plant after the last year is
    credited in proportion to its building cost.
    """
    m, table = Model(), read_technologies(technologies, energy_cost, emission_cap)
    hours = read_modes(modes)
    technology, mode = table.index, hours.get_index("mode")
    load = quantity(m, demand, {"year": None, "mode": mode}, "demand")
    year = load.indexes["year"]
    require_years(year, origin(demand, "demand"))
    available = share(m, availability, {"year": year, "mode": mode, "technology": technology}, "availability")
    each = {"year": year, "technology": technology}
    price = quantity(m, table["energy_cost"] if energy_cost is None else energy_cost, each, "energy_cost")
    seen = parameters(load, available, price)

    build = m.add_variables(0, coords=[year, technology], name="build")
    capacity = m.add_variables(0, coords=[year, technology], name="capacity")
    output = m.add_variables(0, coords=[year, mode, technology], name="output", observes=seen)
    unserved = m.add_variables(0, coords=[year, mode], name="unserved", observes=seen, shortfall="unserved demand")

    when = xr.DataArray(year.to_numpy(dtype=float), coords=[year])
    age = when - when.rename(year="ordered") - table["build_time"]
    running = ((age >= 0) & (age < table["lifetime"])).astype(float)
    added = (build.to_linexpr().rename(year="ordered") * running).sum("ordered")
    inherited = amounts(existing, each, "existing")
    m.add_constraints(capacity - added == inherited, name="installed")
    m.add_constraints(output - available * capacity <= 0, name="available")
    m.add_constraints(output.sum("technology") + unserved - load == 0, name="balance")
    ordered = build.sum("technology")
    if max_build is not None:
        m.add_constraints(ordered <= amounts(max_build, {"year": year}, "max_build"), name="max_build")
    if max_build_share is not None:
        m.add_constraints(ordered - max_build_share * capacity.sum("technology") <= 0, name="max_build_share")
    if emission_cap is not None:
        emitted = (hours * table["emissions"] * output).sum(["mode", "technology"])
        m.add_constraints(emitted <= amounts(emission_cap, {"year": year}, "emission_cap"), name="emission_cap")

    discount = (1 + discount_rate) ** -(when - float(year[0]))
    outlay = discount * table["build_cost"]
    if salvage:
        end = float(year[-1]) + (float(year[-1] - year[-2]) if len(year) > 1 else 1)
        left = (1 - (end - when - table["build_time"]) / table["lifetime"]).clip(0, 1)
        outlay = outlay - left * table["build_cost"] / (1 + discount_rate) ** (end - float(year[0]))
    owning = (outlay * build).sum() + (discount * table["fixed_cost"] * capacity).sum()
    operating = (discount * hours * output * price).sum() + (discount * hours * shortage_cost * unserved).sum()
    m.add_objective(operating + owning)
    warn_of_percentage("discount_rate", discount_rate)
    warn_of_percentage("max_build_share", max_build_share)
    warn_of_cheap_shortage("shortage_cost", shortage_cost, mean_of(m, price), "energy_cost")
    warn_of_futile_builds(table, running, inherited, max_build_share)
    add_views(m, table, hours, outlay)
    return m
