"""A problem builder that traces its rows back to the extensive form, so that their duals can become prices."""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.problem import Problem

SIZE_ADVICE = "Name fewer constraints, let variables observe less, or set samples."
"""What the user is told where a counterpart would grow too large."""


@dataclass(frozen=True, eq=False)
class Origin:
    """The rows of the extensive form that some rows of the counterpart stand for.

    The bound of row k rises by `weights[k]` per unit rise of the bounds of row `copies[k]` of the extensive form.
    """

    copies: Ints
    weights: Floats


class ChanceBuilder(ProblemBuilder):
    """A builder that starts from the rows `kept` of an extensive form, and records the origin of those it adds."""

    def __init__(self, form: Problem, kept: Ints) -> None:
        super().__init__(form.with_only_rows(kept))
        self._origins = [(np.arange(len(kept)), Origin(kept, np.ones(len(kept))))]

    def require(self, margins: Affine, origin: Origin) -> None:
        """Add the constraints margins >= 0."""
        self._origins.append((self.rows(margins, lower=0), origin))

    @property
    def origin(self) -> Origin:
        """The origin of every row so far. An auxiliary row has the copy -1."""
        origins = Origin(np.full(self.height, -1), np.zeros(self.height))
        for rows, origin in self._origins:
            origins.copies[rows] = origin.copies
            origins.weights[rows] = origin.weights
        return origins
