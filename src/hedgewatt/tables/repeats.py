"""Times that come more than once: the hour of a clock change, a row given twice, or several series in one table."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError, listing
from hedgewatt.labels import key
from hedgewatt.tables.stamps import DAY, HOUR
from hedgewatt.tables.table import Table

_MOST_CORRECTIONS = 3
"""So few repeated times in a longer history are corrections or slips, whatever flag they carry."""

_READINGS_PER_HOUR = (4, 6, 12, 60)


def refuse_several_series(table: Table, times: pd.DatetimeIndex, values: Floats, labels: Collection[int]) -> None:
    """Refuse readings that differ at one time, if one of the columns `labels` tells them apart or most times do."""
    groups = pd.factorize(times)[0]
    conflicts = _conflicts(times, groups, values)
    if not conflicts.any() or (len(np.unique(groups[conflicts])) <= _MOST_CORRECTIONS and conflicts.mean() < 0.1):
        return
    most = int(np.bincount(groups[conflicts]).max())
    codes = {at: pd.factorize(table.cells[:, at], use_na_sentinel=False)[0] for at in labels}
    # A column of numbers labels the series only if it has about as few values as there are series.
    words = [at for at in codes if table.holds_no_number(at)]
    candidates = words + [at for at in codes if at not in words and codes[at].max() < 2 * most < len(table) / 2]
    separating: list[int] = []
    while conflicts.any():
        splits = {at: pd.factorize(groups * (codes[at].max() + 1) + codes[at])[0] for at in candidates}
        counts = {at: len(np.unique(split[conflicts])) for at, split in splits.items()}
        best = max(counts, key=counts.__getitem__, default=None)
        if best is None or counts[best] == len(np.unique(groups[conflicts])):
            break
        separating.append(best)
        groups = splits[best]
        conflicts = _conflicts(times, groups, values)
    if separating:
        raise _several_series_error(table, separating)
    if conflicts.mean() > 0.5 and (times.dropna() != times.dropna().normalize()).any() and not _lacks_minutes(times):
        raise InputError(
            f"{table.where(np.argmax(conflicts))}: most times have several readings, and no column tells them apart. "
            "Keep one series, or give each reading its own time."
        )


def _lacks_minutes(times: pd.DatetimeIndex) -> bool:
    """Whether these are short intervals in order, each stamped with its hour only."""
    known = times.dropna()
    in_order = known.is_monotonic_increasing or known.is_monotonic_decreasing
    on_the_hour = bool((known == known.floor("h")).all())
    return in_order and on_the_hour and known.value_counts().mode().iloc[0] in _READINGS_PER_HOUR


def _conflicts(times: pd.DatetimeIndex, groups: Ints, values: Floats) -> Bools:
    """Mark the rows whose group holds different readings, other than in the hour that a clock change repeats."""
    grouped = pd.Series(values).groupby(groups)
    differ = (grouped.transform("max") > grouped.transform("min")).to_numpy() & times.notna()
    if not differ.any():
        return np.asarray(differ)
    rows = pd.DataFrame({"time": times, "copies": grouped.transform("count")})[differ].sort_values("time")
    spells = rows.groupby((rows["time"].diff() > 100 * DAY).cumsum())
    first, last = spells["time"].transform("min"), spells["time"].transform("max")
    hourly = (rows["time"] + HOUR).isin(times)
    at_night = (first.dt.hour <= 3) | (first.dt.hour == 23)
    clock_change = hourly & at_night & (last - first <= HOUR) & (spells["copies"].transform("max") == 2)
    return np.isin(np.arange(len(times)), rows.index[~clock_change])


def _several_series_error(table: Table, columns: list[int]) -> InputError:
    """The error for a table that holds several series, which these columns tell apart."""
    distinct = {table.header[at]: [key(cell) for cell in pd.unique(table.cells[:, at])] for at in columns}
    described = " and ".join(f'"{heading}" ({listing(labels, 4)})' for heading, labels in distinct.items())
    keys = ", ".join(f'"{heading}" = "{labels[0]}"' for heading, labels in distinct.items())
    flags = " ".join(f'--where "{heading}={labels[0]}"' for heading, labels in distinct.items())
    return InputError(
        f"{table.origin} holds several series, told apart by the column{'s' if len(distinct) > 1 else ''} {described}. "
        f"Pick one, as in where = {{ {keys} }}, or {flags} for the command."
    )
