"""Sums and products of expressions, on the arrays that linopy keeps: `coeffs`, `vars` and `const`.

Operands come with their labels matched. An absent entry has no terms and NaN for its constant, and counts as zero.
It stays absent in a product, and in a sum of nothing but absent entries, so that `fillna` can still find it.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from linopy.constants import TERM_DIM
from numpy.typing import NDArray

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.model.terms import ABSENT, integer_labels, product_labels


class Grid:
    """The common shape of several operands: their dimensions in order of first appearance, and their coordinates."""

    def __init__(self, *parts: xr.Dataset | xr.DataArray) -> None:
        arrays = (part.variables["vars"] if isinstance(part, xr.Dataset) else part for part in parts)
        self.sizes = {dim: size for array in arrays for dim, size in array.sizes.items() if dim != TERM_DIM}
        self._parts = parts

    def values(self, array: xr.Variable) -> NDArray[Any]:
        """Broadcast an array over the grid, with any dimension of terms last."""
        sizes = dict(self.sizes)
        if TERM_DIM in array.dims:
            sizes[TERM_DIM] = array.sizes[TERM_DIM]
        return np.asarray(array.set_dims(sizes).values)  # type: ignore[no-untyped-call]

    def terms(self, data: xr.Dataset) -> tuple[Floats, Ints]:
        """The coefficients and the labels of an expression's terms, broadcast over the grid."""
        return self.values(data.variables["coeffs"]), self.values(data.variables["vars"])

    def constant(self, data: xr.Dataset) -> Floats:
        """An expression's constant, broadcast over the grid, with zero for NaN."""
        values = self.values(data.variables["const"])
        return np.where(np.isnan(values), 0.0, values)

    def absent(self, data: xr.Dataset) -> Bools:
        """Whether each entry of an expression is absent: without terms, and with NaN for its constant."""
        missing: Bools = np.isnan(self.values(data.variables["const"]))
        if not missing.any():
            return missing
        return np.asarray(missing & (self.values(data.variables["vars"]) == ABSENT).all(axis=-1))

    def dataset(self, coefficients: Floats, labels: Ints, constant: Floats) -> xr.Dataset:
        """Assemble an expression's data in linopy's form from arrays over the grid."""
        dims = tuple(self.sizes)
        terms = (*dims, TERM_DIM)
        arrays = {"coeffs": (terms, coefficients), "vars": (terms, labels), "const": (dims, constant)}
        owned = {name: (own, np.require(values, requirements=["C", "W"])) for name, (own, values) in arrays.items()}
        return xr.Dataset(owned, coords=self._coords(), attrs={"name": None})

    def _coords(self) -> xr.Coordinates:
        """The coordinates of all the operands. Where they differ in one that is no index, the first one's stays."""
        variables: dict[Hashable, Any] = dict.fromkeys(self.sizes)
        indexes = {}
        for part in self._parts:
            for name, index in part.xindexes.items():
                if name not in indexes:
                    indexes[name] = index
                    variables[name] = part.coords.variables[name]
        for part in self._parts:
            for name, variable in part.coords.variables.items():
                variables.setdefault(name, variable)
        return xr.Coordinates({name: coord for name, coord in variables.items() if coord is not None}, indexes)


def of_variable(labels: xr.DataArray) -> xr.Dataset:
    """The data of the expression 1 * variable, from the variable's labels."""
    terms = integer_labels(labels).values[..., None]
    return Grid(labels).dataset(np.ones(terms.shape), terms.copy(), np.where(terms[..., 0] == ABSENT, np.nan, 0.0))


def of_numbers(array: xr.DataArray) -> xr.Dataset:
    """The data of an expression that has these constants and no terms."""
    shape = (*array.shape, 0)
    return Grid(array).dataset(np.empty(shape), np.empty(shape, dtype=np.int32), array.values)


