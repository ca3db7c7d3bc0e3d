"""Saying which stage fails, from which state, in which outcome, and on which rows."""

import numpy as np

from hedgewatt.algorithms.sddp.cut_selection import SelectedCuts
from hedgewatt.algorithms.sddp.passes import Trainer
from hedgewatt.algorithms.sddp.subproblems import StageError, StageProblem
from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import listing
from hedgewatt.plans.plan import Diagnosis
from hedgewatt.plans.sddp import HELPER, StageChain
from hedgewatt.program.program import Program
from hedgewatt.solvers.conflicts import find_conflict
from hedgewatt.solvers.protocol import Limits


def describe_stage(program: Program, chain: StageChain, number: int, state: Floats, shocks: Floats) -> str:
    text = f"stage {number}"
    if len(state):
        incoming = zip(chain.stages[number - 1].states, state, strict=True)
        text += f", from the state {listing(f'{own.name} = {own.unit * value + 0.0:.6g}' for own, value in incoming)}"
    return text + (f", where {listing(outcome)}" if (outcome := _outcome(program, chain, number, shocks)) else "")


def _outcome(program: Program, chain: StageChain, number: int, shocks: Floats) -> list[str]:
    entries = chain.stages[number].entries
    lagged = np.diff(chain.memory.indptr)[entries] > 0
    return [
        f"{program.parameters.name_of(entry)}{' less its lags' * bool(has_lags)} = {value:.6g}"
        for entry, has_lags, value in zip(entries, lagged, shocks, strict=True)
    ]


def unsolved(program: Program, chain: StageChain, error: StageError) -> Diagnosis:
    where = describe_stage(program, chain, error.stage, error.state, error.shocks)
    if error.solution.status == "unbounded":
        message = f"The objective can improve without end in {where}. Look for a missing bound, row or sign."
    else:
        message = (
            f"The solver failed in {where}, without finding it infeasible ({error.solution.reason}). "
            "Look for coefficients of very different sizes, and change their units."
        )
    return Diagnosis(message, parameters=tuple(_outcome(program, chain, error.stage, error.shocks)))


def infeasible(program: Program, trainer: Trainer, limits: Limits) -> Diagnosis:
    """Today's conflict holds feasibility cuts. Each came from a conflict in the next stage, and so on to the source."""
    chain = trainer.chain
    state, shocks = np.empty(0), np.empty(0)
    earlier, rows, bounds, number = list[str](), list[str](), list[str](), 0
    for number, stage in enumerate(chain.stages):
        held, cuts = StageProblem(stage, number, trainer.solver), SelectedCuts.of(trainer.pools[number])
        problem = held.with_cuts(held.variants(state[None], shocks[None]), cuts).problem(0)
        earlier, rows = earlier + rows, []
        if (conflict := find_conflict(problem, trainer.solver, limits)) is None:
            break
        own = conflict.rows < len(stage.rows)
        rows = [program.rows.name_of(row) for row in _own(stage.rows, conflict.rows[own])]
        for columns, sign, sides in (
            (conflict.at_lower, ">=", program.lower),
            (conflict.at_upper, "<=", program.upper),
        ):
            places = _own(stage.columns, columns[columns < len(stage.columns)])
            bounds += [
                f"{program.columns.name_of(at)} {sign} {sides[at]:.6g}" for at in places[np.isfinite(sides[places])]
            ]
        blamed = cuts.numbers[conflict.rows[~own] - len(stage.rows)]
        if not (causes := [trainer.causes[number, cut] for cut in blamed if (number, cut) in trainer.causes]):
            break
        state, shocks = causes[-1]

    message = f"No plan gets through {describe_stage(program, chain, number, state, shocks)}"
    message += f". These rows conflict there: {listing(rows)}" if rows else ""
    message += f". No state that would do is within reach of {listing(earlier[::-1])}" if earlier else ""
    message += f", given the bounds {listing(bounds[::-1])}" if bounds else ""
    outcome = tuple(_outcome(program, chain, number, shocks))
    return Diagnosis(
        f"{message}. Loosen one of them, or add a priced shortfall.", (*rows, *earlier), (*bounds,), outcome
    )


def _own(places: Ints, chosen: Ints) -> Ints:
    return np.asarray(places[chosen][places[chosen] != HELPER])
