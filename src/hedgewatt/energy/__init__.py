"""The ready-made energy models. Each is a function that returns a `hw.Model`, and a `kind` in a study."""

from hedgewatt.energy.commitment.model import unit_commitment

__all__ = ["unit_commitment"]
