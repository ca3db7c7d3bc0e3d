"""A builder that knows which row of the extensive form each of its rows stands for, so that it can give prices."""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.problem import Problem

SMALLER = "Name fewer rows, let variables observe less, or set samples."
"""The advice where a builder would grow too large."""


@dataclass(frozen=True, eq=False)
class Origin:
    """Each row's bound rises by `weights` per unit rise of the bounds of `copies`, rows of the extensive form."""

    copies: Ints
    weights: Floats


class TracedDraft(ProblemBuilder):
    """It starts as the rows `kept` of an extensive form."""

    def __init__(self, form: Problem, kept: Ints) -> None:
        super().__init__(form.with_only(kept))
        self._origins = [(np.arange(len(kept)), Origin(kept, np.ones(len(kept))))]

    def hold(self, margins: Affine, origin: Origin) -> None:
        """The margins are at least zero."""
        self._origins.append((self.rows(margins, lower=0), origin))

    @property
    def origin(self) -> Origin:
        """A row that stands for none has the copy -1."""
        copies, weights = np.full(self.height, -1), np.zeros(self.height)
        for rows, origin in self._origins:
            copies[rows], weights[rows] = origin.copies, origin.weights
        return Origin(copies, weights)
