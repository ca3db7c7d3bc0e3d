"""The ready-made models by their names in a study. Each has an example of that name in examples/."""

from collections.abc import Callable
from dataclasses import dataclass

from hedgewatt import energy
from hedgewatt.model.model import Model


@dataclass(frozen=True)
class ReadyMade:
    """The function that builds a ready-made model, and which of its arguments a study may declare uncertain."""

    build: Callable[..., Model]
    uncertain: tuple[str, ...]


MODELS = {
    "unit-commitment": ReadyMade(energy.unit_commitment, ("wind", "demand")),
    "production-planning": ReadyMade(energy.production_planning, ("demand", "inflow", "availability")),
    "hydro-valley": ReadyMade(energy.hydro_valley, ("inflow",)),
    "supply-security": ReadyMade(energy.supply_security, ("availability",)),
    "capacity-expansion": ReadyMade(energy.capacity_expansion, ("demand", "availability", "energy_cost")),
    "facility-location": ReadyMade(energy.facility_location, ("demand",)),
    "strategic-bidding": ReadyMade(energy.strategic_bidding, ("demand", "load_factor")),
    "market-clearing": ReadyMade(energy.market_clearing, ("demand", "load_factor")),
}
