"""Constraints as one-sided inequalities, margin(x, p) >= 0, with one margin for each finite bound.

    margin(x, p) = margin(x, mean) + sum over the side's terms of coefficient(x) (p[entry] - mean[entry])

Each coefficient is affine in the decisions x. Where all are constant, only the right-hand side is random.

A `ChanceBuilder` traces each side that is added to it back to the extensive form, so that its dual can become a price.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hedgewatt.algorithms.extensive.form import ExtensiveForm
from hedgewatt.arrays import Bools, Floats, Ints, entry_rows, sparse, summation_matrix
from hedgewatt.methods.chance.distribution import DistributionSummary
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder

SIZE_ADVICE = "Name fewer constraints, let variables observe less, or set samples."
"""What the user is told where a counterpart would grow too large."""


@dataclass(frozen=True, eq=False)
class Origin:
    """The rows of the extensive form that some rows of the counterpart stand for.

    The bound of row k rises by `weights[k]` per unit rise of the bounds of row `copies[k]` of the extensive form.
    """

    copies: Ints
    weights: Floats


@dataclass(frozen=True, eq=False)
class RandomTerms:
    """Term k adds `coefficients[k]` times the deviation of `entries[k]` to `sides[k]`. They are sorted by side."""

    sides: Ints
    entries: Ints
    coefficients: Affine

    def __getitem__(self, chosen: Bools) -> "RandomTerms":
        return RandomTerms(self.sides[chosen], self.entries[chosen], self.coefficients[chosen])


@dataclass(frozen=True, eq=False)
class ConstraintSides:
    """Side k is the lower bound of the program's row `rows[k]` if `signs[k]` is 1, and its upper bound if it is -1."""

    form: ExtensiveForm
    distribution: DistributionSummary
    rows: Ints
    signs: Floats

    @classmethod
    def of(cls, form: ExtensiveForm, distribution: DistributionSummary, rows: Ints) -> "ConstraintSides":
        bounds = np.column_stack([form.program.row_lower[rows], form.program.row_upper[rows]])
        at, upper = np.nonzero(np.isfinite(bounds))
        return cls(form, distribution, rows[at], np.where(upper, -1.0, 1.0))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Bools | Ints) -> "ConstraintSides":
        return replace(self, rows=self.rows[chosen], signs=self.signs[chosen])

    def name_of(self, side: int | np.integer) -> str:
        return self.form.program.rows.name_of(self.rows[side])

    def names(self) -> list[str]:
        """Name each side after its constraint, with "(lower)" or "(upper)" where that has two."""
        two_sided = np.bincount(self.rows)[self.rows] > 1
        suffixes = np.where(two_sided, np.where(self.signs > 0, " (lower)", " (upper)"), "")
        return [self.name_of(side) + str(suffix) for side, suffix in enumerate(suffixes)]

    @property
    def copies(self) -> Ints:
        """The row of the extensive form, by scenario and side."""
        return self.form.rows.used[:, self.rows]

    def margins_of(self, copies: Ints, signs: Floats) -> Affine:
        """Write the margins of these sides of rows of the extensive form."""
        problem = self.form.problem
        bounds = np.where(signs > 0, problem.row_lower[copies], problem.row_upper[copies])
        return Affine.of(problem.matrix[copies], -bounds) * signs

    @cached_property
    def margins(self) -> Affine:
        """The margins in the first scenario, where every continuous parameter is at its mean."""
        return self.margins_of(self.origin.copies, self.signs)

    @property
    def origin(self) -> Origin:
        return Origin(self.form.rows.used[0, self.rows], self.signs)

    @cached_property
    def terms(self) -> RandomTerms:
        """One term for each side and each entry of the parameters that occurs in it."""
        program = self.form.program
        products = program.products
        count = program.parameters.size
        constants = program.row_slopes[self.rows]
        side_products = summation_matrix(products.rows, program.rows.size)[self.rows]
        slopes = products.slopes[side_products.indices]
        product = entry_rows(slopes)

        # An entry may occur in a side both alone and times variables. A key of side and entry merges the occurrences.
        constant_keys = entry_rows(constants) * count + constants.indices
        product_keys = entry_rows(side_products)[product] * count + slopes.indices
        keys, term = np.unique(np.append(constant_keys, product_keys), return_inverse=True)

        columns = products.columns[side_products.indices[product]]
        matrix = sparse(slopes.data, term[constants.nnz :], columns, (len(keys), program.columns.size))
        matrix.eliminate_zeros()
        offset = np.bincount(term[: constants.nnz], constants.data, len(keys)).astype(float)
        sides, entries = np.divmod(keys, max(count, 1))
        terms = RandomTerms(sides, entries, Affine.of(matrix, offset) * self.signs[sides])
        return terms[terms.coefficients.varies | (offset != 0)]

    @cached_property
    def normal_terms(self) -> RandomTerms:
        """The terms whose entry is normal, with a variance above zero."""
        return self.terms[np.diff(self.distribution.root.indptr)[self.terms.entries] > 0]

    @cached_property
    def ranged_terms(self) -> RandomTerms:
        """The terms whose entry can differ from its mean."""
        return self.terms[self.ranges(self.terms) > 0]

    def max_deviations(self, terms: RandomTerms) -> tuple[Floats, Floats]:
        """Find how far the entry of each term can fall below its mean, and how far it can rise above it."""
        below, above = self.distribution.max_deviations
        return below[terms.entries], above[terms.entries]

    def ranges(self, terms: RandomTerms) -> Floats:
        """Find the width of the interval in which the entry of each term lies."""
        return np.asarray(np.add(*self.max_deviations(terms)))

    def sum_by_side(self, values: Floats, terms: RandomTerms) -> Floats:
        return np.bincount(terms.sides, values, len(self)).astype(float)

    def random_coefficients(self, terms: RandomTerms) -> Bools:
        """Mark the sides in which the parameter of one of these terms multiplies a decision."""
        return self.sum_by_side(terms.coefficients.varies.astype(float), terms) > 0


class ChanceBuilder(ProblemBuilder):
    """A builder that starts from the rows `kept` of an extensive form, and records the origin of those it adds.

    Those rows are the `hard` constraints, with which big Ms are tightened, each group's within the `effort`.
    """

    def __init__(self, form: ExtensiveForm, kept: Ints, effort: float) -> None:
        self.hard = form.problem.with_only_rows(kept)
        self.effort = effort
        super().__init__(self.hard)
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
