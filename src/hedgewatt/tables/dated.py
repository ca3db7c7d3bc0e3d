"""Dated readings, each with how long it lasts, and their means over a model's time steps."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import InputError, counted, listing, warn
from hedgewatt.labels import key
from hedgewatt.tables.histories import history_tables
from hedgewatt.tables.repeats import refuse_several_series
from hedgewatt.tables.sources import TimeOptions
from hedgewatt.tables.stamps import offsets_in
from hedgewatt.tables.steps import column_steps, durations, gaps_of, in_words, steps_of
from hedgewatt.tables.table import Table, fold, without_unit
from hedgewatt.tables.timing import times_of
from hedgewatt.tables.values import Value

_MARKS_FOR_MISSING = (-999, -999.9, -9999, -9999.9, -99999, -999999)
"""Values that river gauges and weather stations write for a gap. They only warn, as a price may truly be so low."""


@dataclass(frozen=True, eq=False)
class DatedSeries:
    """One series in order of time, without its missing readings. The readings of a `repeated` time are averaged."""

    times: pd.DatetimeIndex
    values: Floats
    steps: Floats
    """The seconds between readings in each one's stretch of the history."""
    durations: Floats
    repeated: Bools


@dataclass(frozen=True, eq=False)
class _HistoryFile:
    """One file of a history. `non_series` are its columns of times and of words."""

    table: Table
    times: pd.DatetimeIndex
    non_series: list[int]

    @property
    def headings(self) -> list[str]:
        """The headings of the columns that hold series."""
        table = self.table
        if table.chosen is not None:
            return [table.header[table.chosen]]
        return [heading for at, heading in enumerate(table.header) if at not in (*self.non_series, *table.filtered)]

    @property
    def offsets(self) -> set[float]:
        """The UTC offsets, in hours, that the file states for its times."""
        return offsets_in(self.table, self.non_series[0]) if self.non_series else set()

    def column(self, heading: str) -> int:
        """The position of the series with this heading."""
        table = self.table
        if table.single_series:
            if fold(heading) not in ("value", fold(table.header[-1]), fold(without_unit(table.header[-1]))):
                raise InputError(
                    f'{table.origin}: there is no column "{heading}". It is one series, "{table.header[-1]}", '
                    "which is read when no column is named."
                )
            return len(table.header) - 1
        return table.column(heading)

    def rows(self, heading: str) -> pd.DataFrame:
        """One series, as a frame with the columns time and value."""
        column = self.column(heading)
        values = self.table.numbers(column, blank=np.nan)
        if (marks := np.isin(values, _MARKS_FOR_MISSING)).any():
            row = np.argmax(marks)
            warn(f"{self.table.where(row, column)}: {values[row]:g} was read as a number. If it marks a gap, empty it.")
        if self.times.has_duplicates:
            labels = [at for at in range(len(self.table.header)) if at != column]
            refuse_several_series(self.table, self.times, values, labels)
        return pd.DataFrame({"time": self.times, "value": values})[self.times.notna()]


