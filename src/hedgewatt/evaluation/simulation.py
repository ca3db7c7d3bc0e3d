"""Carrying a plan out over many outcomes, and checking every row of the model against the result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hedgewatt import progress
from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import InputError
from hedgewatt.evaluation.nonlinear import UnsolvedError
from hedgewatt.evaluation.policies.choice import PolicyRunner
from hedgewatt.evaluation.ties import costs_against
from hedgewatt.labels import Labels
from hedgewatt.program.feasibility import violations
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import HOLDS
from hedgewatt.uncertainty.joint import Outcomes

_BATCH_NUMBERS = 2_000_000
_LOADING_NUMBERS = 100_000


@dataclass(frozen=True, eq=False)
class Record:
    """What happened. Costs are minimised and leave out any price on broken rows."""

    costs: Floats
    costs_against: Floats
    """The same where the ties of a follower go against the plan; NaN if there is no follower."""
    violation: Floats
    """By outcome: by how much its rows are broken, in total."""
    shortfall_sizes: Floats
    shortfall_counts: Floats
    """By outcome and shortfall: its sum, and how many of its entries are above zero."""
    broken_constraints: Bools
    """By outcome and constraint."""
    row_probabilities: Floats
    row_violations: Floats
    """By row: how likely it is to break, and by how much on average over all outcomes."""
    column_probabilities: Floats
    """By column: how likely it is to be a shortfall above zero."""
    means: Floats
    """Of the rows that hold only on average."""
    gap: float


def simulate(operation: PolicyRunner, outcomes: Outcomes, settings: Settings) -> Record:
    program, report = operation.program, progress.reporter()
    # Batches do not depend on the workers, so not even rounding does.
    size = max(_BATCH_NUMBERS // (program.columns.size + program.rows.size), 1)
    if operation.solves:
        size = min(size, int(np.clip(len(outcomes) // 16, _least_batch(operation), max(250, len(outcomes) // 256))))
    batches = [slice(start, start + size) for start in range(0, len(outcomes), size)]
    records: list[Record] = []
    with settings.open_workers() as workers:
        held, limits = workers.hold([operation])[0], Limits(stop=workers.stop)
        tasks = [(held, outcomes.values[at], outcomes.probabilities[at], outcomes.labels[at], limits) for at in batches]
        for record in workers.run(_run, tasks):
            records.append(record)
            report(f"{min(len(records) * size, len(outcomes)):,} of {len(outcomes):,} outcomes")
    return Record(
        costs=np.concatenate([record.costs for record in records]),
        costs_against=np.concatenate([record.costs_against for record in records]),
        violation=np.concatenate([record.violation for record in records]),
        shortfall_sizes=np.concatenate([record.shortfall_sizes for record in records]),
        shortfall_counts=np.concatenate([record.shortfall_counts for record in records]),
        broken_constraints=np.concatenate([record.broken_constraints for record in records]),
        row_probabilities=np.sum([record.row_probabilities for record in records], axis=0),
        row_violations=np.sum([record.row_violations for record in records], axis=0),
        column_probabilities=np.sum([record.column_probabilities for record in records], axis=0),
        means=np.sum([record.means for record in records], axis=0),
        gap=max(record.gap for record in records),
    )


def _least_batch(operation: PolicyRunner) -> int:
    """A small linear problem takes longer to load than to solve, so more outcomes share one loading."""
    program = operation.program
    if operation.recourse == "replanned" or program.extras or program.integer[program.recourse].any():
        return 4
    if operation.recourse == "foresight" and program.integer.any():
        return 4
    return int(np.clip(_LOADING_NUMBERS // (program.columns.size + program.rows.size), 4, 64))


def _run(operation: PolicyRunner, outcomes: Floats, probabilities: Floats, labels: Labels, limits: Limits) -> Record:
    try:
        decisions, gap = operation.carry_out(outcomes, limits.stop)
        against = costs_against(operation.program, decisions, outcomes, limits)
    except UnsolvedError as error:
        raise InputError(f"In outcome {labels[error.outcome]}, what is left to decide {error}.") from None
    return _inspect(operation.program, decisions, outcomes, probabilities, against, gap)


def _inspect(
    program: Program, decisions: Floats, outcomes: Floats, probabilities: Floats, against: Floats, gap: float
) -> Record:
    excess = violations(program, decisions, outcomes, HOLDS)
    averaged = len(program.averaged) > 0
    means = probabilities @ program.activity(decisions, outcomes)[:, program.averaged] if averaged else np.empty(0)

    noise = HOLDS * scaled(program).units.columns
    spans = [program.columns[name].span for name in program.shortfalls]
    shortfalls = [np.where(decisions[:, span] > noise[span], decisions[:, span], 0) for span in spans]
    short = np.zeros(program.columns.size)
    for name, values in zip(program.shortfalls, shortfalls, strict=True):
        short[program.columns[name].span] = probabilities @ (values > 0)

    def by_outcome(columns: Sequence[ArrayLike]) -> np.ndarray:
        return np.array(columns).reshape(len(columns), len(outcomes)).T

    return Record(
        costs=program.total_cost(decisions, outcomes),
        costs_against=against,
        violation=excess.sum(axis=1),
        shortfall_sizes=by_outcome([values.sum(axis=1) for values in shortfalls]),
        shortfall_counts=by_outcome([np.count_nonzero(values, axis=1) for values in shortfalls]),
        broken_constraints=by_outcome([excess[:, block.span].any(axis=1) for block in program.rows]),
        row_probabilities=probabilities @ (excess > 0),
        row_violations=probabilities @ excess,
        column_probabilities=short,
        means=means,
        gap=gap,
    )
