"""The ready-made models by their names in a study. Each has an example of that name in examples/."""

from collections.abc import Callable
from dataclasses import dataclass

from hedgewatt.energy.commitment.model import unit_commitment
from hedgewatt.model.model import Model


@dataclass(frozen=True)
class ReadyMade:
    build: Callable[..., Model]
    uncertain: tuple[str, ...]
    """The arguments of `build` that may be uncertain."""


MODELS = {"unit-commitment": ReadyMade(unit_commitment, ("wind", "demand"))}
