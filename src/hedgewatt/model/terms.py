"""Taking linopy's padded arrays apart into plain lists of terms."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from linopy.constants import FACTOR_DIM, TERM_DIM

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.labels import spread

ABSENT = -1
"""linopy's label for a masked entry, and for the second factor of a linear term."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Row `rows[k]` holds coefficients[k] * first[k] * second[k]; all are linopy's labels."""

    rows: Ints
    first: Ints
    second: Ints
    coefficients: Floats

    def __getitem__(self, chosen: Bools) -> "Terms":
        return Terms(self.rows[chosen], self.first[chosen], self.second[chosen], self.coefficients[chosen])

    @classmethod
    def joined(cls, parts: "list[Terms]") -> "Terms":
        none = np.empty(0, dtype=np.int64)
        rows, first, second = (
            np.concatenate([none, *(getattr(part, field) for part in parts)]) for field in ("rows", "first", "second")
        )
        return cls(rows, first, second, np.concatenate([np.empty(0), *(part.coefficients for part in parts)]))


def terms_of(data: xr.Dataset, rows: xr.DataArray) -> Terms:
    """The terms of an expression or a constraint, whose rows have the labels `rows`."""
    sizes = {**rows.sizes, TERM_DIM: data.sizes[TERM_DIM]}

    def flat(array: xr.DataArray) -> np.ndarray:
        return spread(array, sizes).ravel()

    if FACTOR_DIM in data.vars.dims:
        one, other = (flat(data.vars.isel({FACTOR_DIM: factor})) for factor in (0, 1))
        first, second = np.maximum(one, other), np.minimum(one, other)
    else:
        first = flat(data.vars)
        second = np.full_like(first, ABSENT)
    terms = Terms(flat(rows), first, second, flat(_once(data.coeffs)))
    return terms[(terms.rows != ABSENT) & (terms.first != ABSENT) & (terms.coefficients != 0)]


def linear_part(data: xr.Dataset) -> xr.Dataset:
    """A quadratic expression or constraint with its products blanked out."""
    labels = data.vars.max(FACTOR_DIM).where(data.vars.min(FACTOR_DIM) == ABSENT, ABSENT)
    rest = {name: _once(array) for name, array in data.data_vars.items() if name != "vars"}
    return xr.Dataset({**rest, "vars": labels})


def _once(array: xr.DataArray) -> xr.DataArray:
    """linopy sometimes repeats a term's coefficient for each of its factors."""
    return array.isel({FACTOR_DIM: 0}, missing_dims="ignore")
