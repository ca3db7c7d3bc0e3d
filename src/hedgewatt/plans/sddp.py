"""An SDDP policy: for each stage a subproblem, and cuts that bound its cost-to-go from below.

The stages are stored with the cuts, since a cut has no meaning without the state variables that it was made for.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Bools, Floats, Ints, Sparse
from hedgewatt.errors import InputError, suggestion
from hedgewatt.labels import Labels
from hedgewatt.program.program import Products, Program

STAGE_ONLY = -1
"""The position in the program of a column or row that exists only in a stage's subproblem."""

_FILLS = np.arange(0, 101, 10)
"""The levels at which water values are tabulated, in percent of a state's range."""


@dataclass(frozen=True)
class State:
    """A state variable: one number that a stage passes to the next."""

    name: str
    family: str
    """The name without its time label, which the same state has in every stage."""
    unit: float
    """The factor that converts the state's scaled value to the user's units."""

    @property
    def variable(self) -> str:
        """The name of the model's variable that the state comes from."""
        return self.name.partition("[")[0].removesuffix(" so far")


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """The subproblem of one stage. Its fields are those of a Program.

    The parameters that `row_slopes` multiplies are the stage's noise and then the incoming state. `columns`, `rows`
    and `entries` are positions in the full program.
    """

    columns: Ints
    rows: Ints
    entries: Ints
    outcomes: Floats
    """The realisations of the stage's noise, one in each row."""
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
    """The column of each outgoing state variable in `states`."""
    states: tuple[State, ...]


@dataclass(frozen=True, eq=False)
class StageChain:
    """The stages of a multistage program in order (a linear policy graph), with their scaling.

    The user's x is `column_units` times that of the stages. A stage's rows and cost are the user's times `row_units`
    and `cost_unit`.
    """

    stages: tuple[Stage, ...]
    memory: Sparse
    """The autoregressive coefficients: p - memory @ p is stagewise independent noise."""
    drawn: bool
    """Whether the noise of some stage is a sample (SAA), and not its full distribution."""
    column_units: Floats
    row_units: Floats
    cost_unit: float

    def noise_of(self, outcomes: Floats) -> Floats:
        """Return the stagewise independent noise of each outcome."""
        return np.asarray(outcomes - outcomes @ self.memory.T)

    def decisions(self, values: list[Floats]) -> Floats:
        """Assemble the program's columns, in the user's units, from the solutions of the stages."""
        return _assembled([stage.columns for stage in self.stages], values, self.column_units)

    def prices(self, duals: list[Floats]) -> Floats:
        """Assemble the duals of the program's rows, in the user's units, from those of the stages."""
        return _assembled([stage.rows for stage in self.stages], duals, self.row_units / self.cost_unit)


def _assembled(places: list[Ints], parts: list[Floats], units: Floats) -> Floats:
    full = np.zeros((len(parts[-1]), len(units)))
    for at, part in zip(places, parts, strict=True):
        full[:, at[at != STAGE_ONLY]] = part[:, at != STAGE_ONLY]
    return full * units


@dataclass(frozen=True, eq=False)
class CutPool:
    """The cuts of one stage. Cut k is intercepts[k] + slopes[k] @ state.

    An optimality cut is at most the cost-to-go. A cut marked in `feasibility` must be at most zero.
    """

    slopes: Floats
    intercepts: Floats
    feasibility: Bools
    visited: Floats
    """The trial states of the forward passes."""
    highest: Ints
    """The cut that is highest at each visited state, for cut selection."""


@dataclass(frozen=True, eq=False)
class SddpPolicy:
    """A trained SDDP policy: the stages, and a pool of cuts for each."""

    chain: StageChain
    pools: tuple[CutPool, ...]
    today: Floats
    """The first-stage solution: the columns of stage 0."""
    typical: tuple[Floats, ...]
    """The expected outgoing state of each stage."""
    steps: Labels
    """The model's label for each stage."""
    aim: str
    """The risk measure and the samples that the cuts are valid for, as text."""
    iterations: int

    def water_values(self) -> xr.Dataset:
        """Return the marginal value of each state across its range, with the other states at their means.

        That is minus the slope of the cost-to-go. The range is between the state's bounds or, where it has none, that
        of the states that training visited.
        """
        stages = self.chain.stages
        families = pd.Index([state.family for stage in stages for state in stage.states], name="state").unique()
        levels, values = np.full((2, len(families), len(stages), len(_FILLS)), np.nan)
        for number, (stage, pool, mean) in enumerate(zip(stages, self.pools, self.typical, strict=True)):
            slopes, intercepts = pool.slopes[~pool.feasibility], pool.intercepts[~pool.feasibility]
            heights = intercepts + slopes @ mean
            visited = np.vstack([pool.visited, mean])
            lower = np.where(np.isinf(stage.lower[stage.outgoing]), visited.min(0), stage.lower[stage.outgoing])
            upper = np.where(np.isinf(stage.upper[stage.outgoing]), visited.max(0), stage.upper[stage.outgoing])
            for at, state in enumerate(stage.states if len(slopes) else ()):
                grid = lower[at] + (upper[at] - lower[at]) * np.clip(_FILLS / 100, 1e-6, 1 - 1e-6)  # off any kink
                active = (heights + np.outer(grid - mean[at], slopes[:, at])).argmax(axis=1)
                row = families.get_loc(state.family)
                levels[row, number] = state.unit * np.linspace(lower[at], upper[at], len(_FILLS))
                values[row, number] = 0.0 - slopes[active, at] / state.unit / self.chain.cost_unit
        used = ~np.isnan(values).all(axis=(0, 2))
        dims = ["state", str(self.steps.name), "fill"]
        coords = dict(zip(dims, [families, self.steps[used], pd.Index(_FILLS, name="fill")], strict=True))
        return xr.Dataset({"water_value": (dims, values[:, used]), "level": (dims, levels[:, used])}, coords)

    def describe(self, program: Program, name: str) -> xr.Dataset:
        """Return the water values of the states that come from the variable `name`."""
        states = [state for stage in self.chain.stages for state in stage.states]
        families = list(dict.fromkeys(state.family for state in states if state.variable == name))
        if not families:
            advice = suggestion(name, dict.fromkeys(state.variable for state in states))
            raise InputError(f'An SDDP policy gives the values of state variables, and "{name}" is not one. {advice}')
        return self.water_values().sel(state=families)
