"""Telling a long table from a wide one by the dimensions that the model wants, and laying it out by label."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Ints
from hedgewatt.errors import InputError, listing, nearest, warn
from hedgewatt.labels import PROBABILITY, SCENARIO, Labels, is_ordered, key, keys, typed
from hedgewatt.tables.table import TOTAL, Table, fold, long_form, parse_number, without_unit

WantedDims: TypeAlias = Mapping[str, "Labels | None"]
"""Dimensions with their labels; None where the table is to supply them."""


@dataclass(frozen=True)
class Shape:
    """How a table is laid out.

    `keys` gives the column of labels for each dimension, and `values` the columns of numbers. In a wide table,
    `spread` is the dimension whose labels head those columns.
    """

    keys: dict[str, int]
    values: list[int]
    spread: str | None


def arrange(table: Table, wanted: WantedDims, what: str, partial: Collection[str], infinite: bool) -> xr.DataArray:
    """The table's values over those of the wanted dimensions that it has."""
    if table.time or table.stamps:
        raise InputError(f"{table.origin}: time and stamps are for histories, and {what} is none. Remove them.")
    texts = [labels for labels in wanted.values() if labels is not None and not is_ordered(labels)]
    table = match_headings(table, [label for labels in texts for label in labels])
    shape = shape_of(table, wanted, what)
    axes = {dim: column_labels(table, at, dim, wanted[dim], dim in partial) for dim, at in shape.keys.items()}
    if not axes and SCENARIO in wanted and shape.spread != SCENARIO:
        axes[SCENARIO] = pd.RangeIndex(1, len(table) + 1, name=SCENARIO), np.arange(len(table))
    coords = [labels for labels, _ in axes.values()]
    rows = _row_of_each_entry(table, coords, [codes for _, codes in axes.values()])
    values = np.column_stack([table.numbers(at, infinite=infinite) for at in shape.values])[rows]
    if shape.spread is None:
        values = values[:, 0]
    else:
        labels, columns = _heading_labels(table, shape, wanted[shape.spread], shape.spread in partial)
        coords.append(labels)
        values = values[:, columns]
    return xr.DataArray(values.reshape([len(index) for index in coords]), coords=[(i.name, i) for i in coords])


def match_headings(table: Table, labels: Iterable[object]) -> Table:
    """Respell each heading that differs from exactly one of the labels only by case, spaces or a unit."""
    exact = set(keys(labels))
    alike = dict[str, list[str]]()
    for label in exact:
        alike.setdefault(fold(label), []).append(label)

    def respelt(heading: str) -> str:
        matches = alike.get(fold(heading)) or alike.get(fold(without_unit(heading)), [])
        is_clear = len(matches) == 1 and key(heading) not in exact and matches[0] not in table.header
        return matches[0] if is_clear else heading

    return replace(table, header=tuple(map(respelt, table.header))) if exact else table


def shape_of(table: Table, wanted: WantedDims, what: str) -> Shape:
    """Tell the columns of labels from those of values.

    Among several columns that are no labels, one that is headed `what` holds the values.
    """
    table.require_unambiguous_dates(Table.HEADER)
    label_columns, rest = _label_columns(table, wanted)
    if table.chosen is not None:
        if not label_columns and len(wanted) == 1 and table.chosen > 0:
            label_columns = dict.fromkeys(wanted, 0)
        return Shape(label_columns, [table.chosen], None)
    if not rest:
        raise InputError(f"{table.origin}: there is no column of values beside {listing(table.header)}. Add one.")
    free = {dim: labels for dim, labels in wanted.items() if dim not in label_columns}
    headings = keys(table.header[at] for at in rest)
    shared = {dim: headings.isin(keys(labels)).sum() for dim, labels in free.items() if labels is not None}
    if any(shared.values()):
        spread = max(shared, key=shared.__getitem__)
        unknown = np.array(rest)[~headings.isin(keys(free[spread]))].tolist()  # type: ignore[arg-type]
        remarks = [at for at in unknown if at > rest[0] and table.holds_no_number(at)]
        return Shape(label_columns, _without(table, rest, remarks), spread)
    if label_columns and len(rest) > 1 and (own := table.find(what)) is not None:
        return Shape(label_columns, [own], None)
    rest = without_remarks(table, rest)
    if len(rest) == 1:
        return Shape(label_columns, rest, None)
    open_dims = [dim for dim, labels in free.items() if labels is None]
    open_dims = [dim for dim in open_dims if dim != SCENARIO] or open_dims
    if len(open_dims) == 1 and (label_columns or SCENARIO in wanted or len(table) == 1):
        if table.holds_no_number(rest[0]) and not table.holds_no_number(rest[-1]):
            raise InputError(
                f'{table.origin}: the column "{table.header[rest[0]]}" holds no numbers. '
                f"If it holds labels, head it with one of: {listing(free)}."
            )
        return Shape(label_columns, rest, open_dims[0])
    expected = "".join(
        f" A column {dim} is expected" + ("." if labels is None else f", or one for each of {listing(labels, 4)}.")
        for dim, labels in free.items()
    )
    raise InputError(
        f"{table.origin}: it is not clear which of the columns {listing(headings)} to read.{expected} "
        f"To pick one, write {long_form(table.origin, 'column', table.header[rest[-1]])}."
    )


