"""`Vary`, a parametric sweep of one option of a plan, and `Frontier`, the plans that result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, suggestion
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.options import Checked
from hedgewatt.plans.plan import Plan

MODEL_PREFIX = "model."
"""The prefix of an option that belongs to the model, and not to the method."""

_EVALUATION_KEYS = ("mean", "cvar", "std", "worst", "reliability", "survivors_only")


@dataclass(frozen=True)
class Vary(Checked):
    """A sweep for `hw.compare` that solves one plan again for each value of an option.

    All the resulting plans are evaluated on the same outcomes, and make an entry of `Comparison.frontiers`.

    Args:
        plan: The name of the plan.
        option: The option of its method. A nested one is dotted, as in "ambiguity.radius". One of the model is
            "model.KEY".
        values: The values that the option takes.
        x, y: The columns of the frontier's table that the report draws against each other. By default it draws the
            objective against the option, and also the expected cost, or the reliability if that varies.
        build: For an option of the model, a function from a value to the model.

    Example:
        >>> m = hw.Model()
        >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
        >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
        >>> vary = hw.Vary("cautious", "risk.weight", [0, 0.5, 1])
        >>> result = hw.compare(m, {"cautious": hw.Stochastic(risk=hw.CVaR(0.5, 0.5))}, sweeps=[vary])
        >>> result.frontiers[0].table()["objective"].round(2).tolist()  # from the mean to the worse half
        [500.0, 550.0, 600.0]
    """

    plan: str
    option: str
    values: Sequence[bool | int | float | str]
    x: str | None = None
    y: str | None = None
    build: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "values", [v.item() if isinstance(v, np.generic) else v for v in self.values])
        if not self.values:
            raise InputError(f"values is empty. Give those that {self.option} is to take.")
        if len(set(self.values)) < len(self.values):
            raise InputError("values holds one twice. Keep one.")


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """For each value of a sweep, its plan and, if it could be evaluated, its evaluation."""

    vary: Vary
    plans: Sequence[Plan]
    evaluations: Sequence[Evaluation | None]

    def table(self) -> pd.DataFrame:
        """One row for each value: the plan's objective, its evaluation, and its indicators and facts."""
        rows = []
        for plan, evaluation in zip(self.plans, self.evaluations, strict=True):
            row: dict[str, Any] = {**plan.facts, **plan.indicators}
            if evaluation is not None:
                row |= {f"chance of {each.label}": each.probability for each in evaluation.shortfalls.values()}
                if evaluation.ties_against is not None:
                    row["ties_against"] = evaluation.ties_against
                row = {key: getattr(evaluation, key) for key in _EVALUATION_KEYS} | row
            rows.append({"status": plan.status, "guarantee": plan.guarantee, "objective": plan.objective} | row)
        return pd.DataFrame(rows, index=pd.Index(list(self.vary.values), name=self.vary.option))

    @property
    def unknown_axes(self) -> list[str]:
        """A message for each of `x` and `y` that names no column of the table."""
        known = [self.vary.option, *self.table().columns]
        return [
            f'there is no figure "{axis}" to draw. {suggestion(axis, known)}'
            for axis in (self.vary.x, self.vary.y)
            if axis is not None and axis not in known
        ]

    def __repr__(self) -> str:
        return self.table().to_string()
