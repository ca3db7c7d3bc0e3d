"""Sensitivity analysis: how far the expected-value solution violates each constraint, and what each parameter costs.

The test of constraints follows the case study of Ben-Tal and Nemirovski (2000): keep the nominal solution, and move the
data. The cost of one entry is of first order, from the nominal duals. That of a parameter comes from solving again.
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
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes

if TYPE_CHECKING:
    from hedgewatt.model.model import Model


_MAX_BATCH_NUMBERS = 5_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """The uncertain numbers and the constraints of a model, ranked by how much they matter, as `hw.rank` returns them.

    Each table has what matters most on top. Costs are losses, whether the model minimises or maximises.

    Attributes:
        objective: The objective of the expected-value solution.
        rows: For each uncertain constraint, if no decision changes: its `worst` violation, that as a `share` of the
            constraint's size, its `mean` violation, and the `probability` of one.
        parameters: For each parameter, if the model is solved again: the `cost` of its worst value and the `saving` at
            its best. The cost is infinite if the model is then infeasible.
        entries: For each entry of a parameter: the `slope` of the objective, its `low` and `high` values, and the
            `cost`, to first order, of the worse of the two.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Bounded(80, 120), name="demand")
        >>> price = m.add_uncertain(hw.Bounded(45, 55), name="price")
        >>> bought = m.add_variables(lower=0, name="bought")
        >>> _ = m.add_constraints(bought >= demand, name="balance")
        >>> m.add_objective(price * bought)
        >>> hw.rank(m).rows["worst"].round(2).to_dict()  # 100 are bought, and 120 may be needed
        {'balance': 20.0}
    """

    objective: float
    rows: pd.DataFrame
    parameters: pd.DataFrame
    entries: pd.DataFrame

    def __repr__(self) -> str:
        return self.text()

    def text(self, top: int = 10) -> str:
        """Write the ranking as text, for a terminal.

        Args:
            top: How many lines of each table to show.

        Returns:
            The objective, and the three tables under their headings.

        Example:
            >>> m = hw.Model()
            >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
            >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
            >>> print(hw.rank(m).text(top=1).splitlines()[0])
            The expected-value solution (the plan for the mean) has the objective 500.
        """
        tables = {
            "What each parameter costs at its worst and saves at its best, if the plan is made again": self.parameters,
            "What each entry costs at its worse end, to first order": self.entries,
            "How far the plan violates each constraint if no decision changes": self.rows,
        }
        parts = [f"The expected-value solution (the plan for the mean) has the objective {self.objective:,.8g}."]
        for title, table in tables.items():
            shown = table.head(top).reset_index().to_string(index=False, float_format="{:,.5g}".format)
            more = f"\nand {len(table) - top:,} more" if len(table) > top else ""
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
    """Find which uncertain parameters and constraints matter most to the expected-value solution.

    The model is solved with every parameter at its mean, and twice more for each parameter: at its worst and at its
    best. A `Bounded` parameter goes to the ends of its range. For any other, these are sought among the outcomes.

    Args:
        model: A linear or mixed-integer model, from `hw.Model` or `hw.from_file`.
        samples: The most outcomes to use. By default all the scenarios if there are up to 10,000, or else 1,000 draws.
        seed: The seed of the draws.
        gap: The relative optimality gap at which a solve stops.
        time_limit: The seconds allowed for each solve. By default there is no limit.
        solver: The solver to use. "auto" picks one that can take the problem.

    Returns:
        Tables of the parameters, their entries and the constraints, each with what matters most on top.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Bounded(80, 120), name="demand")
        >>> price = m.add_uncertain(hw.Bounded(45, 55), name="price")
        >>> bought = m.add_variables(lower=0, name="bought")
        >>> _ = m.add_constraints(bought >= demand, name="balance")
        >>> m.add_objective(price * bought)
        >>> hw.rank(m).parameters["cost"].round(2).to_dict()  # 20 more at 50, or 100 at 5 more
        {'demand': 1000.0, 'price': 500.0}
    """
    settings = Settings(gap=gap, time_limit=time_limit, seed=seed, solver=solver)
    return rank_program(Compiled.of(model).program, EvaluationOptions(samples=samples), settings)


def rank_program(program: Program, options: EvaluationOptions, settings: Settings) -> Ranking:
    if not program.parameters.size:
        raise InputError("Nothing is uncertain in this model, so there is nothing to rank. Declare a parameter.")
    if reason := program.nonstandard_reason:
        raise InputError(f"{reason}, and the ranking takes only linear constraints that hold in each outcome.")
    outcomes = EvaluationSample.of(program.knowledge, None, options, settings.seed).outcomes
    with progress.task("solving for the mean"):
        plan = _solved_at(program, program.knowledge.mean, settings)
    if plan.objective is None:
        raise InputError(f"There is no expected-value solution to rank by: it is {plan.status}. {plan.diagnosis}")
    values = plan._by_scenario()[0]
    if (prices := plan._require_decisions().prices) is None:
        raise InputError("The expected-value solution has no prices to rank by. Allow more time.")
    sensitivity = _Sensitivity(program, values, outcomes)
    slopes = sensitivity.slopes(program.sign * prices[0])
    # An entry that costs nothing at first may still make a slack constraint bind.
    tightening = np.isfinite(program.row_lower).astype(float) - np.isfinite(program.row_upper)
    directions = np.where(slopes != 0, slopes, 1e-12 * sensitivity.slopes(tightening))
    parameters = [_cost_and_saving(plan, sensitivity, block, directions, settings) for block in program.parameters]
    table = pd.DataFrame(parameters, pd.Index(program.parameters.names, name="parameter"), ["cost", "saving"])
    return Ranking(plan.objective, sensitivity.rows(), _sorted(table, "cost"), sensitivity.entries(slopes))


class _Sensitivity:
    """A solution's sensitivity to the parameters. With decisions fixed, constraints and cost are affine in them."""

    def __init__(self, program: Program, values: Floats, outcomes: Outcomes) -> None:
        knowledge = program.knowledge
        self.program = program
        self.outcomes = outcomes
        self.mean = knowledge.mean
        self._values = values
        self._row_slopes = program.row_slopes_at(values)
        self.boxed = np.zeros(len(self.mean), dtype=bool)
        """The entries of which only a range is known, so that all can be at an end together."""
        lower, upper = knowledge.gather("lower"), knowledge.gather("upper")
        for block in program.parameters:
            finite = np.isfinite(upper[block.span] - lower[block.span]) & ~knowledge.support.constrained[block.span]
            self.boxed[block.span] = isinstance(knowledge.laws[block.name], BoundedSupport) and finite.all()
        self.low = np.where(self.boxed, lower, outcomes.values.min(axis=0))
        self.high = np.where(self.boxed, upper, outcomes.values.max(axis=0))

    def slopes(self, duals: Floats) -> Floats:
        """The derivative of the optimal cost with respect to each entry, given the duals."""
        direct = self._values @ self.program.cost_slopes + self.program.constant_slopes
        return np.asarray(direct - duals @ self._row_slopes)

    def worst(self, block: Block, slopes: Floats) -> Floats:
        """The mean, with one parameter where these slopes make it costliest: at a corner, or in one of the outcomes."""
        outcome = self.mean.copy()
        own = slopes[block.span]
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
        chosen = np.flatnonzero(self.program.uncertain_rows)
        slopes = self._row_slopes[chosen]
        activity = self.program.activity(self._values[None], self.mean[None])[0, chosen]
        above, below = activity - self.program.row_upper[chosen], self.program.row_lower[chosen] - activity
        size = self._sizes()[chosen]
        # The entries that are not boxed take their values in the outcomes, and the others their worst ends too.
        up, down = (self.high - self.mean) * self.boxed, (self.low - self.mean) * self.boxed
        corners = [side.maximum(0) @ up + side.minimum(0) @ down for side in (slopes, -slopes)]
        probability, mean, worst = np.zeros((3, len(chosen)))
        batches = 1 + len(self.outcomes) * len(chosen) // _MAX_BATCH_NUMBERS
        for batch in np.array_split(np.arange(len(self.outcomes)), min(batches, len(self.outcomes))):
            steps = self.outcomes.values[batch] - self.mean
            shift = steps @ slopes.T
            violation = np.maximum(above + shift, below - shift)
            violation = np.where(violation > FEASIBILITY_TOL * size, violation, 0)
            probability += self.outcomes.probabilities[batch] @ (violation > 0)
            mean += self.outcomes.probabilities[batch] @ violation
            unboxed = (steps * ~self.boxed) @ slopes.T
            extreme = np.maximum(above + corners[0] + unboxed, below + corners[1] - unboxed).max(axis=0)
            worst = np.maximum(worst, np.where(extreme > FEASIBILITY_TOL * size, extreme, 0))
        names = pd.Index(self.program.rows.entry_names(), name="row")[chosen]
        columns = {"share": worst / size, "worst": worst, "mean": mean, "probability": np.minimum(probability, 1)}
        return _sorted(pd.DataFrame(columns, names), "share")

    def _sizes(self) -> Floats:
        """The size of each constraint at the mean: half the sum of its terms and right-hand side, at least its unit."""
        terms = abs(self.program.matrix_at(self.mean)) @ np.abs(self._values)
        sides = np.array([self.program.row_lower, self.program.row_upper]) - self.program.row_slopes @ self.mean
        side = np.abs(np.where(np.isfinite(sides), sides, 0)).max(axis=0)
        return np.asarray(np.maximum((terms + side) / 2, scaled(self.program).units.rows))


