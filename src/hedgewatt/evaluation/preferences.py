"""Which of several equally cheap recourses is taken.

A solver returns whichever optimum is nearest to where it last stood, so an outcome would depend on the one before.
A preference is a second objective, minimised over the optima. Its weights are in no simple ratio, so it leaves the
variables that it weighs a single value, wherever the solver started.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.program.program import Program

_IRREGULARITY = 0.02


@dataclass(frozen=True, eq=False)
class Preference:
    """`weights` are by column, or by variant and column. Those of `absolute` columns apply to their size."""

    weights: Floats
    absolute: Bools

    @classmethod
    def linear(cls, weights: Floats) -> "Preference":
        return cls(weights, np.zeros(weights.shape[-1], dtype=bool))

    @classmethod
    def least(cls, chosen: Bools, lower: Floats, upper: Floats) -> "Preference":
        """Each chosen column is drawn to its lower bound, or else its upper, or else zero: so a best choice exists."""
        weights = np.zeros(len(chosen))
        weights[chosen] = falling_weights(int(chosen.sum()))
        only_upper = np.isinf(lower) & np.isfinite(upper)
        return cls(np.where(only_upper, -weights, weights), chosen & np.isinf(lower) & np.isinf(upper))

    def at(self, columns: Ints) -> "Preference":
        """For a problem that has these columns. One that is -1 has no weight."""
        weights = np.where(columns >= 0, self.weights[columns], 0)
        return Preference(weights, self.absolute[columns] & (columns >= 0))

    def among(self, variants: Ints) -> "Preference":
        """For these variants alone."""
        return self if self.weights.ndim == 1 else Preference(self.weights[variants], self.absolute)

    def padded(self, more: int) -> "Preference":
        """For a problem with so many more columns."""
        return Preference(np.pad(self.weights, (0, more)), np.pad(self.absolute, (0, more)))


def falling_weights(count: int) -> Floats:
    """From about two to one. Entries are mostly in order of time, so what can wait is put off."""
    return np.linspace(2, 1, count) + _IRREGULARITY * np.random.default_rng(0).random(count)


def for_results(program: Program) -> list[Preference]:
    """Enough to settle all that evaluation reports, where the whole outcome is known and no step follows."""
    short = np.zeros(program.columns.size, dtype=bool)
    for name in program.shortfalls:
        short[program.columns[name].span] = True
    averaged = np.asarray(program.pattern[program.averaged].sum(axis=0) > 0)
    return [Preference.least(chosen, program.lower, program.upper) for chosen in (short, averaged) if chosen.any()]


def for_decisions(program: Program) -> list[Preference]:
    """Enough to settle every decision. All steps share them, so steps that know the same choose the same optimum.

    A stock is kept as high as it can be: what is worth nothing on the mean may be needed in the outcome.
    """
    deciding = program.recourse & ~program.auxiliary
    least = Preference.least(deciding, program.lower, program.upper)
    raised = _stocks(program) & np.isfinite(program.upper)
    return [*for_results(program), Preference(np.where(raised, -np.abs(least.weights), least.weights), least.absolute)]


def _stocks(program: Program) -> Bools:
    """The columns that one equation carries over to a later entry of the same variable."""
    rows, columns = program.matrix[np.flatnonzero(program.row_lower == program.row_upper)].nonzero()
    known = program.information.sizes[program.observes][columns]
    pairs = rows.astype(np.int64) * len(program.columns.blocks) + program.columns.owners[columns]
    distinct, which = np.unique(pairs, return_inverse=True)
    latest = np.zeros(len(distinct), dtype=known.dtype)
    np.maximum.at(latest, which, known)
    return np.asarray(np.bincount(columns[known < latest[which]], minlength=program.columns.size) == 1)
