"""`Comparison`: several plans, evaluated on the same outcomes, and the content of summary.json."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.evaluation.frontier import Frontier
from hedgewatt.evaluation.options import Sweep
from hedgewatt.evaluation.statistics import Difference, paired, tail_terms
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.tables.writing import atomic_write

SUMMARY_FORMAT = 1
_MAX_VIOLATIONS_LISTED = 20
_TABLE_PLAN_KEYS = ("status", "guarantee", "objective", "gap")
_TABLE_EVALUATION_KEYS = ("mean", "std", "cvar", "worst", "reliability", "infeasible", "survivors_only")
_RESULT_KEYS = ("status", "guarantee", "objective", "bound", "gap", "algorithm", "seconds")
_DETAIL_KEYS = ("diagnosis", "indicators", "facts", "method", "estimate", "reduction")
_SWEEP_KEYS = ("mean", "mean_interval", "cvar", "reliability", "survivors_only")


@dataclass(frozen=True, eq=False)
class SweepResult:
    """The result of a `Sweep`: for each plan, one evaluation for each of the sweep's factors."""

    sweep: Sweep
    evaluations: Mapping[str, list[Evaluation]]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several plans and their evaluations on the same outcomes, as `hw.compare` returns them.

    Attributes:
        plans: The plans, by name.
        evaluations: By name, the evaluation of each plan that has decisions and could be evaluated.
        foresight: The evaluation with perfect information (the wait-and-see solution), if it was asked for.
        sweeps: For each `Sweep`, the `sweep` itself and its `evaluations`, by plan and then by factor.
        title: The title of the report.
        warnings: What the plans and their evaluation warned of.
        frontiers: For each `Vary`, its `plans`, their `evaluations`, and a `table()` of them.
        units: The unit of "cost" and of any variable or chart, for the report.

    Example:
        >>> m = hw.Model()
        >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
        >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
        >>> result = hw.compare(m, {"base": hw.Deterministic()})
        >>> round(result.evaluations["base"].mean, 2), round(result.evaluations["base"].worst, 2)
        (500.0, 600.0)
    """

    plans: Mapping[str, Plan]
    evaluations: Mapping[str, Evaluation] = field(default_factory=dict)
    foresight: Evaluation | None = None
    sweeps: tuple[SweepResult, ...] = ()
    title: str = ""
    warnings: tuple[str, ...] = ()
    _program: Program | None = None
    """The model that was solved with perfect information."""
    frontiers: tuple[Frontier, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    _record: Mapping[str, Any] = field(default_factory=dict)
    """What it takes to repeat the work: the `settings`, and of a study its `text` and the digests of its `files`."""

    @property
    def sense(self) -> str:
        """The sense of the objective: "min" for a cost, "max" for a value."""
        return "min" if self._sign > 0 else "max"

    @property
    def _sign(self) -> int:
        """The factor that turns a figure in the model's own sense into a cost."""
        return -1 if any(plan._program.sign < 0 for plan in self.plans.values()) else 1

    def difference(self, plan: str, baseline: str) -> Difference | None:
        """Estimate the expected cost of one plan less that of another, pairing them outcome by outcome.

        Args:
            plan, baseline: The names of two evaluated plans.

        Returns:
            The `mean` of `plan` less `baseline` with its 95% `interval`, over the `samples` outcomes in which both
            have a cost; `survivors_only` says whether that leaves any out. None if there is no such outcome.

        Example:
            >>> m = hw.Model()
            >>> demand = m.add_uncertain(hw.Scenarios([80, 120]), name="demand")
            >>> ahead = m.add_variables(lower=0, name="ahead")
            >>> spot = m.add_variables(lower=0, name="spot", observes=demand)
            >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
            >>> m.add_objective(ahead + 3 * spot)
            >>> result = hw.compare(m, {"mean": hw.Deterministic(), "hedged": hw.Stochastic()})
            >>> round(result.difference("hedged", "mean").mean, 2)  # 120 - 130
            -10.0
        """
        return _paired(self.evaluations[plan], self.evaluations[baseline], 1)

    def tail_difference(self, plan: str, baseline: str) -> Difference | None:
        """Estimate the CVaR of one plan less that of another. Each is the mean of that plan's own worst outcomes.

        Args:
            plan, baseline: The names of two evaluated plans.

        Returns:
            The same fields as `difference`, or None if there is no outcome in which both have a cost.

        Example:
            >>> m = hw.Model()
            >>> demand = m.add_uncertain(hw.Scenarios([80, 120]), name="demand")
            >>> ahead = m.add_variables(lower=0, name="ahead")
            >>> spot = m.add_variables(lower=0, name="spot", observes=demand)
            >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
            >>> m.add_objective(ahead + 3 * spot)
            >>> result = hw.compare(m, {"mean": hw.Deterministic(), "hedged": hw.Stochastic()}, tail=0.5)
            >>> round(result.tail_difference("hedged", "mean").mean, 2)  # 120 - (100 + 3 * 20)
            -40.0
        """
        evaluation = self.evaluations[plan]
        weights = evaluation.costs.probability.values
        costs = self._sign * np.array([evaluation.costs.values, self.evaluations[baseline].costs.values])
        costs[:, np.isnan(costs).any(axis=0)] = np.nan
        if not weights[~np.isnan(costs[0])].sum():
            return None
        one, other = (self._sign * tail_terms(row, weights, evaluation.tail) for row in costs)
        return paired(one, other, weights)

    @property
    def value_of_stochastic_solution(self) -> dict[str, Difference | None]:
        """The value of the stochastic solution (VSS) of each risk-neutral stochastic plan, as a `difference`.

        It is what the plan gains over the expected-value solution, `hw.Deterministic()` on the same model, which must
        be among the plans.
        """
        evaluated = {name: self.plans[name] for name in self.evaluations}
        gains: dict[str, Difference | None] = {}
        for (name, plan), (baseline, other) in itertools.product(evaluated.items(), repeat=2):
            neutral = plan.method.get("method") == "stochastic" and "risk" not in plan.method
            at_mean = other.method.get("method") == "deterministic" and other.method.get("at") == "mean"
            if neutral and at_mean and plan._program.same_as(other._program):
                gains.setdefault(name, _paired(self.evaluations[name], self.evaluations[baseline], -self._sign))
        return gains

    @property
    def value_of_foresight(self) -> dict[str, Difference | None]:
        """What knowing each outcome in advance would gain over each plan of the same model, as a `difference`.

        For the optimal risk-neutral plan this is the expected value of perfect information (EVPI). It is empty without
        `foresight=True`.
        """
        if self.foresight is None or self._program is None:
            return {}
        names = [name for name in self.evaluations if self.plans[name]._program.same_as(self._program)]
        return {name: _paired(self.foresight, self.evaluations[name], -self._sign) for name in names}

    def table(self) -> pd.DataFrame:
        """Tabulate the plans and their evaluations.

        Returns:
            One row for each plan: its `status`, `guarantee`, `objective` and `gap`, and from its evaluation `mean`,
            `std`, `cvar`, `worst`, `reliability`, `infeasible` and `survivors_only`.

        Example:
            >>> m = hw.Model()
            >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
            >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
            >>> result = hw.compare(m, {"base": hw.Deterministic()})
            >>> result.table().loc["base", ["mean", "std", "worst"]].astype(float).round(2).to_dict()
            {'mean': 500.0, 'std': 100.0, 'worst': 600.0}
        """
        rows = {name: {key: getattr(plan, key) for key in _TABLE_PLAN_KEYS} for name, plan in self.plans.items()}
        for name, evaluation in self.evaluations.items():
            rows[name] |= {key: getattr(evaluation, key) for key in _TABLE_EVALUATION_KEYS}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("plan")

    def summary(self) -> dict[str, Any]:
        """Collect all the figures as plain data.

        Returns:
            The content of summary.json. A number that is not finite is None.

        Example:
            >>> m = hw.Model()
            >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
            >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
            >>> result = hw.compare(m, {"base": hw.Deterministic()})
            >>> round(result.summary()["plans"]["base"]["evaluation"]["mean"], 2)
            500.0
        """
        plans = {}
        for name, plan in self.plans.items():
            plans[name] = {key: getattr(plan, key) for key in _RESULT_KEYS + _DETAIL_KEYS}
            plans[name]["evaluation"] = _evaluation_summary(self.evaluations.get(name))
        differences = [
            {"plan": plan, "baseline": baseline, **asdict(difference), "cvar": self.tail_difference(plan, baseline)}
            for baseline, plan in itertools.combinations(self.evaluations, 2)
            if (difference := self.difference(plan, baseline))
        ]
        summary = {
            "format": SUMMARY_FORMAT,
            "title": self.title,
            "sense": self.sense,
            "warnings": self.warnings,
            "plans": plans,
            "differences": differences,
            "foresight": _evaluation_summary(self.foresight),
            "value_of_stochastic_solution": self.value_of_stochastic_solution,
            "value_of_foresight": self.value_of_foresight,
            "sweeps": [_sweep_summary(swept) for swept in self.sweeps],
            "frontiers": [_frontier_summary(frontier) for frontier in self.frontiers],
            "units": self.units,
        }
        return dict(_to_json(summary))

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the report, as one HTML file that needs no network.

        Args:
            path: The file to write. One that exists is replaced.

        Example:
            >>> from pathlib import Path
            >>> m = hw.Model()
            >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
            >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
            >>> hw.compare(m, {"base": hw.Deterministic()}, title="Gas purchase").to_html("report.html")
            >>> "<h1>Gas purchase</h1>" in Path("report.html").read_text(encoding="utf-8")
            True
        """
        from hedgewatt.report.page import render

        with atomic_write(Path(path)) as draft:
            draft.write_text(render(self), encoding="utf-8")

    def figures(self) -> dict[str, Any]:
        """Draw the report's charts.

        Returns:
            The charts as Plotly figures, by title.

        Example:
            >>> m = hw.Model()
            >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
            >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
            >>> result = hw.compare(m, {"base": hw.Deterministic()})
            >>> result.figures()["All outcomes"].layout.xaxis.title.text
            'cost'
        """
        from hedgewatt.report.page import figures

        return figures(self)

    def __repr__(self) -> str:
        return self.table().to_string()

    def _repr_html_(self) -> str:
        from hedgewatt.report.page import comparison_html

        return comparison_html(self)


def _paired(one: Evaluation, other: Evaluation, sign: int) -> Difference | None:
    return paired(sign * one.costs.values, sign * other.costs.values, one.costs.probability.values)


def _evaluation_summary(evaluation: Evaluation | None) -> dict[str, Any] | None:
    if evaluation is None:
        return None
    names = [each.name for each in fields(evaluation) if each.name not in ("costs", "_failure_probabilities")]
    violations = evaluation.broken_rows.head(_MAX_VIOLATIONS_LISTED).reset_index().to_dict("records")
    return {name: getattr(evaluation, name) for name in names} | {"broken_rows": violations}


def _sweep_summary(swept: SweepResult) -> dict[str, Any]:
    plans = {
        name: {key: [getattr(evaluation, key) for evaluation in evaluations] for key in _SWEEP_KEYS}
        for name, evaluations in swept.evaluations.items()
    }
    return asdict(swept.sweep) | {"factors": list(swept.sweep.factors), "plans": plans}


def _frontier_summary(frontier: Frontier) -> dict[str, Any]:
    figures = {str(name): column.tolist() for name, column in frontier.table().items()}
    return {key: getattr(frontier.vary, key) for key in ("plan", "option", "values")} | {"figures": figures}


def _to_json(value: Any) -> Any:
    """Convert to what JSON has: no tuples, no NumPy numbers, and null for what is not finite."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {name: _to_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
