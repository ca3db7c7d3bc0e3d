"""The `facility-location` model, after Gourtani (2014), section 4.2.

The first stage opens sites. The recourse serves demand from them, and buys in the rest at a price.
"""

from hedgewatt.energy.algebra import add_input, parameters
from hedgewatt.energy.inputs import read_non_negative
from hedgewatt.energy.plausibility import warn_of_cheap_shortage
from hedgewatt.model.model import Model
from hedgewatt.model.views import expectation
from hedgewatt.options import checked
from hedgewatt.tables.records import read_records
from hedgewatt.tables.values import Value, to_array


@checked
def facility_location(*, sites: Value, transport: Value, demand: Value, shortage_cost: Value = None) -> Model:
    """Build a two-stage model that chooses which sites to open before demand is known.

    The first stage is the binary `opened`. The recourse is `flow`, and `short` if shortage has a cost.

    Args:
        sites: A table with the columns `site`, `fixed_cost` and `capacity`.
        transport: The cost of one unit, by `site` and `customer`. It names the customers.
        demand: The demand by `customer`; may be uncertain.
        shortage_cost: The cost of a unit not served: one number, or by `customer`. By default all demand is served.

    Returns:
        A model that minimises the cost of sites, transport and shortage.

    Example:
        >>> sites = pd.DataFrame({"site": ["North", "South"], "fixed_cost": [50, 80], "capacity": 20})
        >>> transport = pd.DataFrame({"site": ["North", "South"], "Hill": [1, 3], "Port": [4, 1]})
        >>> m = hw.energy.facility_location(sites=sites, transport=transport, demand={"Hill": 10, "Port": 5})
        >>> round(hw.solve(m, hw.Deterministic()).objective)  # North alone: 50 + 10 * 1 + 5 * 4
        80
    """
    m = Model()
    records = read_records(sites, "sites", "site", ["fixed_cost", "capacity"], {})
    records.require_non_negative("capacity")
    transport_cost = to_array(transport, {"site": records.index, "customer": None}, "transport")
    customer = transport_cost.indexes["customer"]
    load = add_input(m, demand, {"customer": customer}, "demand")
    observed = parameters(load)

    opened = m.add_variables(binary=True, coords=[records.index], name="opened")
    flow = m.add_variables(0, coords=[records.index, customer], name="flow", observes=observed)
    served = flow.sum("site")
    cost = (records["fixed_cost"] * opened).sum() + (transport_cost * flow).sum()
    if shortage_cost is not None:
        price = read_non_negative(shortage_cost, {"customer": customer}, "shortage_cost")
        warn_of_cheap_shortage("shortage_cost", float(price.max()), transport_cost, "cost of transport")
        short = m.add_variables(0, coords=[customer], name="short", observes=observed, shortfall="unserved demand")
        served = served + short
        cost = cost + (price * short).sum()
    m.add_constraints(served - load >= 0, name="demand")
    m.add_constraints(flow.sum("customer") - records["capacity"] * opened <= 0, name="capacity")
    m.add_objective(cost)

    m.add_indicator("sites_opened", lambda plan: plan["opened"].sum())
    m.add_indicator("capacity_opened", lambda plan: (records["capacity"] * plan["opened"]).sum())
    m.add_indicator("fixed_cost", lambda plan: (records["fixed_cost"] * plan["opened"]).sum())
    m.add_chart("Capacity opened", lambda plan: records["capacity"] * plan["opened"], "stack", "capacity")
    m.add_chart("Supply of each customer", lambda plan: expectation(plan, plan["flow"]), "stack", "flow")
    return m