def added(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """The sum of expressions: their terms side by side, and the sum of their constants."""
    grid = Grid(*parts)
    coefficients, labels = zip(*map(grid.terms, parts), strict=True)
    constant = np.sum([grid.constant(part) for part in parts], axis=0)
    constant = np.where(np.all([grid.absent(part) for part in parts], axis=0), np.nan, constant)
    return grid.dataset(np.concatenate(coefficients, axis=-1), np.concatenate(labels, axis=-1), constant)


def scaled(data: xr.Dataset, factor: xr.DataArray, operation: np.ufunc) -> xr.Dataset:
    """An expression multiplied or divided by numbers. Where the factor is NaN the result is zero."""
    grid = Grid(data, factor)
    coefficients, labels = grid.terms(data)
    constant = grid.constant(data)
    by = grid.values(factor.variable)
    missing = np.isnan(by)
    with np.errstate(invalid="ignore", divide="ignore"):  # compiling refuses what is not finite, by name
        coefficients = np.where(missing[..., None], 0.0, operation(coefficients, by[..., None]))
        constant = np.where(missing | (constant == 0), 0.0, operation(constant, by))
    return grid.dataset(coefficients, labels, np.where(grid.absent(data), np.nan, constant))


def multiplied(one: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """The product of two linear expressions: (a x + c)(b y + d) = ab xy + ad x + bc y + cd."""
    grid = Grid(one, other)
    a, first = grid.terms(one)
    b, second = grid.terms(other)
    shape = (*grid.sizes.values(), a.shape[-1] * b.shape[-1])
    coefficients = [(a[..., :, None] * b[..., None, :]).reshape(shape)]
    labels = [product_labels(first[..., :, None], second[..., None, :]).reshape(shape)]
    for values, entries, constant in ((a, first, grid.constant(other)), (b, second, grid.constant(one))):
        if constant.any():
            coefficients.append(values * constant[..., None])
            labels.append(entries)
    constant = grid.constant(one) * grid.constant(other)
    constant = np.where(grid.absent(one) | grid.absent(other), np.nan, constant)
    return grid.dataset(np.concatenate(coefficients, axis=-1), np.concatenate(labels, axis=-1), constant)


def transposed(data: xr.Dataset, leading: Sequence[Hashable]) -> xr.Dataset:
    """The expression with the `leading` dimensions first.

    It is built anew, since a Dataset remembers its old order of dimensions, and linopy would go back to it.
    """
    grid = Grid(data.transpose(*leading, ...))
    return grid.dataset(*grid.terms(data), grid.values(data.variables["const"]))


def padded(parts: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Pad the expressions with absent terms, so that all have the same number of terms."""
    most = max(part.sizes[TERM_DIM] for part in parts)
    results = []
    for part in parts:
        grid = Grid(part)
        coefficients, labels = grid.terms(part)
        widths = [*((0, 0) for _ in grid.sizes), (0, most - labels.shape[-1])]
        coefficients = np.pad(coefficients, widths, constant_values=np.nan)
        labels = np.pad(labels, widths, constant_values=ABSENT)
        results.append(grid.dataset(coefficients, labels, grid.values(part.variables["const"])))
    return results


def missing_factors(data: xr.Dataset, factor: xr.DataArray) -> Bools:
    """Whether each entry of the factor is NaN and multiplies something other than zero."""
    missing: Bools = np.isnan(factor.values)
    if not missing.any():
        return missing
    grid = Grid(factor, data)
    coefficients, labels = grid.terms(data)
    present = ((labels != ABSENT) & (coefficients != 0)).any(axis=-1) | (grid.constant(data) != 0)
    return np.asarray(missing & present.reshape(*missing.shape, -1).any(axis=-1))


def terms_cancel(one: xr.Dataset, other: xr.Dataset) -> bool:
    """Whether, in every entry, a term of the one has the label of a term of the other and the opposite sign."""
    grid = Grid(one, other)
    a, first = grid.terms(one)
    b, second = grid.terms(other)
    cancels = np.zeros(first.shape[:-1], dtype=bool)
    for term in range(second.shape[-1]):
        cancels |= ((first == second[..., [term]]) & (first != ABSENT) & (a * b[..., [term]] < 0)).any(axis=-1)
    return bool(cancels.any() and (cancels | grid.absent(other)).all())
