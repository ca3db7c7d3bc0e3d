"""A policy of cuts: for each stage a small problem, and planes below the cost of all that follows.

The stages are stored with the cuts, since the cuts mean nothing without the state that they were made for.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Bools, Floats, Ints, Sparse
from hedgewatt.errors import InputError, suggestion
from hedgewatt.labels import Labels
from hedgewatt.program.program import Products, Program

HELPER = -1
"""The place in the program of a column or row that only a stage has."""

_FILLS = np.arange(0, 101, 10)


@dataclass(frozen=True)
class State:
    """One number that a stage hands on. Its `family` is its name without the time, and `unit` the user's for one."""

    name: str
    family: str
    unit: float

    @property
    def variable(self) -> str:
        return self.name.partition("[")[0].removesuffix(" so far")


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """A program of its own, whose `row_slopes` take the stage's shocks and then the incoming state.

    `columns`, `rows` and `entries` are places in the whole program. The columns `outgoing` are the `states`.
    """

    columns: Ints
    rows: Ints
    entries: Ints
    outcomes: Floats
    probabilities: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    row_slopes: Sparse
    products: Products
    cost_slopes: Sparse
    constant_slopes: Floats
    constant: float
    outgoing: Ints
    states: tuple[State, ...]


@dataclass(frozen=True, eq=False)
class StageChain:
    """The user's x is `column_units` times the stages'. Their rows and cost are the user's times the other units."""

    stages: tuple[Stage, ...]
    memory: Sparse
    drawn: bool
    column_units: Floats
    row_units: Floats
    cost_unit: float

    def shocks_in(self, outcomes: Floats) -> Floats:
        return np.asarray(outcomes - outcomes @ self.memory.T)

    def decisions(self, values: list[Floats]) -> Floats:
        """The program's columns, from those of each stage."""
        return _gathered([stage.columns for stage in self.stages], values, self.column_units)

    def prices(self, duals: list[Floats]) -> Floats:
        return _gathered([stage.rows for stage in self.stages], duals, self.row_units / self.cost_unit)


def _gathered(places: list[Ints], parts: list[Floats], units: Floats) -> Floats:
    whole = np.zeros((len(parts[-1]), len(units)))
    for at, part in zip(places, parts, strict=True):
        whole[:, at[at != HELPER]] = part[:, at != HELPER]
    return whole * units


@dataclass(frozen=True, eq=False)
class CutPool:
    """Cut k is intercepts[k] + slopes[k] @ state: at most the future's cost or, for `feasibility`, at most zero.

    At the state `visited[j]`, cut `highest[j]` is the highest.
    """

    slopes: Floats
    intercepts: Floats
    feasibility: Bools
    visited: Floats
    highest: Ints


@dataclass(frozen=True, eq=False)
class SddpPolicy:
    chain: StageChain
    pools: tuple[CutPool, ...]
    today: Floats
    """The columns of stage 0."""
    typical: tuple[Floats, ...]
    """By stage: the mean state that it hands on."""
    steps: Labels
    """What the model calls each stage."""
    aim: str
    """The risk and the samples that the cuts were made for."""
    iterations: int

    def water_values(self) -> xr.Dataset:
        """What one more unit of each state saves later, across its range and with the others at their mean.

        The range is between the state's bounds, or where it has none, that of the states that training visited.
        """
        stages, fills = self.chain.stages, pd.Index(_FILLS, name="fill")
        families = pd.Index([state.family for stage in stages for state in stage.states], name="state").unique()
        levels, values = np.full((2, len(families), len(stages), len(fills)), np.nan)
        for number, (stage, pool, typical) in enumerate(zip(stages, self.pools, self.typical, strict=True)):
            slopes, intercepts = pool.slopes[~pool.feasibility], pool.intercepts[~pool.feasibility]
            seen, heights = np.vstack([pool.visited, typical]), intercepts + slopes @ typical
            lower, upper = stage.lower[stage.outgoing], stage.upper[stage.outgoing]
            lower, upper = np.where(np.isinf(lower), seen.min(0), lower), np.where(np.isinf(upper), seen.max(0), upper)
            for at, state in enumerate(stage.states if len(slopes) else ()):
                grid = lower[at] + (upper[at] - lower[at]) * np.clip(_FILLS / 100, 1e-6, 1 - 1e-6)  # off any kink
                best = (heights + np.outer(grid - typical[at], slopes[:, at])).argmax(axis=1)
                row = families.get_loc(state.family)
                levels[row, number] = state.unit * np.linspace(lower[at], upper[at], len(fills))
                values[row, number] = 0.0 - slopes[best, at] / state.unit / self.chain.cost_unit
        dims, used = ["state", str(self.steps.name), "fill"], ~np.isnan(values).all(axis=(0, 2))
        coords = dict(zip(dims, [families, self.steps[used], fills], strict=True))
        return xr.Dataset({"water_value": (dims, values[:, used]), "level": (dims, levels[:, used])}, coords)

    def describe(self, program: Program, name: str) -> xr.Dataset:
        states = [state for stage in self.chain.stages for state in stage.states]
        if not (own := list(dict.fromkeys(state.family for state in states if state.variable == name))):
            advice = suggestion(name, dict.fromkeys(state.variable for state in states))
            raise InputError(f'The policy is the value of what a stage hands on, and "{name}" is not that. {advice}')
        return self.water_values().sel(state=own)
