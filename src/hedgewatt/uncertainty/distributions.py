"""Laws over the flat entries of one parameter. Each turns `draws` uniform numbers into one outcome."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import counted
from hedgewatt.labels import SCENARIO, Labels
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.covariance import root
from hedgewatt.uncertainty.memory import room_for_squares


@dataclass(frozen=True, eq=False)
class Discrete:
    """Finitely many scenarios, one a row. Entries in different `parts` pick their rows independently."""

    values: Floats
    probabilities: Floats
    labels: Labels
    parts: Ints
    lower: Floats
    upper: Floats
    origin: str = ""
    group: str | None = None
    held_out: "Discrete | None" = None
    """Scenarios that planning never sees, on which plans are evaluated."""
    forecast: Floats | None = None
    """The forecast that the scenarios were made from, if they were."""
    tree: bool = False
    """Whether the source declares when these scenarios branch, as SMPS does. They are then never taken for a fan."""

    draws = 1

    @classmethod
    def certain(cls, values: Floats, group: str | None = None) -> "Discrete":
        parts, label = np.zeros(len(values), dtype=np.int64), pd.Index(["only"], name=SCENARIO)
        return cls(values[None], np.ones(1), label, parts, values, values, group=group)

    @property
    def mean(self) -> Floats:
        # About the first row, so that an entry that never varies is its own mean to the last bit.
        return np.asarray(self.values[0] + self.probabilities @ (self.values - self.values[0]))

    def pick(self, uniforms: Floats) -> Ints:
        edges = np.cumsum(self.probabilities)
        return np.searchsorted(edges / edges[-1], uniforms[:, 0], side="right")

    def sample(self, uniforms: Floats) -> Floats:
        return self.values[self.pick(uniforms)]

    def describe(self) -> str:
        steps = int(self.parts.max()) + 1
        apart = f" for each of {steps} independent steps" if steps > 1 else ""
        return counted(len(self.labels), "scenario") + apart + (f" from {self.origin}" if self.origin else "")


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A normal law, whose samples are clipped to its limits. No `correlation` means independence."""

    mean: Floats
    std: Floats
    correlation: Floats | None
    lower: Floats
    upper: Floats

    @property
    def draws(self) -> int:
        return len(self.mean)

    @cached_property
    def _root(self) -> Floats | None:
        if self.correlation is None:
            return None
        with room_for_squares(self.draws, 4, "To be sampled, the correlation", "For more, use hw.Autoregressive."):
            return root(self.correlation)

    def sample(self, uniforms: Floats) -> Floats:
        noise = ndtri(uniforms) if self._root is None else ndtri(uniforms) @ self._root
        return np.asarray(np.clip(self.mean + self.std * noise, self.lower, self.upper))

    def describe(self) -> str:
        clipped = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return "a normal law" + (", clipped to its limits" if clipped else "")


@dataclass(frozen=True, eq=False)
class AutoregressiveProcess:
    """mean + z, where z[t] = sum of coefficients[k] z[t - 1 - k] + a normal innovation, and z is 0 before the start.

    `entries[t]` are the positions of step t, and `covariance` is that of one step's innovation.
    """

    mean: Floats
    coefficients: Floats
    covariance: Floats
    entries: Ints
    lower: Floats
    upper: Floats

    @property
    def draws(self) -> int:
        return len(self.mean)

    def filtered(self, innovations: Floats, axis: int = -1) -> Floats:
        """The z that these innovations make, with time along `axis`."""
        from scipy.signal import lfilter

        return np.asarray(lfilter([1.0], np.append(1.0, -self.coefficients), innovations, axis=axis))

    def innovations(self, uniforms: Floats) -> Floats:
        """By outcome, step and entry of the step."""
        return np.asarray(ndtri(uniforms).reshape(-1, *self.entries.shape) @ root(self.covariance))

    def sample(self, uniforms: Floats) -> Floats:
        noise = np.empty_like(uniforms)
        noise[:, self.entries] = self.filtered(self.innovations(uniforms), axis=1)
        return np.asarray(np.clip(self.mean + noise, self.lower, self.upper))

    def describe(self) -> str:
        return f"a normal autoregressive process of order {len(self.coefficients)}"


Distribution: TypeAlias = Discrete | Gaussian | AutoregressiveProcess | BoundedSupport


def sizes_of(law: Distribution) -> Floats:
    """Roughly how far each entry is from zero."""
    if isinstance(law, Discrete):
        return np.asarray(np.abs(law.values).mean(axis=0))
    if isinstance(law, Gaussian):
        spread = law.std
    elif isinstance(law, AutoregressiveProcess):
        spread = np.empty(len(law.mean))
        spread[law.entries] = np.sqrt(np.diag(law.covariance))
    else:
        nearer_end = np.minimum(law.mean - law.lower, law.upper - law.mean)
        deviation = 0.0 if law.covariance is None else np.sqrt(np.diag(law.covariance))
        spread = np.where(np.isfinite(nearer_end), nearer_end, deviation)
    return np.asarray(np.abs(law.mean) + spread)
