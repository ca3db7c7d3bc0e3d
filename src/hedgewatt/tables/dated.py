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
from hedgewatt.tables.stamps import HOUR, offsets_in
from hedgewatt.tables.steps import durations, gaps_of, in_words, steady, steps_of
from hedgewatt.tables.table import Table, fold, without_unit
from hedgewatt.tables.timing import times_of
from hedgewatt.tables.values import Value

_MARKS_FOR_MISSING = (-999, -999.9, -9999, -9999.9, -99999, -999999)
"""At river gauges and weather stations. A price may truly be so low."""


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
class _Part:
    """One file of a history. `others` are its columns that are no series."""

    table: Table
    times: pd.DatetimeIndex
    others: list[int]

    @property
    def headings(self) -> list[str]:
        table = self.table
        if table.chosen is not None:
            return [table.header[table.chosen]]
        return [heading for at, heading in enumerate(table.header) if at not in (*self.others, *table.filtered)]

    @property
    def offsets(self) -> set[float]:
        return offsets_in(self.table, self.others[0]) if self.others else set()

    def column(self, heading: str) -> int:
        table = self.table
        if table.lone:
            if fold(heading) not in ("value", fold(table.header[-1]), fold(without_unit(table.header[-1]))):
                raise InputError(
                    f'{table.origin}: there is no column "{heading}". It is one series, "{table.header[-1]}", '
                    "which is read when no column is named."
                )
            return len(table.header) - 1
        column = table.choosing(heading).chosen
        assert column is not None
        return column

    def rows(self, heading: str) -> pd.DataFrame:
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

    parts: list[_Part]
    _said: set[str] = field(default_factory=set)

    @classmethod
    def of(
        cls, value: Value, what: str, timing: TimeOptions | None = None, columns: Collection[str] | None = None
    ) -> "Readings":
        """Headings may be times too, unless `columns` is None or names one of them."""
        parts = []
        for table in history_tables(value, what, timing or TimeOptions(), columns):
            if not len(table):
                raise InputError(f"{table.origin}: 0 readings is no history. Add more rows.")
            parts.append(_Part(table, *times_of(table, columns or ())))
        readings = cls(parts)
        if sum(len(part.table) for part in parts) == 1:
            raise InputError(f"{readings.origin}: one reading is no history. Add more rows.")
        if len(readings.times) < 2:
            raise InputError(f"{readings.origin}: all its readings are of one time. Check the column of dates.")
        for part in parts[1:]:
            require_one_clock(cls(parts[:1]), cls([part]))
        return readings

    @property
    def origin(self) -> str:
        return listing(dict.fromkeys(part.table.origin for part in self.parts), 2)

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """In order, and each once."""
        return pd.DatetimeIndex(np.concatenate([part.times for part in self.parts])).dropna().unique().sort_values()

    @cached_property
    def steps(self) -> Floats:
        """At each of the times, in seconds."""
        return steps_of(gaps_of(self.times))

    @property
    def headings(self) -> list[str]:
        """Of the columns of values. A later file may have more than the first."""
        if not (headings := self.parts[0].headings):
            raise InputError(f"{self.origin}: there is no column of values beside the time. Add one.")
        known = {fold(without_unit(heading)) for heading in headings}
        later = [heading for part in self.parts[1:] for heading in part.headings]
        return headings + list(dict.fromkeys(heading for heading in later if fold(without_unit(heading)) not in known))

    def say(self, message: str) -> None:
        """Once, however many columns it is true of."""
        if message not in self._said:
            self._said.add(message)
            warn(f"{self.origin}: {message}")

    def trace(self, heading: str) -> DatedSeries:
        grouped = self._rows(heading).groupby("time")["value"]
        means = grouped.mean()
        present = means.notna().to_numpy()
        times = pd.DatetimeIndex(means.index[present])
        gaps = gaps_of(times)
        steps = self.steps[self.times.get_indexer(times)]
        if len(times) > 1 and not present.all():
            steps = _own_steps(gaps, steps)
        if len(changes := np.flatnonzero(np.diff(steps)) + 1):
            at = changes[0]
            more = f", and {counted(len(changes) - 1, 'time')} more" if len(changes) > 1 else ""
            self.say(
                f"the step changes from {in_words(steps[at - 1])} to {in_words(steps[at])} at {key(times[at])}{more}. "
                "Each reading counts for as long as it lasts."
            )
        elif len(times) and steps[0] not in self.steps:
            self.say(f"{heading} has a reading only every {in_words(steps[0])}, and each counts for that long.")
        repeated = grouped.size().to_numpy()[present] > 1
        return DatedSeries(times, means.to_numpy()[present], steps, durations(gaps, steps)[: len(times)], repeated)

    def _rows(self, heading: str) -> pd.DataFrame:
        """Of all the files. What two of them both hold counts once."""
        if len(self.parts) == 1:
            return self.parts[0].rows(heading)
        self._require_one_unit(heading)
        rows = pd.concat([part.rows(heading).assign(file=at) for at, part in enumerate(self.parts)], ignore_index=True)
        copies = rows["file"] != rows.groupby(["time", "value"], dropna=False)["file"].transform("min")
        copies |= rows["value"].isna() & (rows.groupby("time")["value"].transform("count") > 0)
        if copies.any():
            self.say(f"the files overlap in {counted(int(copies.sum()), 'reading')}, and each was counted once.")
        rows = rows[~copies]
        shared = rows.groupby("time")["file"].transform("nunique") > 1
        share = shared.groupby(rows["file"]).sum() / pd.Series([len(part.times) for part in self.parts])
        if (share > 0.5).any():
            time = rows["time"][shared & (rows["file"] == share.idxmax())].iloc[0]
            files = listing(self.parts[at].table.origin for at in rows["file"][rows["time"] == time].unique())
            raise InputError(
                f"{files} have different readings for the same times, such as {key(time)}, so they are several "
                "series. Give the files of one."
            )
        return rows

    def _require_one_unit(self, heading: str) -> None:
        own = [part.table.header[part.column(heading)] for part in self.parts]
        with_units = {fold(text): text for text in own if without_unit(text) != text}
        if len(with_units) > 1:
            raise InputError(f"{self.origin}: the columns {listing(with_units.values())} differ in unit. Convert one.")

    def averaged(self, step: pd.Timedelta) -> pd.DataFrame:
        """The series, one row a step. A step that lacks any reading, or has one twice, is NaN."""
        seconds = step.total_seconds()
        if (seconds % self.steps).all():
            raise InputError(
                f"{self.origin}: its readings are {self.steps.min() / 60:g} minutes apart, which cannot be "
                f"averaged to steps of {seconds / 60:g} minutes. Give a finer history, or set step_hours."
            )
        if (coarse := seconds % self.steps > 0).any():
            self.say(
                f"from {key(self.times[coarse][0])} to {key(self.times[coarse][-1])} its readings are "
                f"{in_words(self.steps[coarse][0])} apart, which makes no steps of {in_words(seconds)}. "
                "They count as missing."
            )
        headings = self.headings
        index = pd.date_range(self.times[0].floor(step), self.times[-1], freq=step)
        means = [_step_means(self.trace(heading), index, seconds) for heading in headings]
        return pd.DataFrame(np.column_stack(means), index, [key(heading) for heading in headings])


