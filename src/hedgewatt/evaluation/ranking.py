"""Which uncertain numbers matter: how far the plan for the mean breaks each row, and what each parameter costs.

The test of rows follows the case study of Ben-Tal and Nemirovski (2000): keep the nominal solution, and move the data.
The cost of one entry is of first order, from the nominal prices. That of a whole parameter comes from solving again.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hedgewatt import progress
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, warn
from hedgewatt.evaluation.options import EvaluationOptions, EvaluationSample
from hedgewatt.labels import Block
from hedgewatt.methods.deterministic import Deterministic
from hedgewatt.methods.solve import Compiled, check, run
from hedgewatt.model.views import Views
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import FileModel, Program
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import HOLDS
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes

if TYPE_CHECKING:
    from hedgewatt.model.model import Model


_NUMBERS_AT_ONCE = 5_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """Three tables, each with what matters most on top. Costs are losses, whether the model minimises or maximises."""

    objective: float
    """Of the plan for the mean."""
    rows: pd.DataFrame
    parameters: pd.DataFrame
    entries: pd.DataFrame

    def __repr__(self) -> str:
        return self.text()

    def text(self, top: int = 10) -> str:
        """The first `top` lines of each table."""
        tables = {
            "What each parameter costs at its worst and saves at its best, if the plan is made again": self.parameters,
            "What each entry costs at its worse end, to first order": self.entries,
            "How far the plan breaks each row if no decision changes": self.rows,
        }
        parts = [f"The plan for the mean has the objective {self.objective:,.8g}."]
        for title, table in tables.items():
            shown = table.head(top).reset_index().to_string(index=False, float_format="{:,.5g}".format)
            more = f"\nand {len(table) - top:,} more" * (len(table) > top)
            parts.append(f"{title}:\n{shown}{more}" if len(table) else f"{title}: there is none.")
        return "\n\n".join(parts)


def rank(
    model: "Model | FileModel",
    *,
    samples: int | None = None,
    seed: int = 0,
    gap: float = 1e-4,
    time_limit: float | None = None,
    solver: SolverName = "auto",
) -> Ranking:
    """Solve for the mean, and find what that plan is most exposed to. The limits are for each solve.

    The outcomes are the declared scenarios, or `samples` draws. There are two more solves for each parameter.
    """
    settings = Settings(gap=gap, time_limit=time_limit, seed=seed, solver=solver)
    return ranking_of(Compiled.of(model).program, EvaluationOptions(samples=samples), settings)


def ranking_of(program: Program, judging: EvaluationOptions, settings: Settings) -> Ranking:
    if not program.parameters.size:
        raise InputError("Nothing is uncertain in this model, so there is nothing to rank. Declare a parameter.")
    if program.unusual:
        raise InputError(f"{program.unusual}, and the ranking takes only linear rows that hold in each outcome.")
    outcomes, mean = (
        EvaluationSample.of(program.knowledge, None, judging, settings.seed).outcomes,
        program.knowledge.mean,
    )
    with progress.task("solving for the mean"):
        plan = _solved_at(program, mean, settings)
    if plan.objective is None:
        raise InputError(f"There is no plan for the mean to rank by: it is {plan.status}. {plan.diagnosis}")
    decided, values = plan._decided(), plan._by_scenario()[0]
    if decided.prices is None:
        raise InputError("The plan for the mean has no prices to rank by. Allow more time.")
    exposure = _Exposure(program, values, outcomes)
    slopes = exposure.slopes(program.sign * decided.prices[0])
    # An entry that costs nothing at first may still make a slack row bind.
    tightening = np.isfinite(program.row_lower).astype(float) - np.isfinite(program.row_upper)
    leaning = np.where(slopes != 0, slopes, 1e-12 * exposure.slopes(tightening))
    parameters = [_parameter(plan, exposure, block, leaning, settings) for block in program.parameters]
    table = pd.DataFrame(parameters, pd.Index(program.parameters.names, name="parameter"), ["cost", "saving"])
    return Ranking(plan.objective, exposure.rows(), _sorted(table, "cost"), exposure.entries(slopes))


class _Exposure:
    """With all decisions fixed, each row and the cost are affine in the parameters."""

    def __init__(self, program: Program, values: Floats, outcomes: Outcomes) -> None:
        knowledge = program.knowledge
        self.program, self.outcomes, self.mean, self._values = program, outcomes, knowledge.mean, values
        self._moves = program.row_slopes_at(values)
        self.boxed = np.zeros(len(self.mean), dtype=bool)
        """The entries of which only a range is known, so that all can be at an end together."""
        lower, upper = knowledge.gather("lower"), knowledge.gather("upper")
        for block in program.parameters:
            finite = np.isfinite(upper[block.span] - lower[block.span]) & ~knowledge.support.touched[block.span]
            self.boxed[block.span] = isinstance(knowledge.laws[block.name], BoundedSupport) and finite.all()
        self.low = np.where(self.boxed, lower, outcomes.values.min(axis=0))
        self.high = np.where(self.boxed, upper, outcomes.values.max(axis=0))

    def slopes(self, duals: Floats) -> Floats:
        """Of the least cost, along each entry."""
        direct = self._values @ self.program.cost_slopes + self.program.constant_slopes
        return np.asarray(direct - duals @ self._moves)

    def worst(self, block: Block, slopes: Floats) -> Floats:
        """The mean, with one parameter where these slopes make it dearest: at a corner, or in one of the outcomes."""
        outcome, own = self.mean.copy(), slopes[block.span]
        if self.boxed[block.span].all():
            ends = np.where(own > 0, self.high[block.span], self.low[block.span])
            outcome[block.span] = np.where(own == 0, outcome[block.span], ends)
        else:
            outcome[block.span] = self.outcomes.values[np.argmax(self.outcomes.values[:, block.span] @ own), block.span]
        return outcome

    def entries(self, slopes: Floats) -> pd.DataFrame:
        cost = np.maximum(slopes * (self.low - self.mean), slopes * (self.high - self.mean)) + 0.0
        names = pd.Index(self.program.parameters.entry_names(), name="entry")
        columns = {"cost": cost, "slope": self.program.sign * slopes + 0.0, "low": self.low, "high": self.high}
        return _sorted(pd.DataFrame(columns, names), "cost")

    def rows(self) -> pd.DataFrame:
        program, chosen = self.program, np.flatnonzero(self.program.uncertain_rows)
        level, moves = program.activity(self._values[None], self.mean[None])[0, chosen], self._moves[chosen]
        above, below = level - program.row_upper[chosen], program.row_lower[chosen] - level
        size = self._sizes()[chosen]
        # The entries that are not boxed take their values in the outcomes, and the others their worst ends too.
        corners = [
            part.maximum(0) @ ((self.high - self.mean) * self.boxed)
            + part.minimum(0) @ ((self.low - self.mean) * self.boxed)
            for part in (moves, -moves)
        ]
        probability, mean, worst = np.zeros((3, len(chosen)))
        batches = 1 + len(self.outcomes) * len(chosen) // _NUMBERS_AT_ONCE
        for batch in np.array_split(np.arange(len(self.outcomes)), min(batches, len(self.outcomes))):
            steps, chances = self.outcomes.values[batch] - self.mean, self.outcomes.probabilities[batch]
            shift, unboxed = steps @ moves.T, (steps * ~self.boxed) @ moves.T
            broken = np.maximum(above + shift, below - shift)
            broken = np.where(broken > HOLDS * size, broken, 0)
            probability, mean = probability + chances @ (broken > 0), mean + chances @ broken
            extreme = np.maximum(above + corners[0] + unboxed, below + corners[1] - unboxed).max(axis=0)
            worst = np.maximum(worst, np.where(extreme > HOLDS * size, extreme, 0))
        names = pd.Index(program.rows.entry_names(), name="row")[chosen]
        columns = {"share": worst / size, "worst": worst, "mean": mean, "probability": np.minimum(probability, 1)}
        return _sorted(pd.DataFrame(columns, names), "share")

    def _sizes(self) -> Floats:
        """What each row balances at the mean: half the sum of its terms and right-hand side, and at least its unit."""
        program, matrix = self.program, self.program.matrix_at(self.mean)
        sides = np.array([program.row_lower, program.row_upper]) - program.row_slopes @ self.mean
        side = np.abs(np.where(np.isfinite(sides), sides, 0)).max(axis=0)
        return np.asarray(np.maximum((abs(matrix) @ np.abs(self._values) + side) / 2, scaled(program).units.rows))


def _parameter(plan: Plan, exposure: _Exposure, block: Block, slopes: Floats, settings: Settings) -> list[float]:
    """The loss at its worst and the gain at its best. Infinite where there is then no plan, or no limit."""
    program, changes = exposure.program, []
    for direction in (1, -1):
        with progress.task(f"solving for the {'worst' if direction > 0 else 'best'} {block.name}"):
            other = _solved_at(program, exposure.worst(block, direction * slopes), settings)
        if other.objective is None:
            change = {"infeasible": np.inf, "unbounded": -np.inf}.get(other.status, np.nan)
        else:
            change = program.sign * (other.objective - (plan.objective or 0))
        changes.append(direction * change + 0.0)
    return changes


def _solved_at(program: Program, outcome: Floats, settings: Settings) -> Plan:
    laws = {block.name: Discrete.certain(outcome[block.span]) for block in program.parameters}
    certain = replace(program, knowledge=replace(program.knowledge, laws=laws))
    check(Deterministic(), certain, settings)
    plan = run(Deterministic(), Compiled(certain, Views(), 0.0), settings)
    if plan.status in ("feasible", "no-plan", "failed"):
        warn(f'A solve for the ranking ended as "{plan.status}", so its figures are not exact. Allow more time.')
    return plan


def _sorted(table: pd.DataFrame, by: str) -> pd.DataFrame:
    return table.sort_values(by, ascending=False, kind="stable")
