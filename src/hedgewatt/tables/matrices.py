"""Square tables, such as a covariance, with the same labels on both axes."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, listing
from hedgewatt.labels import Labels, keys, match
from hedgewatt.tables.shapes import match_headings
from hedgewatt.tables.table import Table, fold
from hedgewatt.tables.values import Value, load

_JOIN = "|"


def to_square(value: Value, coords: Sequence[Labels], what: str) -> Floats:
    """A matrix over all the entries of `coords`, in row-major order.

    A table labelled by one dimension holds along that dimension, with nothing linking the others.
    Labels of several dimensions are joined by a bar, in the parameter's order: `3|north`.
    """
    size = int(np.prod([len(index) for index in coords]))
    table = _table(value, what)
    if table is None:
        return _unlabelled(value, size, what)
    rows = keys(table.cells[:, 0])
    table = match_headings(table, rows)
    joined = pd.Index([_JOIN.join(parts) for parts in itertools.product(*map(keys, coords))], name="entry")
    candidates = [*coords, joined]
    named = [index for index in coords if fold(index.name) == fold(table.header[0])]
    labels = named[0] if named else max(candidates, key=lambda index: rows.isin(keys(index)).sum())
    if not named and sum(set(keys(index)) == set(rows) for index in coords) > 1:
        dims = listing(index.name for index in coords)
        raise InputError(f"{table.origin}: its labels fit several of {dims}. Head the first column with one of them.")
    row_order = match(rows, labels, f"{table.origin}, first column")
    column_order = match(table.header[1:], labels, f"{table.origin}, header")
    matrix = np.column_stack([table.numbers(at + 1) for at in column_order])[row_order]
    if labels is joined:
        return matrix
    full: np.ndarray = np.ones((1, 1))
    for index in coords:
        full = np.kron(full, matrix if index is labels else np.eye(len(index)))
    return full


def _table(value: Value, what: str) -> Table | None:
    """The value as a Table with its labels in the first column; None if it has no labels."""
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        value = value.to_pandas()
    if isinstance(value, pd.DataFrame) and value.shape[0] == value.shape[1]:
        if isinstance(value.index, pd.MultiIndex):
            down, across = ([_JOIN.join(keys(parts)) for parts in axis] for axis in value.axes)
            value = pd.DataFrame(value.to_numpy(), index=down, columns=across)
        value = value.rename_axis(value.index.name or "").reset_index()
    loaded = load(value, what)
    return loaded if isinstance(loaded, Table) else None


def _unlabelled(value: Value, size: int, what: str) -> Floats:
    """A matrix without labels, checked for its shape and for finite entries."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or a square table of numbers.") from None
    if matrix.shape != (size, size):
        raise InputError(f"{what} has the shape {matrix.shape}, where {size} by {size} is needed.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} holds NaN or infinity. Write numbers there.")
    return matrix
