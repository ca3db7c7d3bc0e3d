"""Several plans, judged on the same outcomes."""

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
from hedgewatt.tables.writing import drafting

SUMMARY_FORMAT = 1
_ROWS_LISTED = 20
_PLAN_KEYS = (
    "status",
    "guarantee",
    "objective",
    "bound",
    "gap",
    "algorithm",
    "seconds",
    "diagnosis",
    "indicators",
    "facts",
    "method",
    "estimate",
    "reduction",
)
_SWEPT_KEYS = ("mean", "mean_interval", "cvar", "reliability", "survivors_only")


@dataclass(frozen=True, eq=False)
class Swept:
    """For each plan, an evaluation for each of the sweep's factors."""

    sweep: Sweep
    evaluations: Mapping[str, list[Evaluation]]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`evaluations` has the plans that have decisions."""

    plans: Mapping[str, Plan]
    evaluations: Mapping[str, Evaluation] = field(default_factory=dict)
    foresight: Evaluation | None = None
    sweeps: tuple[Swept, ...] = ()
    title: str = ""
    warnings: tuple[str, ...] = ()
    _program: Program | None = None
    """The model that foresight was solved on."""
    frontiers: tuple[Frontier, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    _record: Mapping[str, Any] = field(default_factory=dict)
    """What it takes to repeat the work: the `settings`, and of a study its `text` and the digests of its `files`."""

    @property
    def sense(self) -> str:
        return "max" if any(plan._program.sign < 0 for plan in self.plans.values()) else "min"

    def difference(self, plan: str, baseline: str) -> Difference | None:
        """`plan` less `baseline`, on the outcomes that both survive; None if there are none."""
        return _paired(self.evaluations[plan], self.evaluations[baseline], 1)

    def tail_difference(self, plan: str, baseline: str) -> Difference | None:
        """The same for the mean of the worst outcomes, each plan's own."""
        judged, sign = (self.evaluations[plan], self.evaluations[baseline]), 1 if self.sense == "min" else -1
        costs, weights = sign * np.array([each.costs.values for each in judged]), judged[0].costs.probability.values
        costs[:, np.isnan(costs).any(axis=0)] = np.nan
        if not weights[~np.isnan(costs[0])].sum():
            return None
        one, other = (sign * tail_terms(row, weights, judged[0].tail) for row in costs)
        return paired(one, other, weights)

    @property
    def value_of_stochastic_solution(self) -> dict[str, Difference | None]:
        """What each risk-neutral stochastic plan gains over the plan for the mean of the same model."""
        judged = {name: self.plans[name] for name in self.evaluations}
        gains: dict[str, Difference | None] = {}
        for (name, plan), (baseline, other) in itertools.product(judged.items(), repeat=2):
            neutral = plan.method.get("method") == "stochastic" and "risk" not in plan.method
            at_mean = other.method.get("method") == "deterministic" and other.method.get("at") == "mean"
            if neutral and at_mean and plan._program.same_as(other._program):
                gains.setdefault(name, self._gain(self.evaluations[name], self.evaluations[baseline]))
        return gains

    @property
    def value_of_foresight(self) -> dict[str, Difference | None]:
        """What knowing each outcome in advance would gain over each plan of the same model."""
        if self.foresight is None or self._program is None:
            return {}
        names = [name for name in self.evaluations if self.plans[name]._program.same_as(self._program)]
        return {name: self._gain(self.foresight, self.evaluations[name]) for name in names}

    def table(self) -> pd.DataFrame:
        """One row for each plan."""
        rows = {}
        for name, plan in self.plans.items():
            rows[name] = {key: getattr(plan, key) for key in ("status", "guarantee", "objective", "gap")}
            if judged := self.evaluations.get(name):
                keys = ("mean", "std", "cvar", "worst", "reliability", "infeasible", "survivors_only")
                rows[name] |= {key: getattr(judged, key) for key in keys}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("plan")

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        plans = {
            name: {key: getattr(plan, key) for key in _PLAN_KEYS} | {"evaluation": _judged(self.evaluations.get(name))}
            for name, plan in self.plans.items()
        }
        differences = [
            {"plan": plan, "baseline": baseline, **asdict(difference), "cvar": self.tail_difference(plan, baseline)}
            for baseline, plan in itertools.combinations(self.evaluations, 2)
            if (difference := self.difference(plan, baseline))
        ]
        summary: dict[str, Any] = _plain(
            {
                "format": SUMMARY_FORMAT,
                "title": self.title,
                "sense": self.sense,
                "warnings": self.warnings,
                "plans": plans,
                "differences": differences,
                "foresight": _judged(self.foresight),
                "value_of_stochastic_solution": self.value_of_stochastic_solution,
                "value_of_foresight": self.value_of_foresight,
                "sweeps": [_swept(swept) for swept in self.sweeps],
                "frontiers": [_frontier(frontier) for frontier in self.frontiers],
                "units": self.units,
            }
        )
        return summary

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the report: one file that needs no network."""
        from hedgewatt.report.page import render

        with drafting(Path(path)) as draft:
            draft.write_text(render(self), encoding="utf-8")

    def figures(self) -> dict[str, Any]:
        """The report's charts as Plotly figures, by title."""
        from hedgewatt.report.page import figures

        return figures(self)

    def __repr__(self) -> str:
        return self.table().to_string()

    def _repr_html_(self) -> str:
        from hedgewatt.report.page import comparison_html

        return comparison_html(self)

    def _gain(self, better: Evaluation, baseline: Evaluation) -> Difference | None:
        return _paired(better, baseline, 1 if self.sense == "max" else -1)


def _paired(one: Evaluation, other: Evaluation, sign: int) -> Difference | None:
    return paired(sign * one.costs.values, sign * other.costs.values, one.costs.probability.values)


def _judged(evaluation: Evaluation | None) -> dict[str, Any] | None:
    if evaluation is None:
        return None
    figures = {f.name: getattr(evaluation, f.name) for f in fields(evaluation) if f.name not in ("costs", "_troubles")}
    return figures | {"broken_rows": evaluation.broken_rows.head(_ROWS_LISTED).reset_index().to_dict("records")}


def _swept(swept: Swept) -> dict[str, Any]:
    plans = {
        name: {key: [getattr(evaluation, key) for evaluation in evaluations] for key in _SWEPT_KEYS}
        for name, evaluations in swept.evaluations.items()
    }
    return asdict(swept.sweep) | {"factors": list(swept.sweep.factors), "plans": plans}


def _frontier(frontier: Frontier) -> dict[str, Any]:
    table = frontier.table()
    figures = {str(name): table[name].tolist() for name in table}
    return {key: getattr(frontier.vary, key) for key in ("plan", "option", "values")} | {"figures": figures}


def _plain(value: Any) -> Any:
    """Only what JSON has: no tuples, no NumPy numbers, and null for what is not finite."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