def _own_steps(gaps: Floats, steps: Floats) -> Floats:
    """A table of quarter-hours may have a column with a reading in every second or fourth row."""
    own = pd.Series(np.append(np.where(steady(gaps), gaps, np.nan), np.nan)).ffill().bfill().to_numpy()
    holds = (own <= HOUR.total_seconds()) & (own <= np.append(gaps, np.inf))
    return np.where(holds, np.maximum(steps, own), steps)


def _step_means(trace: DatedSeries, index: pd.DatetimeIndex, seconds: float) -> Floats:
    place = index.searchsorted(trace.times, side="right") - 1
    weights = trace.durations / trace.steps.min(initial=seconds)
    usable = ~trace.repeated & (seconds % trace.steps == 0)
    sums = np.bincount(place, np.where(usable, trace.values * weights, np.nan), len(index))
    finest = np.full(len(index), seconds)
    np.minimum.at(finest, place, trace.steps)
    whole = np.bincount(place, trace.durations, len(index)) > seconds - finest / 2
    return np.asarray(sums / np.where(whole, np.bincount(place, weights, len(index)), np.nan))


def require_one_clock(one: Readings, other: Readings) -> None:
    """Times are matched as the clock shows them, so two histories that state their zones must state the same."""
    own, theirs = ({offset for part in readings.parts for offset in part.offsets} for readings in (one, other))
    if own and theirs and own.isdisjoint(theirs) and _share_a_season(one.times, other.times):
        raise InputError(
            f"{one.origin} is in UTC{min(own):+g} and {other.origin} in UTC{min(theirs):+g}. "
            "Convert them to one time zone."
        )


def _share_a_season(one: pd.DatetimeIndex, other: pd.DatetimeIndex) -> bool:
    """Otherwise one may be in summer time and the other not. Clocks change in spring and in autumn."""
    return bool(set(one.month) & set(other.month) & {1, 2, 5, 6, 7, 8, 12}) or bool(
        len(one.normalize().intersection(other.normalize())) > 1
    )


def read_series(table: Table, step: pd.Timedelta) -> pd.DataFrame:
    """The table's series, one row a step. A step that lacks any reading, or has one twice, is NaN."""
    return Readings.of(table, table.origin).averaged(step)