def without_remarks(table: Table, columns: list[int]) -> list[int]:
    """These columns without those that hold remarks, which get a warning.

    Words count as remarks only after a column of numbers, as before one they may be labels.
    """
    if not columns or table.holds_no_number(columns[0]):
        return columns
    return _without(table, columns, [at for at in columns[1:] if table.holds_remarks(at)])


def _without(table: Table, columns: list[int], remarks: list[int]) -> list[int]:
    if remarks:
        warn(f"{table.origin}: the model does not use the column {listing(table.header[at] for at in remarks)}.")
    return [at for at in columns if at not in remarks]


def _label_columns(table: Table, wanted: WantedDims) -> tuple[dict[str, int], list[int]]:
    """The columns of labels by dimension, and the columns that are left."""
    by_dim = {dim: at for dim in wanted if (at := table.find(dim)) is not None}
    reserved = table.find(PROBABILITY) if SCENARIO in wanted else None
    rest = [at for at in range(len(table.header)) if at not in (*by_dim.values(), *table.filtered, reserved)]
    # Under another heading, labels are looked for in the first column and in columns of text.
    numeric = [not np.isnan(parse_number(cell, table.decimal or ".")) for cell in table.cells[0]]
    for at in [at for at in rest[:-1] if at != table.chosen and (at == 0 or not numeric[at])]:
        free = {dim: labels for dim, labels in wanted.items() if dim not in by_dim}
        others = [other for other in rest if other != at]
        dim = _dimension_in(table, at, others, free)
        unnamed = at == 0 and not table.header[at]  # the index of a DataFrame: labels, or else mere row numbers
        if unnamed and not dim and not by_dim:
            dim = next((dim for dim, labels in free.items() if labels is None), None)
        if dim or (unnamed and by_dim and numeric[at]):
            by_dim = by_dim | ({dim: at} if dim else {})
            rest = others
    return by_dim, rest


def _dimension_in(table: Table, column: int, others: list[int], free: WantedDims) -> str | None:
    """The dimension whose labels fill a column, unless they also head the other columns."""
    known = {dim: keys(labels) for dim, labels in free.items() if labels is not None}
    if any(key(table.header[column]) in labels for labels in known.values()):
        return None
    cells = keys(pd.unique(table.cells[:, column]))
    headings = keys(table.header[at] for at in others)
    fitting = (dim for dim, labels in known.items() if cells.isin(labels).all() and not headings.isin(labels).all())
    return next(fitting, None)


def _infer_labels(texts: "pd.Index[str]", dim: str, where: str) -> Labels:
    """The labels that a table supplies: sorted if all are integers or all are times, and otherwise as they come."""
    if TOTAL.fullmatch(texts[-1]) and len(texts) > 1:
        raise InputError(f'{where}: the last {dim} is "{texts[-1]}", which looks like a sum. Remove or rename it.')
    values = [typed(text) for text in texts]
    kinds = {(type(value), getattr(value, "tz", None)) for value in values}
    if len(kinds) == 1 and not isinstance(values[0], str):
        return pd.Index(values, name=dim).sort_values()
    return pd.Index(list(texts), name=dim)


