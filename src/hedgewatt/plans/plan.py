"""What a method returns: decisions, and a plain statement of how far they can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import xarray as xr

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.labels import Block, Labels
from hedgewatt.plans.sheets import Chart, Sheet
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Reason, Status
from hedgewatt.uncertainty.binding import Uncertainty
from hedgewatt.uncertainty.joint import Outcomes

if TYPE_CHECKING:
    from hedgewatt.evaluation.evaluation import Evaluation

Guarantee: TypeAlias = Literal["exact", "conservative", "sampled", "heuristic", "optimistic"]

_TOO_MANY_SCENARIOS = "the plan has too many scenarios to keep a table of them. Evaluate the plan, or set samples."


@dataclass(frozen=True)
class Diagnosis:
    """Why a plan has no decisions, in the model's own names.

    Attributes:
        message: The explanation, with advice.
        rows: The constraints that are involved.
        bounds: The variables whose bounds are involved.
        parameters, scenarios: The uncertain parameters and the scenarios that are involved.
        largest: The largest scale of the uncertainty set, or the highest probability level, that is feasible.
    """

    message: str
    rows: tuple[str, ...] = ()
    bounds: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    scenarios: tuple[str, ...] = ()
    largest: float | None = None

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True, eq=False)
class Decisions:
    """The values of a plan's variables, and the duals of its constraints."""

    now: Floats
    """The first-stage (here-and-now) columns."""
    scenarios: Outcomes | None
    """The scenarios that the plan was made for. None if they were streamed."""
    later: Floats | None
    """The recourse (wait-and-see) columns in each scenario. None if there are too many scenarios to keep them."""
    prices: Floats | None
    """The dual of each row in each scenario."""

    @property
    def scenario_labels(self) -> "Labels | None":
        """The labels of the scenario dimension. None for a plan that was made for the mean or the forecast alone."""
        if self.scenarios is None or list(self.scenarios.labels[:2]) in (["mean"], ["forecast"]):
            return None
        return self.scenarios.labels