@dataclass(frozen=True, eq=False)
class Readings:
    """The rows of a history, each with the start of its interval."""

    files: list[_HistoryFile]
    _warned: set[str] = field(default_factory=set)

    @classmethod
    def of(
        cls, value: Value, what: str, timing: TimeOptions | None = None, columns: Collection[str] | None = None
    ) -> "Readings":
        """Read a history from one source or several.

        Headings may be times too, as in a column for each year, unless `columns` is None or names one of them.
        """
        files = []
        for table in history_tables(value, what, timing or TimeOptions(), columns):
            if not len(table):
                raise InputError(f"{table.origin}: 0 readings is no history. Add more rows.")
            files.append(_HistoryFile(table, *times_of(table, columns or ())))
        readings = cls(files)
        if sum(len(file.table) for file in files) == 1:
            raise InputError(f"{readings.origin}: one reading is no history. Add more rows.")
        if len(readings.times) < 2:
            raise InputError(f"{readings.origin}: all its readings are of one time. Check the column of dates.")
        for file in files[1:]:
            require_one_time_zone(cls(files[:1]), cls([file]))
        return readings

    @property
    def origin(self) -> str:
        return listing(dict.fromkeys(file.table.origin for file in self.files), 2)

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """The distinct times of all files, in order."""
        return pd.DatetimeIndex(np.concatenate([file.times for file in self.files])).dropna().unique().sort_values()

    @cached_property
    def steps(self) -> Floats:
        """The time step, in seconds, at each of `times`."""
        return steps_of(gaps_of(self.times))

    @property
    def headings(self) -> list[str]:
        """The headings of the series. A later file may have more than the first."""
        if not (headings := self.files[0].headings):
            raise InputError(f"{self.origin}: there is no column of values beside the time. Add one.")
        known = {fold(without_unit(heading)) for heading in headings}
        later = [heading for file in self.files[1:] for heading in file.headings]
        return headings + list(dict.fromkeys(heading for heading in later if fold(without_unit(heading)) not in known))

    def warn_once(self, message: str) -> None:
        """Give a warning once, however many columns it is true of."""
        if message not in self._warned:
            self._warned.add(message)
            warn(f"{self.origin}: {message}")

    def warn_of_coarse(self, times: pd.DatetimeIndex, steps: Floats, coarse: Bools, consequence: str) -> None:
        """Warn of the span in which the readings are too far apart, if `coarse` marks any."""
        if coarse.any():
            span = f"from {key(times[coarse][0])} to {key(times[coarse][-1])}"
            self.warn_once(f"{span} its readings are {in_words(steps[coarse][0])} apart, {consequence}")

    def series(self, heading: str) -> DatedSeries:
        """The column with this heading, in order of time. Warns where its step changes."""
        grouped = self._rows(heading).groupby("time")["value"]
        means = grouped.mean()
        present = means.notna().to_numpy()
        times = pd.DatetimeIndex(means.index[present])
        gaps = gaps_of(times)
        steps = self.steps[self.times.get_indexer(times)]
        if len(times) > 1 and not present.all():
            steps = column_steps(gaps, steps)
        if len(changes := np.flatnonzero(np.diff(steps)) + 1):
            at = changes[0]
            more = f", and {counted(len(changes) - 1, 'time')} more" if len(changes) > 1 else ""
            self.warn_once(
                f"the step changes from {in_words(steps[at - 1])} to {in_words(steps[at])} at {key(times[at])}{more}. "
                "Each reading counts for as long as it lasts."
            )
        elif len(times) and steps[0] not in self.steps:
            self.warn_once(f"{heading} has a reading only every {in_words(steps[0])}, and each counts for that long.")
        repeated = grouped.size().to_numpy()[present] > 1
        return DatedSeries(times, means.to_numpy()[present], steps, durations(gaps, steps)[: len(times)], repeated)

    def _rows(self, heading: str) -> pd.DataFrame:
        """The readings of one series from all the files. A reading that two files hold counts once."""
        if len(self.files) == 1:
            return self.files[0].rows(heading)
        self._require_one_unit(heading)
        rows = pd.concat([file.rows(heading).assign(file=at) for at, file in enumerate(self.files)], ignore_index=True)
        copies = rows["file"] != rows.groupby(["time", "value"], dropna=False)["file"].transform("min")
        copies |= rows["value"].isna() & (rows.groupby("time")["value"].transform("count") > 0)
        if copies.any():
            self.warn_once(f"the files overlap in {counted(int(copies.sum()), 'reading')}, and each was counted once.")
        rows = rows[~copies]
        shared = rows.groupby("time")["file"].transform("nunique") > 1
        share = shared.groupby(rows["file"]).sum() / pd.Series([len(file.times) for file in self.files])
        if (share > 0.5).any():
            time = rows["time"][shared & (rows["file"] == share.idxmax())].iloc[0]
            origins = listing(self.files[at].table.origin for at in rows["file"][rows["time"] == time].unique())
            raise InputError(
                f"{origins} have different readings for the same times, such as {key(time)}, so they are several "
                "series. Give the files of one."
            )
        return rows

    def _require_one_unit(self, heading: str) -> None:
        own = [file.table.header[file.column(heading)] for file in self.files]
        with_units = {fold(text): text for text in own if without_unit(text) != text}
        if len(with_units) > 1:
            raise InputError(f"{self.origin}: the columns {listing(with_units.values())} differ in unit. Convert one.")

    def averaged(self, step: pd.Timedelta) -> pd.DataFrame:
        """All series, averaged to one row a step. A step that lacks any reading, or has one twice, is NaN."""
        seconds = step.total_seconds()
        if (seconds % self.steps).all():
            raise InputError(
                f"{self.origin}: its readings are {self.steps.min() / 60:g} minutes apart, which cannot be "
                f"averaged to steps of {seconds / 60:g} minutes. Give a finer history, or set step_hours."
            )
        consequence = f"which makes no steps of {in_words(seconds)}. They count as missing."
        self.warn_of_coarse(self.times, self.steps, seconds % self.steps > 0, consequence)
        headings = self.headings
        index = pd.date_range(self.times[0].floor(step), self.times[-1], freq=step)
        means = [_step_means(self.series(heading), index, seconds) for heading in headings]
        return pd.DataFrame(np.column_stack(means), index, [key(heading) for heading in headings])


def _step_means(series: DatedSeries, index: pd.DatetimeIndex, seconds: float) -> Floats:
    """The mean over each step of `index`, weighted by duration; NaN where the readings do not fill the step."""
    step_of = index.searchsorted(series.times, side="right") - 1
    weights = series.durations / series.steps.min(initial=seconds)
    usable = ~series.repeated & (seconds % series.steps == 0)
    sums = np.bincount(step_of, np.where(usable, series.values * weights, np.nan), len(index))
    finest = np.full(len(index), seconds)
    np.minimum.at(finest, step_of, series.steps)
    complete = np.bincount(step_of, series.durations, len(index)) > seconds - finest / 2
    return np.asarray(sums / np.where(complete, np.bincount(step_of, weights, len(index)), np.nan))


def require_one_time_zone(one: Readings, other: Readings) -> None:
    """Refuse two histories that state different time zones, since times are matched as the clock shows them."""
    own, theirs = ({offset for file in readings.files for offset in file.offsets} for readings in (one, other))
    if own and theirs and own.isdisjoint(theirs) and _share_a_season(one.times, other.times):
        raise InputError(
            f"{one.origin} is in UTC{min(own):+g} and {other.origin} in UTC{min(theirs):+g}. "
            "Convert them to one time zone."
        )


def _share_a_season(one: pd.DatetimeIndex, other: pd.DatetimeIndex) -> bool:
    """Whether two histories cover a common season, so that summer time cannot explain different offsets.

    Clocks change in spring and in autumn, so a common month does not settle it there.
    """
    same_months = set(one.month) & set(other.month) & {1, 2, 5, 6, 7, 8, 12}
    return bool(same_months) or len(one.normalize().intersection(other.normalize())) > 1


def read_series(table: Table, step: pd.Timedelta) -> pd.DataFrame:
    """The table's series, one row a step. A step that lacks any reading, or has one twice, is NaN."""
    return Readings.of(table, table.origin).averaged(step)
