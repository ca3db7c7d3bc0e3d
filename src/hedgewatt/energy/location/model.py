"""The `facility-location` model, after Gourtani (2014), section 4.2.

Sites are opened today. Once demand is known it is served from them, and what is left is bought in at a price.
"""

from hedgewatt.energy.inputs import amounts
from hedgewatt.energy.location.views import add_views
from hedgewatt.energy.parts import parameters, quantity
from hedgewatt.energy.slips import warn_of_cheap_shortage
from hedgewatt.model.model import Model
from hedgewatt.options import checked
from hedgewatt.tables.records import read_records
from hedgewatt.tables.values import Value, to_array


@checked
def facility_location(*, sites: Value, transport: Value, demand: Value, shortage_cost: Value = None) -> Model:
    """Open `sites`, each with a `fixed_cost` and a `capacity`, to serve a `demand` that may be uncertain.

    `transport` is the cost of one unit from each site to each customer. `shortage_cost` is one price, or one
    for each customer. Without it, all demand must be served.
    """
    m, records = Model(), read_records(sites, "sites", "site", ["fixed_cost", "capacity"], {})
    records.require_non_negative("capacity")
    site, capacity = records.index, records["capacity"]
    carriage = to_array(transport, {"site": site, "customer": None}, "transport")
    customer = carriage.indexes["customer"]
    wanted = quantity(m, demand, {"customer": customer}, "demand")
    seen = parameters(wanted)

    opened = m.add_variables(binary=True, coords=[site], name="opened")
    flow = m.add_variables(0, coords=[site, customer], name="flow", observes=seen)
    served, cost = flow.sum("site"), (records["fixed_cost"] * opened).sum() + (carriage * flow).sum()
    if shortage_cost is not None:
        price = amounts(shortage_cost, {"customer": customer}, "shortage_cost")
        warn_of_cheap_shortage("shortage_cost", float(price.max()), carriage, "cost of transport")
        short = m.add_variables(0, coords=[customer], name="short", observes=seen, shortfall="unserved demand")
        served, cost = served + short, cost + (price * short).sum()
    m.add_constraints(served - wanted >= 0, name="demand")
    m.add_constraints(flow.sum("customer") - capacity * opened <= 0, name="capacity")
    m.add_objective(cost)
    add_views(m, capacity, records["fixed_cost"])
    return m
