"""What adapts to what: equations 21 and 22 of Guigues (2009), and the full information that trees need."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from hedgewatt.energy.parts import parameters
from hedgewatt.model.observation import Past, past

AdaptsTo: TypeAlias = Literal["demand", "inflow", "everything"]


@dataclass(frozen=True)
class Timing:
    """What each kind of decision observes. Those of the last three kinds follow from what has happened."""

    thermal: list[Past]
    hydro: list[Past]
    spill: list[Past]
    shortage: list[Past]
    water_left: list[Past]
    contract_left: list[Past]


def timing(
    demand: Any, inflow: Any, availability: Any, adapts_to: AdaptsTo, lag: int, window: int | None, linked: bool
) -> Timing:
    """Where reservoirs are `linked`, what one holds and spills depends on the inflows of the others too."""

    def seen(*quantities: Any, lag: int = lag, window: int | None = window, same: str | None = None) -> list[Past]:
        return [past(parameter, "period", lag, window, same) for parameter in parameters(*quantities)]

    if adapts_to == "everything":
        before, so_far = seen(demand, inflow, availability), seen(demand, inflow, availability, lag=0)
        return Timing(before, before, so_far, so_far, so_far, before)
    basin = None if linked else "reservoir"
    followed = inflow if adapts_to == "inflow" else None
    all_demand = seen(demand, lag=0, window=None)
    return Timing(
        thermal=seen(demand),
        hydro=seen(demand) + seen(followed, same="reservoir"),
        spill=seen(demand) + seen(inflow, same=basin) + seen(inflow, lag=0, window=1, same=basin),
        shortage=seen(demand) + seen(demand, lag=0, window=1) + seen(followed),
        water_left=all_demand + seen(inflow, lag=0, window=None, same=basin),
        contract_left=all_demand,
    )
