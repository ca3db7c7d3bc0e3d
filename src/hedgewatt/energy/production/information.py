"""The information structure: which decisions observe which parameters.

It follows equations 21 and 22 of Guigues (2009), and adds the full information that scenario trees need.
"""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from hedgewatt.energy.algebra import parameters
from hedgewatt.model.observation import Past, past

AdaptsTo: TypeAlias = Literal["demand", "inflow", "everything"]


@dataclass(frozen=True)
class InformationStructure:
    """What each kind of decision observes. The last three kinds are no choices, but follow from what has happened."""

    thermal: list[Past]
    hydro: list[Past]
    spill: list[Past]
    shortage: list[Past]
    water_left: list[Past]
    contract_left: list[Past]


def information_structure(
    demand: Any, inflow: Any, availability: Any, adapts_to: AdaptsTo, lag: int, window: int | None, linked: bool
) -> InformationStructure:
    """Decide what each kind of decision observes.

    Where reservoirs are `linked`, what one holds and spills depends on the inflows of the others too.
    """

    def history(*quantities: Any, lag: int = lag, window: int | None = window, same: str | None = None) -> list[Past]:
        return [past(parameter, "period", lag, window, same) for parameter in parameters(*quantities)]

    if adapts_to == "everything":
        before, so_far = history(demand, inflow, availability), history(demand, inflow, availability, lag=0)
        return InformationStructure(before, before, so_far, so_far, so_far, before)
    basin = None if linked else "reservoir"
    followed = inflow if adapts_to == "inflow" else None
    all_demand = history(demand, lag=0, window=None)
    return InformationStructure(
        thermal=history(demand),
        hydro=history(demand) + history(followed, same="reservoir"),
        spill=history(demand) + history(inflow, same=basin) + history(inflow, lag=0, window=1, same=basin),
        shortage=history(demand) + history(demand, lag=0, window=1) + history(followed),
        water_left=all_demand + history(inflow, lag=0, window=None, same=basin),
        contract_left=all_demand,
    )
