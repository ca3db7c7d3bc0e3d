"""Rows as margins that must not be negative, one for each finite side.

margin(x, p) = margin(x, mean) + the sum over the side's terms of coefficient(x) (p[entry] - mean[entry])
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hedgewatt.algorithms.extensive.form import ExtensiveForm
from hedgewatt.arrays import Bools, Floats, Ints, entry_rows, row_entries, sparse, summing
from hedgewatt.methods.chance.origins import Origin
from hedgewatt.solvers.affine import Affine


@dataclass(frozen=True, eq=False)
class Terms:
    """Sorted by side."""

    sides: Ints
    entries: Ints
    coefficients: Affine

    def __getitem__(self, chosen: Bools) -> "Terms":
        return Terms(self.sides[chosen], self.entries[chosen], self.coefficients[chosen])


@dataclass(frozen=True, eq=False)
class Sides:
    """`signs` is 1 for the lower side of a row and -1 for the upper."""

    form: ExtensiveForm
    rows: Ints
    signs: Floats

    @classmethod
    def of(cls, form: ExtensiveForm, rows: Ints) -> "Sides":
        bounds = np.column_stack([form.program.row_lower[rows], form.program.row_upper[rows]])
        at, upper = np.nonzero(np.isfinite(bounds))
        return cls(form, rows[at], np.where(upper, -1.0, 1.0))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Bools | Ints) -> "Sides":
        return Sides(self.form, self.rows[chosen], self.signs[chosen])

    def name_of(self, side: int | np.integer) -> str:
        return self.form.program.rows.name_of(self.rows[side])

    def names(self) -> list[str]:
        """A row with two sides has each named apart."""
        both = np.bincount(self.rows)[self.rows] > 1
        ends = np.where(both, np.where(self.signs > 0, " (lower)", " (upper)"), "")
        return [self.name_of(side) + str(end) for side, end in enumerate(ends)]

    @property
    def copies(self) -> Ints:
        """The row of the extensive form, by scenario and side."""
        return self.form.rows.used[:, self.rows]

    def margins_of(self, copies: Ints, signs: Floats) -> Affine:
        problem = self.form.problem
        bounds = np.where(signs > 0, problem.row_lower[copies], problem.row_upper[copies])
        return Affine.of(problem.matrix[copies], -bounds) * signs

    @cached_property
    def margins(self) -> Affine:
        """In the first scenario, where every continuous parameter is at its mean."""
        return self.margins_of(self.origin.copies, self.signs)

    @property
    def origin(self) -> Origin:
        return Origin(self.form.rows.used[0, self.rows], self.signs)

    @cached_property
    def terms(self) -> Terms:
        program = self.form.program
        products, count = program.products, program.parameters.size
        fixed = program.row_slopes[self.rows]
        owned = summing(products.rows, program.rows.size)[self.rows]
        picks, starts = row_entries(products.slopes, owned.indices.astype(np.int64))
        product = np.repeat(np.arange(owned.nnz), np.diff(starts))
        keys = np.append(
            entry_rows(fixed) * count + fixed.indices,
            entry_rows(owned)[product] * count + products.slopes.indices[picks],
        )
        keys, term = np.unique(keys, return_inverse=True)
        columns = products.columns[owned.indices[product]]
        matrix = sparse(products.slopes.data[picks], term[fixed.nnz :], columns, (len(keys), program.columns.size))
        matrix.eliminate_zeros()
        offset = np.bincount(term[: fixed.nnz], fixed.data, len(keys)).astype(float)
        sides, entries = np.divmod(keys, max(count, 1))
        terms = Terms(sides, entries, Affine.of(matrix, offset) * self.signs[sides])
        return terms[terms.coefficients.varies | (offset != 0)]

    def total(self, values: Floats, terms: Terms) -> Floats:
        return np.bincount(terms.sides, values, len(self)).astype(float)

    def moving(self, terms: Terms) -> Bools:
        """The sides in which a decision multiplies the parameter of one of these terms."""
        return self.total(terms.coefficients.varies.astype(float), terms) > 0
