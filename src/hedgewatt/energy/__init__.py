"""The ready-made energy models. Each is a function that returns a `hw.Model`, and a `kind` in a study."""

from hedgewatt.energy.bidding.levels import load_levels
from hedgewatt.energy.bidding.model import market_clearing, strategic_bidding
from hedgewatt.energy.commitment.model import unit_commitment
from hedgewatt.energy.expansion.model import capacity_expansion
from hedgewatt.energy.location import facility_location
from hedgewatt.energy.production.model import production_planning
from hedgewatt.energy.security.model import supply_security
from hedgewatt.energy.valley.model import hydro_valley

__all__ = [
    "capacity_expansion",
    "facility_location",
    "hydro_valley",
    "load_levels",
    "market_clearing",
    "production_planning",
    "strategic_bidding",
    "supply_security",
    "unit_commitment",
]
