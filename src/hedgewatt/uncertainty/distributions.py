"""Distributions of the flattened entries of one parameter.

Each has a `mean`, `lower` and `upper` for every entry. Its `sample` turns each row of `draws` uniform numbers into one
outcome. The text of `describe` is stored in plans and in summary.json.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import counted
from hedgewatt.labels import SCENARIO, Labels
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.covariance import symmetric_root
from hedgewatt.uncertainty.memory import room_for_squares


@dataclass(frozen=True, eq=False)
class Discrete:
    """Finitely many scenarios, one a row of `values`.

    Entries in different `parts` pick their rows independently. Parameters of one `group` form one joint table.
    """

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
        """The distribution with these values as its only scenario."""
        parts = np.zeros(len(values), dtype=np.int64)
        return cls(values[None], np.ones(1), pd.Index(["only"], name=SCENARIO), parts, values, values, group=group)

    @property
    def mean(self) -> Floats:
        # About the first row, so that an entry that never varies is its own mean to the last bit.
        return np.asarray(self.values[0] + self.probabilities @ (self.values - self.values[0]))

    def only(self, rows: Ints | Bools, probabilities: Floats) -> "Discrete":
        """The distribution with only these scenarios, which take these probabilities."""
        return replace(self, values=self.values[rows], probabilities=probabilities, labels=self.labels[rows])

    def sample(self, uniforms: Floats) -> Floats:
        cumulative = np.cumsum(self.probabilities)
        return self.values[np.searchsorted(cumulative / cumulative[-1], uniforms[:, 0], side="right")]

    def describe(self) -> str:
        steps = int(self.parts.max()) + 1
        apart = f" for each of {steps} independent steps" if steps > 1 else ""
        return counted(len(self.labels), "scenario") + apart + (f" from {self.origin}" if self.origin else "")


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A normal distribution, whose samples are clipped to its bounds. No `correlation` means independence."""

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
            return symmetric_root(self.correlation)

    def sample(self, uniforms: Floats) -> Floats:
        noise = ndtri(uniforms) if self._root is None else ndtri(uniforms) @ self._root
        return np.asarray(np.clip(self.mean + self.std * noise, self.lower, self.upper))

    def describe(self) -> str:
        clipped = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return "a normal distribution" + (", clipped to its limits" if clipped else "")


@dataclass(frozen=True, eq=False)
class AutoregressiveProcess:
    """The mean plus an autoregressive process z, which is 0 before the first step.

        z[t] = sum over k of coefficients[k] z[t - 1 - k] + a normal innovation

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
        """The process z that these innovations drive, with time along `axis`."""
        from scipy.signal import lfilter

        return np.asarray(lfilter([1.0], np.append(1.0, -self.coefficients), innovations, axis=axis))

    def innovations(self, uniforms: Floats) -> Floats:
        """Turn uniform numbers into innovations, by outcome, step and entry of the step."""
        return np.asarray(ndtri(uniforms).reshape(-1, *self.entries.shape) @ symmetric_root(self.covariance))

    def sample(self, uniforms: Floats) -> Floats:
        noise = np.empty_like(uniforms)
        noise[:, self.entries] = self.filtered(self.innovations(uniforms), axis=1)
        return np.asarray(np.clip(self.mean + noise, self.lower, self.upper))

    def describe(self) -> str:
        return f"a normal autoregressive process of order {len(self.coefficients)}"


AnyNormal: TypeAlias = Gaussian | AutoregressiveProcess
Distribution: TypeAlias = Discrete | AnyNormal | BoundedSupport


def sizes_of(dist: Distribution) -> Floats:
    """The typical magnitude of each entry: roughly its absolute mean plus its spread."""
    if isinstance(dist, Discrete):
        return np.asarray(np.abs(dist.values).mean(axis=0))
    if isinstance(dist, Gaussian):
        spread = dist.std
    elif isinstance(dist, AutoregressiveProcess):
        spread = np.empty(len(dist.mean))
        spread[dist.entries] = np.sqrt(np.diag(dist.covariance))
    else:
        nearer_end = np.minimum(dist.mean - dist.lower, dist.upper - dist.mean)
        deviation = 0.0 if dist.covariance is None else np.sqrt(np.diag(dist.covariance))
        spread = np.where(np.isfinite(nearer_end), nearer_end, deviation)
    return np.asarray(np.abs(dist.mean) + spread)
