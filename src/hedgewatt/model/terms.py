"""Taking linopy's padded arrays apart into plain lists of terms.

linopy numbers every entry of every variable, and calls the number its label. Here a product of two entries has one
label too, which holds both of theirs. So whatever linopy does to a sum of variables, it does to a sum of products.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from linopy.constants import FACTOR_DIM, TERM_DIM

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.labels import broadcast_values

ABSENT = -1
"""linopy's label for a masked entry, and for the second factor of a linear term."""

_BITS = 26
FIRST_PRODUCT = 1 << 2 * _BITS
"""The labels of products start here and end below 2^53, as xarray passes them through floating point."""


@dataclass(frozen=True, eq=False)
class TermList:
    """A list of terms: row `rows[k]` holds coefficients[k] * first[k] * second[k], all by linopy's labels."""

    rows: Ints
    first: Ints
    second: Ints
    coefficients: Floats

    def __getitem__(self, chosen: Bools) -> "TermList":
        if chosen.all():
            return self
        return TermList(self.rows[chosen], self.first[chosen], self.second[chosen], self.coefficients[chosen])

    @classmethod
    def concatenated(cls, parts: "list[TermList]") -> "TermList":
        """Concatenate lists of terms."""
        none = np.empty(0, dtype=np.int64)
        rows, first, second = (
            np.concatenate([none, *(getattr(part, field) for part in parts)]) for field in ("rows", "first", "second")
        )
        return cls(rows, first, second, np.concatenate([np.empty(0), *(part.coefficients for part in parts)]))


def product_labels(one: Ints, other: Ints) -> Ints:
    """The label of each product. It is absent where either factor is."""
    first = np.maximum(one, other).astype(np.int64)
    second = np.minimum(one, other)
    if first.max(initial=0) >= 1 << _BITS:
        raise InputError(f"A product holds a variable beyond the model's first {1 << _BITS:,}. Add that one earlier.")
    return np.where(second == ABSENT, ABSENT, FIRST_PRODUCT + (first << _BITS) + second)


def factors(labels: Ints) -> tuple[Ints, Ints]:
    """The two entries that each label stands for. The second is absent unless it is a product."""
    if not has_products(labels):
        return labels, np.full_like(labels, ABSENT)
    product = labels >= FIRST_PRODUCT
    first, second = np.divmod(labels - FIRST_PRODUCT, 1 << _BITS)
    return np.where(product, first, labels), np.where(product, second, ABSENT)


def has_products(labels: Ints) -> bool:
    return int(labels.max(initial=0)) >= FIRST_PRODUCT


def integer_labels(labels: xr.DataArray) -> xr.DataArray:
    """Convert labels to integers. xarray pads them with NaN where it is not told otherwise."""
    return labels.fillna(ABSENT).astype(np.int64) if labels.dtype.kind == "f" else labels


def with_product_labels(data: xr.Dataset) -> xr.Dataset:
    """Convert from linopy's form of a quadratic expression, which has a dimension for the two factors."""
    if FACTOR_DIM not in data.dims:
        return data
    one, other = (integer_labels(data["vars"].isel({FACTOR_DIM: factor})).values for factor in (0, 1))
    labels = np.where(np.minimum(one, other) == ABSENT, np.maximum(one, other), product_labels(one, other))
    data = data.isel({FACTOR_DIM: 0}, drop=True)
    return data.assign(vars=(data["vars"].dims, labels))


def with_factors(data: xr.Dataset) -> xr.Dataset:
    """Convert to linopy's form of a quadratic expression. This is the inverse of `with_product_labels`."""
    return data.assign(vars=((FACTOR_DIM, *data["vars"].dims), np.stack(factors(data["vars"].values))))


def held_entries(labels: Ints) -> Ints:
    """The entries of variables that these labels stand for, alone or in products. Some may come twice."""
    entries = np.concatenate(factors(labels.ravel()))
    return np.asarray(entries[entries != ABSENT])


def terms_of(data: xr.Dataset, rows: xr.DataArray) -> TermList:
    """The terms of an expression or a constraint, whose rows have the labels `rows`."""
    data = with_product_labels(data)
    sizes = {**rows.sizes, TERM_DIM: data.sizes[TERM_DIM]}
    owners, labels, values = (
        broadcast_values(array, sizes).ravel() for array in (rows, integer_labels(data["vars"]), data["coeffs"])
    )
    kept = (owners != ABSENT) & (labels != ABSENT) & (values != 0)
    return TermList(owners[kept], *factors(labels[kept]), values[kept])
