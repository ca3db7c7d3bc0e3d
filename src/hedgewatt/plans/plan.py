"""What a method returns: decisions, and a plain statement of how far they can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import xarray as xr

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.labels import Labels
from hedgewatt.plans.sheets import Chart, Sheet
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Reason, Status
from hedgewatt.uncertainty.binding import Uncertainty
from hedgewatt.uncertainty.joint import Outcomes

if TYPE_CHECKING:
    from hedgewatt.evaluation.evaluation import Evaluation

Guarantee: TypeAlias = Literal["exact", "conservative", "sampled", "heuristic", "optimistic"]

_TOO_MANY = "the plan has too many scenarios to keep a table of them. Evaluate the plan, or set samples."


@dataclass(frozen=True)
class Diagnosis:
    """Why a plan has no decisions, in the model's own names."""

    message: str
    rows: tuple[str, ...] = ()
    bounds: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    scenarios: tuple[str, ...] = ()
    largest: float | None = None
    """The largest scale of the set, or the highest level, that can be met."""

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True, eq=False)
class Decisions:
    """`now` has the columns decided today. `later` has the others and `prices` the rows, for each scenario.

    With very many scenarios `later` is not kept, nor are the scenarios if they were streamed.
    """

    now: Floats
    scenarios: Outcomes | None
    later: Floats | None
    prices: Floats | None

    @property
    def leading(self) -> "Labels | None":
        """A plan made for the mean or the forecast alone has no dimension of scenarios."""
        if self.scenarios is None or list(self.scenarios.labels[:2]) in (["mean"], ["forecast"]):
            return None
        return self.scenarios.labels


@dataclass(frozen=True)
class Estimate:
    """What independent samples say of the true problem, in the model's own sense. Intervals are at 95%.

    `bound` estimates a value that no plan can beat, and `objective` what this plan achieves. The plan is
    worse than the best by at most `gap`, with 95% confidence. Both are None if it fails in some draw.

    SDDP makes no replications. It follows its policy along drawn `paths` of the outcomes that it was trained on,
    and its bound is certain for those outcomes.
    """

    replications: int
    bound: float
    bound_interval: tuple[float, float]
    objective: float | None
    objective_interval: tuple[float, float] | None
    gap: float | None
    paths: int = 0


@dataclass(frozen=True)
class Reduction:
    """`distance` is the mean Euclidean distance from a scenario to the kept one that stands for it."""

    scenarios: int
    kept: int
    distance: float
    relative_distance: float
    """As a share of the distance that keeping only the best single scenario would cost."""


