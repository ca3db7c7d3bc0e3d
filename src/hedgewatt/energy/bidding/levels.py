"""Representative load levels: an hourly year as a few steps of its load duration curve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError, counted, warn
from hedgewatt.options import Count, checked
from hedgewatt.tables.dated import read_series
from hedgewatt.tables.table import Table, fold
from hedgewatt.tables.values import Value, load

_MAX_BREAKS = 1_000
"""The number of evenly spaced hours at which a step may end."""


@checked
def load_levels(hourly_load: Value, periods: Count | Sequence[Count] = 8) -> xr.Dataset:
    """Reduce an hourly load to a few steps of its load duration curve.

    The hours are ranked by total load and cut into runs. Each zone is averaged over each run, which keeps its energy.

    Args:
        hourly_load: A table with a row for each hour, a column for each zone, and optionally a time or an `hour`.
        periods: The hours of each run from the peak down, or the number of runs. Given a number, the runs are those
            that fit the total load with the least squared error.

    Returns:
        A dataset of `hours` by `period`, and `demand` by `period` and `zone`. The periods are "t1", "t2" and so on.

    Example:
        >>> levels = hw.energy.load_levels(pd.DataFrame({"North": [5, 9, 4, 10, 6, 5]}), 2)
        >>> levels["hours"].values.tolist(), levels["demand"].sel(zone="North").values.tolist()
        ([2.0, 4.0], [9.5, 5.0])
    """
    hourly = _read_hourly(hourly_load)
    ranked = hourly.to_numpy()[np.argsort(-hourly.sum(axis=1).to_numpy(), kind="stable")]
    if isinstance(periods, int | np.integer):
        if periods > len(ranked):
            raise InputError(f"periods is {periods}, but the load has only {counted(len(ranked), 'hour')}. Lower it.")
        hours = _best_runs(ranked.sum(axis=1), int(periods))
    elif (hours := np.array(periods, dtype=np.int64)).sum() != len(ranked):
        raise InputError(f"periods add up to {hours.sum():,} hours, but the load has {len(ranked):,}. Make them agree.")
    means = np.add.reduceat(ranked, np.cumsum(hours) - hours) / hours[:, None]
    return xr.Dataset(
        {"hours": ("period", hours.astype(float)), "demand": (("period", "zone"), means)},
        coords={"period": [f"t{at + 1}" for at in range(len(hours))], "zone": list(hourly.columns)},
    )


def _read_hourly(value: Value) -> pd.DataFrame:
    """Read the load by hour and zone. Dated hours with a missing or repeated load are left out, with a warning."""
    if not isinstance(table := load(value, "hourly_load"), Table):
        raise InputError("hourly_load must be a table with a row for each hour and a column for each zone.")
    headings = [fold(heading) for heading in table.header]
    if {"time", "date", "timestamp", "day"} & set(headings) or not _is_undated(table):
        frame = read_series(table, pd.Timedelta(hours=1))
        if (missing := frame.isna().any(axis=1)).all():
            raise InputError(f"{table.origin}: no hour has a load for every zone. Fill them in.")
        if missing.any():
            warn(
                f"{table.origin}: {counted(int(missing.sum()), 'hour')} left out for a missing or repeated load, "
                f"the first at {missing.idxmax()}."
            )
        return frame[~missing]
    zones = [at for at, heading in enumerate(headings) if heading not in ("hour", "")]
    if not zones:
        raise InputError(f"{table.origin}: there is no column of loads. Add one for each zone.")
    return pd.DataFrame({table.header[at]: table.numbers(at) for at in zones})


def _is_undated(table: Table) -> bool:
    """Whether the first column holds plain numbers or names, and not dates or times."""
    first = table.cells[0, 0]
    return isinstance(first, int | float | np.number) or not any(mark in str(first)[1:] for mark in "-/:")


def _best_runs(curve: Floats, count: int) -> Ints:
    """The lengths of the `count` runs that fit `curve` with the least squared error.

    They are found by dynamic programming (Fisher 1958).
    """
    breaks = np.unique(np.linspace(0, len(curve), max(_MAX_BREAKS, count) + 1).round().astype(np.int64))
    sums = np.append(0, np.cumsum(curve - curve.mean()))[breaks]
    lengths = breaks - breaks[:, None]
    # The squared error is a constant, less the sum of these gains over the runs.
    gains = np.where(lengths > 0, (sums - sums[:, None]) ** 2 / np.maximum(lengths, 1), -np.inf)
    best = gains[0]
    starts = []
    for _ in range(count - 1):
        totals = best[:, None] + gains
        best = totals.max(axis=0)
        starts.append(totals.argmax(axis=0))
    ends = [len(breaks) - 1]
    for start in reversed(starts):
        ends.append(start[ends[-1]])
    return np.diff(breaks[ends[::-1]], prepend=0)
