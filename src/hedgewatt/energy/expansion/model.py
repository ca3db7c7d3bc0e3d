"""The `capacity-expansion` model, after Birge and Louveaux (2011), section 1.3, and Borges,
Sagastizábal, Solodov and Tomasgard (2022).

The builds of all years are first-stage decisions. Each year has a few modes of operation, whose dispatch is the
recourse once demand, availability and energy costs are known.
"""

from typing import Any

import xarray as xr

from hedgewatt.energy.algebra import add_input, add_share, mean_of, parameters
from hedgewatt.energy.expansion.data import read_modes, read_technologies, require_years, warn_of_futile_builds
from hedgewatt.energy.inputs import read_non_negative
from hedgewatt.energy.plausibility import warn_of_cheap_shortage, warn_of_percentage
from hedgewatt.model.model import Model
from hedgewatt.model.views import expectation
from hedgewatt.options import NonNegative, checked
from hedgewatt.tables.records import Records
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
    """Build a two-stage model that chooses what generating capacity to order in each year.

    The first stage is `build` and `capacity`. The recourse is `output` and `unserved`.

    Args:
        technologies: A table with the columns `technology`, `build_cost`, `lifetime` and `energy_cost`, and optionally
            `fixed_cost`, `build_time` and `emissions` (all 0 by default). Times are in years.
        modes: The parts of a year, such as windy and calm: a table with the columns `mode` and `hours`.
        demand: Power by `year` and `mode`; may be uncertain. It gives the years, which must be rising numbers.
        shortage_cost: The cost of a unit of energy not served.
        availability: The share of capacity that can run, by `year`, `mode` and `technology`; may be uncertain.
        energy_cost: The cost of energy by `year` and `technology`, in place of the column; may be uncertain.
        existing: The capacity that is there without building, by `year` and `technology`.
        discount_rate: The yearly rate, as a share, by which costs are discounted to the first year.
        max_build: The limit on a year's total builds: one number, or by `year`. By default there is none.
        max_build_share: The same limit as a share of that year's capacity.
        emission_cap: The limit on each year's emissions in every outcome. It needs the column `emissions`.
        salvage: Whether to credit the life left in a plant after the last year, in proportion to its building cost.

    Returns:
        A model that minimises the discounted cost of investment, operation and shortage.

    Example:
        >>> gas = pd.DataFrame([{"technology": "gas", "build_cost": 10, "energy_cost": 0.5, "lifetime": 20}])
        >>> modes = pd.DataFrame({"mode": ["day"], "hours": [10]})
        >>> demand = pd.DataFrame({"year": [2030, 2031], "value": [4, 6]})
        >>> m = hw.energy.capacity_expansion(technologies=gas, modes=modes, demand=demand, shortage_cost=5)
        >>> round(hw.solve(m, hw.Deterministic()).objective)  # 6 * 10 to build, and 100 * 0.5 to run
        110
    """
    m = Model()
    table = read_technologies(technologies, energy_cost, emission_cap)
    hours = read_modes(modes)
    technology, mode = table.index, hours.get_index("mode")
    load = add_input(m, demand, {"year": None, "mode": mode}, "demand")
    year = load.indexes["year"]
    require_years(year, origin(demand, "demand"))
    available = add_share(m, availability, {"year": year, "mode": mode, "technology": technology}, "availability")
    each = {"year": year, "technology": technology}
    price = add_input(m, table["energy_cost"] if energy_cost is None else energy_cost, each, "energy_cost")
    observed = parameters(load, available, price)

    build = m.add_variables(0, coords=[year, technology], name="build")
    capacity = m.add_variables(0, coords=[year, technology], name="capacity")
    output = m.add_variables(0, coords=[year, mode, technology], name="output", observes=observed)
    unserved = m.add_variables(0, coords=[year, mode], name="unserved", observes=observed, shortfall="unserved demand")

    calendar = xr.DataArray(year.to_numpy(dtype=float), coords=[year])
    age = calendar - calendar.rename(year="ordered") - table["build_time"]
    running = ((age >= 0) & (age < table["lifetime"])).astype(float)
    added = (build.to_linexpr().rename(year="ordered") * running).sum("ordered")
    existing_capacity = read_non_negative(existing, each, "existing")
    m.add_constraints(capacity - added == existing_capacity, name="installed")
    m.add_constraints(output - available * capacity <= 0, name="available")
    m.add_constraints(output.sum("technology") + unserved - load == 0, name="balance")
    ordered = build.sum("technology")
    if max_build is not None:
        m.add_constraints(ordered <= read_non_negative(max_build, {"year": year}, "max_build"), name="max_build")
    if max_build_share is not None:
        m.add_constraints(ordered - max_build_share * capacity.sum("technology") <= 0, name="max_build_share")
    if emission_cap is not None:
        emitted = (hours * table["emissions"] * output).sum(["mode", "technology"])
        cap = read_non_negative(emission_cap, {"year": year}, "emission_cap")
        m.add_constraints(emitted <= cap, name="emission_cap")

    discount = (1 + discount_rate) ** -(calendar - float(year[0]))
    investment = discount * table["build_cost"]
    if salvage:
        end = float(year[-1]) + (float(year[-1] - year[-2]) if len(year) > 1 else 1)
        life_left = (1 - (end - calendar - table["build_time"]) / table["lifetime"]).clip(0, 1)
        investment = investment - life_left * table["build_cost"] / (1 + discount_rate) ** (end - float(year[0]))
    ownership_cost = (investment * build).sum() + (discount * table["fixed_cost"] * capacity).sum()
    operating_cost = (discount * hours * output * price).sum() + (discount * hours * shortage_cost * unserved).sum()
    m.add_objective(operating_cost + ownership_cost)
    warn_of_percentage("discount_rate", discount_rate)
    warn_of_percentage("max_build_share", max_build_share)
    warn_of_cheap_shortage("shortage_cost", shortage_cost, mean_of(m, price), "energy_cost")
    warn_of_futile_builds(table, running, existing_capacity, max_build_share)
    _add_views(m, table, hours, investment)
    return m


def _add_views(m: Model, table: Records, hours: xr.DataArray, outlay: xr.DataArray) -> None:
    def energy(plan: Any) -> xr.DataArray:
        return (hours * expectation(plan, plan["output"])).sum("mode").transpose("technology", "year")

    m.add_indicator("total_built", lambda plan: plan["build"].sum())
    m.add_indicator("investment", lambda plan: (outlay * plan["build"]).sum())
    m.add_indicator("unserved_energy", lambda plan: (hours * expectation(plan, plan["unserved"])).sum())
    if table["emissions"].any():
        m.add_indicator("emissions", lambda plan: (table["emissions"] * energy(plan)).sum())
    m.add_chart("Capacity by year", lambda plan: plan["capacity"].transpose("technology", "year"), "stack", "capacity")
    m.add_chart("Builds by year", lambda plan: plan["build"].transpose("technology", "year"), "stack", "capacity")
    m.add_chart("Energy by year", energy, "stack", "energy")
