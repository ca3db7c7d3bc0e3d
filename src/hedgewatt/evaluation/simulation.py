"""Simulating a plan over many outcomes, and checking the result against the program.

A runner supplies only the decisions. Their cost and the violation of every constraint are computed here, from the
program's own data, and no objective value of a solver or a method is used.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hedgewatt import progress
from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import InputError
from hedgewatt.evaluation.least_violation import UnsolvedError
from hedgewatt.evaluation.policies.runners import PolicyRunner
from hedgewatt.evaluation.ties import pessimistic_costs
from hedgewatt.labels import Labels
from hedgewatt.program.feasibility import violations
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL
from hedgewatt.uncertainty.joint import Outcomes

_MAX_BATCH_NUMBERS = 2_000_000
"""A batch has at most this many outcomes times the program's rows and columns."""

_NUMBERS_PER_LOAD = 100_000
"""A small linear program takes longer to load than to solve, so a batch of them has about this many at least."""


@dataclass(frozen=True, eq=False)
class SimulationResult:
    """The raw results of a simulation. Costs are in the minimising sense, and leave out any price on violations."""

    costs: Floats
    pessimistic_costs: Floats
    """The costs if the ties of a lower level go against the plan; NaN if there is no lower level."""
    violation: Floats
    """By outcome: the total violation of its constraints."""
    shortfall_sizes: Floats
    shortfall_counts: Floats
    """By outcome and shortfall: its sum, and how many of its entries are above zero."""
    violated_constraints: Bools
    """By outcome and named constraint: whether any of its rows is violated."""
    row_probabilities: Floats
    row_violations: Floats
    """By row: the probability of a violation, and the expected violation over all outcomes."""
    column_probabilities: Floats
    """By column: the probability that it is a shortfall above zero."""
    expected_activity: Floats
    """The expected left-hand side of each constraint that holds only in expectation."""
    gap: float


def simulate(runner: PolicyRunner, outcomes: Outcomes, settings: Settings) -> SimulationResult:
    """Simulate the outcomes in batches, on the workers that the settings ask for."""
    report = progress.reporter()
    size = _batch_size(runner, len(outcomes))
    batches = [slice(start, start + size) for start in range(0, len(outcomes), size)]
    results: list[SimulationResult] = []
    with settings.open_workers() as workers:
        held = workers.hold([runner])[0]
        limits = Limits(stop=workers.stop)
        tasks = [(held, outcomes.values[at], outcomes.probabilities[at], outcomes.labels[at], limits) for at in batches]
        for result in workers.run(_simulate_batch, tasks):
            results.append(result)
            report(f"{min(len(results) * size, len(outcomes)):,} of {len(outcomes):,} outcomes")
    return SimulationResult(
        costs=np.concatenate([result.costs for result in results]),
        pessimistic_costs=np.concatenate([result.pessimistic_costs for result in results]),
        violation=np.concatenate([result.violation for result in results]),
        shortfall_sizes=np.concatenate([result.shortfall_sizes for result in results]),
        shortfall_counts=np.concatenate([result.shortfall_counts for result in results]),
        violated_constraints=np.concatenate([result.violated_constraints for result in results]),
        row_probabilities=np.sum([result.row_probabilities for result in results], axis=0),
        row_violations=np.sum([result.row_violations for result in results], axis=0),
        column_probabilities=np.sum([result.column_probabilities for result in results], axis=0),
        expected_activity=np.sum([result.expected_activity for result in results], axis=0),
        gap=max(result.gap for result in results),
    )


def _batch_size(runner: PolicyRunner, outcomes: int) -> int:
    """The number of outcomes in a batch. It does not depend on the workers, so not even rounding does."""
    program = runner.program
    numbers = program.columns.size + program.rows.size
    largest = max(_MAX_BATCH_NUMBERS // numbers, 1)
    if not runner.needs_solver:
        return largest
    integer = program.integer if runner.recourse == "foresight" else program.integer[program.recourse]
    slow = runner.recourse == "replanned" or program.extras or integer.any()
    smallest = 4 if slow else int(np.clip(_NUMBERS_PER_LOAD // numbers, 4, 64))
    return min(largest, int(np.clip(outcomes // 16, smallest, max(250, outcomes // 256))))


def _simulate_batch(
    runner: PolicyRunner, outcomes: Floats, probabilities: Floats, labels: Labels, limits: Limits
) -> SimulationResult:
    program = runner.program
    try:
        decisions, gap = runner.simulate(outcomes, limits.stop)
        pessimistic = pessimistic_costs(program, decisions, outcomes, limits)
    except UnsolvedError as error:
        raise InputError(f"In outcome {labels[error.outcome]}, the recourse problem {error}.") from None

    excess = violations(program, decisions, outcomes, FEASIBILITY_TOL)
    averaged = program.averaged
    expected = probabilities @ program.activity(decisions, outcomes)[:, averaged] if len(averaged) else np.empty(0)

    noise = FEASIBILITY_TOL * scaled(program).units.columns
    spans = [program.columns[name].span for name in program.shortfalls]
    shortfalls = [np.where(decisions[:, span] > noise[span], decisions[:, span], 0) for span in spans]
    column_probabilities = np.zeros(program.columns.size)
    for span, values in zip(spans, shortfalls, strict=True):
        column_probabilities[span] = probabilities @ (values > 0)

    def by_outcome(columns: Sequence[ArrayLike]) -> np.ndarray:
        return np.array(columns).reshape(len(columns), len(outcomes)).T

    return SimulationResult(
        costs=program.total_cost(decisions, outcomes),
        pessimistic_costs=pessimistic,
        violation=excess.sum(axis=1),
        shortfall_sizes=by_outcome([values.sum(axis=1) for values in shortfalls]),
        shortfall_counts=by_outcome([np.count_nonzero(values, axis=1) for values in shortfalls]),
        violated_constraints=by_outcome([excess[:, block.span].any(axis=1) for block in program.rows]),
        row_probabilities=probabilities @ (excess > 0),
        row_violations=probabilities @ excess,
        column_probabilities=column_probabilities,
        expected_activity=expected,
        gap=gap,
    )