def column_labels(
    table: Table, column: int, dim: str, labels: "Labels | None" = None, partial: bool = False
) -> tuple[Labels, Ints]:
    """The labels of a dimension, and the position among them of each row."""
    table.require_unambiguous_dates(column)
    codes, cells = pd.factorize(table.cells[:, column], use_na_sentinel=False)
    texts = keys("" if pd.isna(cell) else cell for cell in cells)
    if "" in texts:
        row = np.argmax((texts == "")[codes])
        raise InputError(f"{table.where(row, column)}: the {dim} is missing. Fill it in, or remove the row.")
    if labels is None:
        labels = _infer_labels(texts.unique(), dim, table.origin)
    elif partial:
        labels = labels[keys(labels).isin(texts)] if texts.isin(keys(labels)).all() else labels
    positions = np.asarray(keys(labels).get_indexer(texts), dtype=np.int64)[codes]
    if (positions < 0).any():
        row = np.argmax(positions < 0)
        raise InputError(f"{table.where(row, column)}: {_unknown_label(dim, texts[codes[row]], labels)}")
    return labels.rename(dim), positions


def _unknown_label(dim: str, text: str, labels: Labels) -> str:
    similar = nearest(text, keys(labels), cutoff=0.75)
    advice = f'Did you mean "{similar}"?' if similar else f"Remove it, or use one of {listing(keys(labels))}."
    return f'the model has no {dim} "{text}". {advice}'


def _heading_labels(table: Table, shape: Shape, labels: "Labels | None", partial: bool) -> tuple[Labels, Ints]:
    """The labels of the dimension that is spread over the columns, and the column of each."""
    dim = str(shape.spread)
    texts = keys(table.header[at] for at in shape.values)
    if texts.has_duplicates:
        raise InputError(f"{table.origin}: {dim} {texts[texts.duplicated()][0]} heads two columns. Keep one.")
    labels = _infer_labels(texts, dim, table.origin) if labels is None else labels
    known = keys(labels)
    extra, missing = texts[~texts.isin(known)], known[~known.isin(texts)]
    if len(missing) and not partial:
        instead = f", in place of {listing(extra)}, which the model does not have" if len(extra) else ""
        raise InputError(f"{table.origin}: there is no column for {dim} {listing(missing)}. Add it{instead}.")
    if len(extra):
        hint = " If it names scenarios, head it scenario." if extra[0] == key(table.header[0]) else ""
        raise InputError(f"{table.origin}, column {extra[0]}: {_unknown_label(dim, extra[0], labels)}{hint}")
    present = known.isin(texts)
    return labels[present].rename(dim), np.asarray(texts.get_indexer(known[present]), dtype=np.int64)


def _row_of_each_entry(table: Table, coords: list[Labels], codes: list[Ints]) -> Ints:
    """The table's row for each combination of labels, in row-major order. Each must have exactly one."""
    sizes = [len(index) for index in coords]
    if not coords and len(table) > 1:
        raise InputError(f"{table.origin}: there are {len(table)} rows and no column of labels. Add one.")
    entries = np.asarray(np.ravel_multi_index(codes, sizes)) if coords else np.zeros(1, dtype=np.int64)

    def named(entry: int | np.integer) -> str:
        position = np.unravel_index(entry, sizes)
        return ", ".join(f"{index.name} {key(index[at])}" for index, at in zip(coords, position, strict=True))

    order = np.argsort(entries, kind="stable")
    ranked = entries[order]
    if (twice := np.flatnonzero(np.diff(ranked) == 0)).size:
        first, second = order[twice[0]], order[twice[0] + 1]
        timed = any(isinstance(index, pd.DatetimeIndex) and index.hour.any() for index in coords)
        advice = "; or, if the clocks went back, write the times in UTC or with their offset" if timed else ""
        fault = f"{named(entries[second])} appears twice, here and in row {table.lines[first]}"
        raise InputError(f"{table.where(second)}: {fault}. Keep one{advice}.")
    if (lacking := int(np.prod(sizes)) - len(entries)) > 0:
        gap = np.argmax(np.append(ranked, -1) != np.arange(len(ranked) + 1))
        others = f" ({lacking - 1:,} more are missing)" if lacking > 1 else ""
        raise InputError(f"{table.origin}: there is no row for {named(gap)}{others}. Add it.")
    return order