class Policy(Protocol):
    """How a plan's later decisions follow from what has been seen."""

    def describe(self, program: Program, name: str) -> xr.Dataset: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """`plan["name"]` gives a variable. `objective` and `bound` are in the model's own sense."""

    status: Status
    guarantee: Guarantee
    algorithm: str
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    seconds: float = 0.0
    diagnosis: Diagnosis | None = None
    method: Mapping[str, Any] = field(default_factory=dict)
    """The method and its options, as a study would write them."""
    indicators: Mapping[str, float] = field(default_factory=dict)
    facts: Mapping[str, float | str] = field(default_factory=dict)
    """What the method found besides the plan, such as the probability reached or why it stopped."""
    estimate: Estimate | None = None
    reduction: Reduction | None = None
    warnings: tuple[str, ...] = ()
    _program: Program
    _decisions: Decisions | None = None
    _policy: Policy | None = None
    _charts: Mapping[str, Chart] = field(default_factory=dict)
    _tables: Mapping[str, Sheet] = field(default_factory=dict)
    _trace: Floats | None = None
    """Rows of seconds, best objective and bound, as the search went."""
    _stop: Reason | None = field(default=None, metadata={"stored": False})
    """Why the solve ended early, for an algorithm that it is one step of."""

    @property
    def has_decisions(self) -> bool:
        return self._decisions is not None

    @property
    def variables(self) -> list[str]:
        return self._program.columns.names

    def __contains__(self, name: object) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> xr.DataArray:
        """A variable's values. One that observes anything has the dimension `scenario` in front."""
        block, decisions, later = self._program.columns[name], self._decided(), self._program.recourse
        waits, before = later[block.span], int(later[: block.start].sum())
        today = decisions.now[block.start - before :][: (~waits).sum()]
        if not waits.any():
            return block.labelled(today)
        if decisions.later is None:
            raise InputError(f"{name} is decided later, and {_TOO_MANY}")
        values, leading = np.empty((len(decisions.later), len(waits))), decisions.leading
        values[:, ~waits], values[:, waits] = today, decisions.later[:, before:][:, : waits.sum()]
        return block.labelled(values[0] if leading is None else values, leading)

    @property
    def probabilities(self) -> xr.DataArray:
        """Of the scenarios that the plan was made for."""
        if (scenarios := self._decided().scenarios) is None:
            raise InputError(f"The scenarios were not listed one by one, as {_TOO_MANY}")
        return xr.DataArray(scenarios.probabilities, coords=[scenarios.labels], name="probability")

    @property
    def prices(self) -> dict[str, xr.DataArray]:
        """For each constraint, the rise of the objective per unit rise of its right-hand side.

        A row that differs between scenarios has that dimension, and is divided by the scenario's
        probability. With integer variables these are the prices with the integers fixed.
        """
        decisions, program = self._decided(), self._program
        if decisions.prices is None:
            return {}
        varies, prices = program.recourse_rows, {}
        for block in program.rows:
            leading, values = decisions.leading if varies[block.span].any() else None, decisions.prices[:, block.span]
            prices[block.name] = block.labelled(values[0] if leading is None else values, leading)
        return prices

    @property
    def tables(self) -> dict[str, xr.DataArray]:
        """What the method found, by title: the worst outcome, the worst distribution, water values."""
        return {title: sheet.labelled(title) for title, sheet in self._tables.items()}

    def policy(self, name: str) -> xr.Dataset:
        """How the variable `name` reacts to what it observes."""
        self._decided()
        if self._policy is None:
            raise InputError("This plan has no policy: its later decisions are solved for once the outcome is known.")
        return self._policy.describe(self._program, name)

    def evaluate(self, outcomes: Mapping[str, Uncertainty] | None = None, **options: Any) -> "Evaluation":
        """Judge the plan on `outcomes`, by parameter; the others follow their declared law.

        The options are those of `hw.compare`, without `foresight`, `sweeps`, `title` and `units`.
        """
        from hedgewatt.evaluation.evaluate import evaluate

        return evaluate(self, outcomes, **options)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the plan with its model, for `hw.load`, and a CSV file for each variable."""
        from hedgewatt.plans.saving import save

        save(self, folder)

    def __repr__(self) -> str:
        if self.objective is None:
            return f"<Plan {self.status}: {self.diagnosis}>"
        gap = "unknown" if self.gap is None else f"{self.gap:.3%}"
        objective = f"{self.objective:,.8g}"
        if (interval := self._objective_interval) is not None:
            objective += f" +/- {(interval[1] - interval[0]) / 2:,.4g}"
        return f"<Plan {self.status}, {self.guarantee}: objective {objective}, gap {gap}>"

    @property
    def _objective_interval(self) -> tuple[float, float] | None:
        """At 95%, where `objective` itself is an estimate."""
        return self.estimate.objective_interval if self.estimate and self.estimate.paths else None

    def _repr_html_(self) -> str:
        from hedgewatt.report.page import plan_html

        return plan_html(self)

    def _first_stage(self) -> Floats:
        """All the columns, with those that wait at zero."""
        values = np.zeros(self._program.columns.size)
        values[~self._program.recourse] = self._decided().now
        return values

    def _by_scenario(self, batch: slice = slice(None)) -> Floats:
        """All the columns, in each scenario that the plan was made for, or in a batch of them."""
        if (later := self._decided().later) is None:
            raise InputError(f"The later decisions are not at hand, as {_TOO_MANY}")
        values = np.tile(self._first_stage(), (len(later[batch]), 1))
        values[:, self._program.recourse] = later[batch]
        return values

    def _noted(self, *warnings: str) -> "Plan":
        return replace(self, warnings=(*self.warnings, *warnings))

    def _with_facts(self, **facts: float | str) -> "Plan":
        return replace(self, facts={**self.facts, **facts})

    def _decided(self) -> Decisions:
        if self._decisions is None:
            raise InputError(f"This plan has no decisions: its status is {self.status}. {self.diagnosis}")
        return self._decisions