def _cost_and_saving(
    plan: Plan, sensitivity: _Sensitivity, block: Block, slopes: Floats, settings: Settings
) -> list[float]:
    """The loss at a parameter's worst and the gain at its best. Infinite if that is infeasible or unbounded."""
    changes = []
    for end, direction in (("worst", 1), ("best", -1)):
        with progress.task(f"solving for the {end} {block.name}"):
            other = _solved_at(sensitivity.program, sensitivity.worst(block, direction * slopes), settings)
        if other.objective is None:
            change = {"infeasible": np.inf, "unbounded": -np.inf}.get(other.status, np.nan)
        else:
            change = sensitivity.program.sign * (other.objective - (plan.objective or 0))
        changes.append(direction * change + 0.0)
    return changes


def _solved_at(program: Program, outcome: Floats, settings: Settings) -> Plan:
    fixed = {block.name: Discrete.certain(outcome[block.span]) for block in program.parameters}
    certain = replace(program, knowledge=replace(program.knowledge, laws=fixed))
    check(Deterministic(), certain, settings)
    plan = run(Deterministic(), Compiled(certain, Views(), 0.0), settings)
    if plan.status in ("feasible", "no-plan", "failed"):
        warn(f'A solve for the ranking ended as "{plan.status}", so its figures are not exact. Allow more time.')
    return plan


def _sorted(table: pd.DataFrame, by: str) -> pd.DataFrame:
    return table.sort_values(by, ascending=False, kind="stable")
