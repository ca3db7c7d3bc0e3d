"""Tie-breaking: which of several equally cheap recourse solutions is taken.

A solver returns whichever optimum is nearest to its last basis, so an outcome would depend on the one before.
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
    """A secondary objective, with `weights` by column or by variant and column. An `absolute` column counts as |x|."""

    weights: Floats
    absolute: Bools

    @classmethod
    def linear(cls, weights: Floats) -> "Preference":
        return cls(weights, np.zeros(weights.shape[-1], dtype=bool))

    @classmethod
    def least(cls, chosen: Bools, lower: Floats, upper: Floats) -> "Preference":
        """Draw each chosen column to its lower bound, or else its upper, or else zero, so that a minimum exists."""
        weights = np.zeros(len(chosen))
        weights[chosen] = falling_weights(int(chosen.sum()))
        only_upper = np.isinf(lower) & np.isfinite(upper)
        return cls(np.where(only_upper, -weights, weights), chosen & np.isinf(lower) & np.isinf(upper))

    def for_columns(self, columns: Ints) -> "Preference":
        """The preference for a problem that has only these columns. A column given as -1 has no weight."""
        weights = np.where(columns >= 0, self.weights[columns], 0)
        return Preference(weights, self.absolute[columns] & (columns >= 0))

    def for_variants(self, variants: Ints) -> "Preference":
        """The preference for these variants alone."""
        return self if self.weights.ndim == 1 else Preference(self.weights[variants], self.absolute)

    def padded(self, more: int) -> "Preference":
        """The preference for a problem with `more` columns appended, which have no weight."""
        return Preference(np.pad(self.weights, (0, more)), np.pad(self.absolute, (0, more)))


def falling_weights(count: int) -> Floats:
    """Weights that fall from about 2 to 1. Entries are mostly in order of time, so what can wait is put off."""
    return np.linspace(2, 1, count) + _IRREGULARITY * np.random.default_rng(0).random(count)


def for_results(program: Program) -> list[Preference]:
    """Preferences that make all reported figures unique, where the whole outcome is known and no step follows."""
    shortfall = np.zeros(program.columns.size, dtype=bool)
    for name in program.shortfalls:
        shortfall[program.columns[name].span] = True
    averaged = np.asarray(program.pattern[program.averaged].sum(axis=0) > 0)
    return [Preference.least(chosen, program.lower, program.upper) for chosen in (shortfall, averaged) if chosen.any()]


def for_decisions(program: Program) -> list[Preference]:
    """Preferences that make every decision unique. Steps share them, so equal information gives the same optimum.

    A stock is kept as high as it can be: what is worth nothing on the mean may be needed in the outcome.
    """
    least = Preference.least(program.recourse & ~program.auxiliary, program.lower, program.upper)
    raised = _stocks(program) & np.isfinite(program.upper)
    return [*for_results(program), Preference(np.where(raised, -np.abs(least.weights), least.weights), least.absolute)]


def _stocks(program: Program) -> Bools:
    """The columns that exactly one equality carries over to a later entry of the same variable."""
    rows, columns = program.matrix[np.flatnonzero(program.row_lower == program.row_upper)].nonzero()
    observed = program.information.sizes[program.observes][columns]
    pairs = rows.astype(np.int64) * len(program.columns.blocks) + program.columns.owners[columns]
    distinct, which = np.unique(pairs, return_inverse=True)
    latest = np.zeros(len(distinct), dtype=observed.dtype)
    np.maximum.at(latest, which, observed)
    return np.asarray(np.bincount(columns[observed < latest[which]], minlength=program.columns.size) == 1)