@dataclass(frozen=True)
class Estimate:
    """Statistical bounds on the true problem from independent samples, in the model's own sense.

    Attributes:
        replications: The number of SAA replications. It is 0 for SDDP, which makes none.
        bound, bound_interval: The estimate of a value that no plan can beat, and its 95% confidence interval. The
            bound of SDDP is deterministic for the outcomes that it was trained on.
        objective, objective_interval: The estimate of what this plan achieves, and its 95% confidence interval.
            None if the plan is infeasible in some draw.
        gap: A bound on the optimality gap, with 95% confidence. None where `objective` is.
        paths: For SDDP, the number of paths on which the policy was simulated, drawn from its training outcomes.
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
    """The result of a scenario reduction.

    Attributes:
        scenarios, kept: The number of scenarios before and after.
        distance: The mean Euclidean distance from a scenario to the kept one that represents it.
        relative_distance: That distance as a share of the distance of keeping only the best single scenario.
    """

    scenarios: int
    kept: int
    distance: float
    relative_distance: float


class Policy(Protocol):
    """A rule by which a plan's recourse decisions follow from what has been observed."""

    def describe(self, program: Program, name: str) -> xr.Dataset: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """The result of a solve: the decisions, and how far they can be trusted.

    `plan["name"]` gives the values of a variable, and `"name" in plan` says whether there is one.

    Attributes:
        status: "optimal" within the requested gap; "feasible" or "no-plan" if stopped early, with or without
            decisions; or "infeasible", "unbounded" or "failed".
        guarantee: How the problem that was solved relates to the stated one. "exact": it is the same.
            "conservative": it is a safe approximation. "sampled": it is a sample average approximation (SAA).
            "heuristic": nothing is proved. "optimistic": it is a relaxation, which no real policy need reach.
        algorithm: The name of the algorithm that ran.
        objective: The method's objective, such as the expected or the worst cost, in the model's own sense.
        bound: A bound on the optimal objective, in the same sense, or None if none is known.
        gap: The relative gap between `objective` and `bound`.
        seconds: The time taken to compile and solve.
        diagnosis: Why there are no decisions, if there are none.
        method: The method and its options, as a study would write them.
        indicators: The values of the model's indicators, by name.
        facts: What else the method found, such as the probability reached or why it stopped.
        estimate: Statistical bounds from SAA replications or from simulating an SDDP policy, if any.
        reduction: The size and the error of the scenario reduction, if there was one.
        warnings: The warnings of the model and of the solve.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([80, 100, 150], [0.3, 0.5, 0.2]), name="demand")
        >>> capacity = m.add_variables(lower=0, name="capacity")
        >>> bought = m.add_variables(lower=0, name="bought", observes=demand)
        >>> _ = m.add_constraints(capacity + bought - demand >= 0, name="balance")
        >>> _ = m.add_objective(30 * capacity + 120 * bought)
        >>> plan = hw.solve(m, hw.Stochastic())
        >>> plan.status, plan.guarantee, round(plan["capacity"].item(), 2)
        ('optimal', 'exact', 100.0)
        >>> plan["bought"].round(2).values.tolist()
        [0.0, 0.0, 50.0]
    """

    status: Status
    guarantee: Guarantee
    algorithm: str
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    seconds: float = 0.0
    diagnosis: Diagnosis | None = None
    method: Mapping[str, Any] = field(default_factory=dict)
    indicators: Mapping[str, float] = field(default_factory=dict)
    facts: Mapping[str, float | str] = field(default_factory=dict)
    estimate: Estimate | None = None
    reduction: Reduction | None = None
    warnings: tuple[str, ...] = ()
    _program: Program
    _decisions: Decisions | None = None
    _policy: Policy | None = None
    _charts: Mapping[str, Chart] = field(default_factory=dict)
    _tables: Mapping[str, Sheet] = field(default_factory=dict)
    _trace: Floats | None = None
    """The progress of the solve, as rows of seconds, incumbent objective and bound."""
    _stop: Reason | None = field(default=None, metadata={"stored": False})
    """Why the solve ended early, for an algorithm that uses it as one step."""

    @property
    def has_decisions(self) -> bool:
        """Whether the solve found decisions. If it did not, `diagnosis` says why."""
        return self._decisions is not None

    @property
    def variables(self) -> list[str]:
        """The names of the model's variables."""
        return self._program.columns.names

    def __contains__(self, name: object) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> xr.DataArray:
        """Return a variable's values. A recourse variable has the dimension `scenario` in front."""
        block = self._program.columns[name]
        decisions = self._require_decisions()
        is_recourse = self._program.recourse[block.span]
        recourse_before = int(self._program.recourse[: block.start].sum())
        first_stage = decisions.now[block.start - recourse_before :][: (~is_recourse).sum()]
        if not is_recourse.any():
            return block.labelled(first_stage)
        if decisions.later is None:
            raise InputError(f"{name} is a recourse variable, and {_TOO_MANY_SCENARIOS}")
        values = np.empty((len(decisions.later), len(is_recourse)))
        values[:, ~is_recourse] = first_stage
        values[:, is_recourse] = decisions.later[:, recourse_before:][:, : is_recourse.sum()]
        return _labelled(block, values, decisions.scenario_labels)

    @property
    def probabilities(self) -> xr.DataArray:
        """The probabilities of the scenarios that the plan was made for."""
        if (scenarios := self._require_decisions().scenarios) is None:
            raise InputError(f"The scenarios were not listed one by one, as {_TOO_MANY_SCENARIOS}")
        return xr.DataArray(scenarios.probabilities, coords=[scenarios.labels], name="probability")

    @property
    def prices(self) -> dict[str, xr.DataArray]:
        """The dual values (shadow prices) by constraint name: the objective's rise per unit of right-hand side.

        A constraint that differs between scenarios has the dimension `scenario`, and its dual is divided by the
        scenario's probability. With integer variables these are the duals with the integers fixed. The dictionary is
        empty if the method gives no duals.
        """
        decisions = self._require_decisions()
        if decisions.prices is None:
            return {}
        prices = {}
        for block in self._program.rows:
            scenarios = decisions.scenario_labels if self._program.recourse_rows[block.span].any() else None
            prices[block.name] = _labelled(block, decisions.prices[:, block.span], scenarios)
        return prices

    @property
    def tables(self) -> dict[str, xr.DataArray]:
        """The method's further results by title, such as the worst outcome, the worst distribution or water values."""
        return {title: sheet.labelled(title) for title, sheet in self._tables.items()}

    def policy(self, name: str) -> xr.Dataset:
        """Show how a variable reacts to what it observes.

        Only plans with affine decision rules, SDDP plans and rolling-horizon plans have a policy.

        Args:
            name: The name of the variable. For SDDP it must be a state variable.

        Returns:
            For an affine decision rule, its `intercept` and a `slope_P` for each observed parameter P. For SDDP, the
            `water_value` at each `level` of the state. For a rolling horizon, the `step` in which the variable is
            decided and the number of `entries_seen` by then.

        Example:
            >>> m = hw.Model()
            >>> wind = m.add_uncertain(hw.Bounded(20, 60, 40), name="wind")
            >>> gas = m.add_variables(lower=0, name="gas", observes=wind)
            >>> _ = m.add_constraints(gas + wind == 100, name="balance")
            >>> _ = m.add_objective(50 * gas)
            >>> rule = hw.solve(m, hw.Robust(hw.Box(), recourse="affine")).policy("gas")
            >>> round(rule["intercept"].item(), 2), round(rule["slope_wind"].item(), 2)
            (100.0, -1.0)
        """
        self._require_decisions()
        if self._policy is None:
            raise InputError("This plan has no policy: its recourse problem is solved once the outcome is known.")
        return self._policy.describe(self._program, name)

    def evaluate(self, outcomes: Mapping[str, Uncertainty] | None = None, **options: Any) -> "Evaluation":
        """Evaluate the plan out of sample: fix its first stage, and take the recourse decisions in each outcome.

        Args:
            outcomes: Scenarios or a distribution to evaluate on, by parameter name. A parameter that is not named
                follows its held-out data if it has any, and otherwise its declared distribution.
            **options: The options of `hw.compare`, except `foresight`, `sweeps`, `title` and `units`.

        Returns:
            The plan's cost and reliability over the outcomes.

        Example:
            >>> m = hw.Model()
            >>> demand = m.add_uncertain(hw.Scenarios([80, 100, 150], [0.3, 0.5, 0.2]), name="demand")
            >>> capacity = m.add_variables(lower=0, name="capacity")
            >>> bought = m.add_variables(lower=0, name="bought", observes=demand)
            >>> _ = m.add_constraints(capacity + bought - demand >= 0, name="balance")
            >>> _ = m.add_objective(30 * capacity + 120 * bought)
            >>> plan = hw.solve(m, hw.Stochastic())  # builds 100
            >>> round(plan.evaluate({"demand": hw.Scenarios([90, 120])}).mean, 2)  # 3000 + 120 * 20 / 2
            4200.0
        """
        from hedgewatt.evaluation.evaluate import evaluate

        return evaluate(self, outcomes, **options)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the plan and its model for `hw.load`, with a CSV file for each variable.

        Args:
            folder: A new or empty folder, or one that hedgewatt wrote. Earlier results in it are replaced, and files
                that you added are kept.

        Example:
            >>> m = hw.Model()
            >>> output = m.add_variables(lower=40, name="output")
            >>> _ = m.add_objective(25 * output)
            >>> hw.solve(m, hw.Deterministic()).save("dispatch")
            >>> pd.read_csv("dispatch/output.csv").to_dict("list")
            {'value': [40]}
        """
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
        """The 95% confidence interval of `objective`, where that is itself an estimate."""
        return self.estimate.objective_interval if self.estimate and self.estimate.paths else None

    def _repr_html_(self) -> str:
        from hedgewatt.report.page import plan_html

        return plan_html(self)

    def _first_stage(self) -> Floats:
        """Return all the columns, with the recourse columns at zero."""
        values = np.zeros(self._program.columns.size)
        values[~self._program.recourse] = self._require_decisions().now
        return values

    def _by_scenario(self, batch: slice | Ints = slice(None)) -> Floats:
        """Return all the columns in each scenario that the plan was made for, or in a batch of those."""
        if (recourse := self._require_decisions().later) is None:
            raise InputError(f"The recourse decisions are not available, as {_TOO_MANY_SCENARIOS}")
        values = np.tile(self._first_stage(), (len(recourse[batch]), 1))
        values[:, self._program.recourse] = recourse[batch]
        return values

    def _with_warnings(self, *warnings: str) -> "Plan":
        """Return the plan with these warnings added."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def _with_facts(self, **facts: float | str) -> "Plan":
        return replace(self, facts={**self.facts, **facts})

    def _require_decisions(self) -> Decisions:
        """Return the decisions, or raise an InputError that says why there are none."""
        if self._decisions is None:
            raise InputError(f"This plan has no decisions: its status is {self.status}. {self.diagnosis}")
        return self._decisions


def _labelled(block: Block, values: Floats, scenarios: "Labels | None") -> xr.DataArray:
    """Label a block's values by scenario. Without scenario labels, only the first row is used."""
    return block.labelled(values[0] if scenarios is None else values, scenarios)
