"""Diagnosing a failure of SDDP: in which stage, from which state, in which outcome, and on which constraints."""

import numpy as np

from hedgewatt.algorithms.sddp.cut_selection import SelectedCuts
from hedgewatt.algorithms.sddp.passes import Trainer
from hedgewatt.algorithms.sddp.subproblems import StageError, StageProblem
from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import listing
from hedgewatt.plans.plan import Diagnosis
from hedgewatt.plans.sddp import STAGE_ONLY, StageChain
from hedgewatt.program.program import Program
from hedgewatt.solvers.conflicts import find_conflict
from hedgewatt.solvers.protocol import Limits


def describe_stage(program: Program, chain: StageChain, number: int, state: Floats, shocks: Floats) -> str:
    """Name a stage with its incoming state and its outcome, in the user's names and units."""
    text = f"stage {number}"
    if len(state):
        incoming = zip(chain.stages[number - 1].states, state, strict=True)
        text += f", from the state {listing(f'{own.name} = {own.unit * value + 0.0:.6g}' for own, value in incoming)}"
    outcome = _describe_outcome(program, chain, number, shocks)
    return f"{text}, where {listing(outcome)}" if outcome else text


def _describe_outcome(program: Program, chain: StageChain, number: int, shocks: Floats) -> tuple[str, ...]:
    entries = chain.stages[number].entries
    suffixes = np.where(np.diff(chain.memory.indptr)[entries] > 0, " less its lags", "")
    return tuple(
        f"{program.parameters.name_of(entry)}{suffix} = {value:.6g}"
        for entry, suffix, value in zip(entries, suffixes, shocks, strict=True)
    )


def diagnose_stage(program: Program, chain: StageChain, error: StageError) -> Diagnosis:
    """Explain a stage that is unbounded, or on which the solver failed."""
    where = describe_stage(program, chain, error.stage, error.state, error.shocks)
    if error.solution.status == "unbounded":
        message = f"The objective can improve without end in {where}. Look for a missing bound, constraint or sign."
    else:
        message = (
            f"The solver failed in {where}, without finding it infeasible ({error.solution.reason}). "
            "Look for coefficients of very different sizes, and change their units."
        )
    return Diagnosis(message, parameters=_describe_outcome(program, chain, error.stage, error.shocks))


def diagnose_infeasible(program: Program, trainer: Trainer, limits: Limits) -> Diagnosis:
    """Trace an infeasible first stage to its source.

    Its conflict holds feasibility cuts. Each came from a conflict in the next stage, which may hold such cuts in turn.
    """
    state = shocks = np.empty(0)
    earlier_rows, rows, bounds = list[str](), list[str](), list[str]()
    for number, stage in enumerate(trainer.chain.stages):
        subproblem = StageProblem(stage, number, trainer.settings.solver)
        cuts = SelectedCuts.of(trainer.pools[number])
        problem = subproblem.with_cuts(subproblem.variants(state[None], shocks[None]), cuts).problem(0)
        earlier_rows, rows = earlier_rows + rows, []
        if (conflict := find_conflict(problem, trainer.settings.solver, limits)) is None:
            break
        rows = [program.rows.name_of(row) for row in _in_program(stage.rows, conflict.rows)]
        for active, sign, side in ((conflict.at_lower, ">=", program.lower), (conflict.at_upper, "<=", program.upper)):
            columns = _in_program(stage.columns, active)
            finite = columns[np.isfinite(side[columns])]
            bounds += [f"{program.columns.name_of(at)} {sign} {side[at]:.6g}" for at in finite]
        in_conflict = cuts.numbers[conflict.rows[conflict.rows >= len(stage.rows)] - len(stage.rows)]
        causes = [trainer.causes[number, cut] for cut in in_conflict if (number, cut) in trainer.causes]
        if not causes:
            break
        state, shocks = causes[-1]

    message = f"No plan gets through {describe_stage(program, trainer.chain, number, state, shocks)}"
    message += f". These constraints conflict there: {listing(rows)}" if rows else ""
    message += f". No feasible state can be reached under {listing(earlier_rows[::-1])}" if earlier_rows else ""
    message += f", given the bounds {listing(bounds[::-1])}" if bounds else ""
    message += ". Loosen one of them, or add a priced shortfall."
    outcome = _describe_outcome(program, trainer.chain, number, shocks)
    return Diagnosis(message, (*rows, *earlier_rows), tuple(bounds), outcome)


def _in_program(places: Ints, chosen: Ints) -> Ints:
    """The program's indices of `chosen` rows or columns of a subproblem, without cuts, cost-to-go and helpers."""
    own = places[chosen[chosen < len(places)]]
    return np.asarray(own[own != STAGE_ONLY])
