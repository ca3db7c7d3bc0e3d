"""Steps that change, time across the columns, several files and several series."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hedgewatt as hw
from hedgewatt.calibration import read_history, regression
from hedgewatt.cli.commands import app

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")

YEARS = [2019, 2020, 2021]
MONTHS = pd.date_range("2019", periods=12, freq="MS")


def stretches(*edges_and_steps):
    """Random readings from each edge to the next, at the step between them; and the same for every five minutes."""
    edges, steps = edges_and_steps[::2], edges_and_steps[1::2]
    pieces = [pd.date_range(a, b, freq=s, inclusive="left") for a, b, s in zip(edges, edges[1:], steps, strict=False)]
    times = pieces[0].append(pieces[1:]).rename("time")
    series = pd.Series(np.random.default_rng(0).integers(0, 999, len(times)), times, float, name="x")
    return series, series.reindex(pd.date_range(edges[0], edges[-1], freq="5min", inclusive="left"), method="ffill")


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("steps", [("h", "15min"), ("30min", "h"), ("D", "h"), ("6h", "D")])
def test_a_mean_is_weighted_by_duration(steps, stamps):
    series, fine = stretches("2025-01-01", steps[0], "2025-11-07", steps[1], "2026-01-01")
    if stamps == "end":
        series.index = series.index[1:].append(pd.DatetimeIndex(["2026-01-01"]))
    with pytest.warns(hw.HedgewattWarning, match="step changes .* at 2025-11-07") as said:
        history = read_history(series, stamps=stamps)
    assert len(said) == 1
    np.testing.assert_allclose(history.values[0], fine.resample("MS").mean())


def test_a_gap_stays_a_gap_on_either_side_of_a_change():
    series, fine = stretches("2025-03-01", "h", "2025-03-05 13:00", "15min", "2025-03-09")
    holes = ["2025-03-02 05:00", "2025-03-07 05:15", "2025-03-07 05:30", "2025-03-07 05:45"]
    history = read_history(series.drop(pd.DatetimeIndex(holes)), by="day")
    np.testing.assert_allclose(history.values, np.delete(fine.to_numpy().reshape(8, 24, 12).mean(axis=2), [1, 6], 0))
    with pytest.warns(hw.HedgewattWarning, match="1 hour apart, too far for 96 periods"):
        assert len(read_history(series, by="day", periods=96)) == 3


def test_a_reading_out_of_turn_counts_until_the_next():
    series = pd.Series(10.0, pd.date_range("2025-01-01", periods=288, freq="5min"))
    series[pd.Timestamp("2025-01-01 00:07")] = 70
    assert read_history(series, by="day").values[0, 0] == pytest.approx((57 * 10 + 3 * 70) / 60)


@pytest.mark.parametrize(("heading", "form"), [("Month ending", "%F"), ("date", "%F"), ("month", "%Y-%m")])
def test_months_by_their_last_day_or_their_name(write, heading, form):
    ends = pd.date_range("2019", periods=24, freq="ME")
    text = f"{heading},x\n" + "".join(f"{end:{form}},{at}\n" for at, end in enumerate(ends))
    assert read_history(write("h.csv", text)).values.values.ravel().tolist() == list(range(24))


def test_a_week_ends_with_its_last_day(write):
    sundays = pd.date_range("2023-01-08", periods=3, freq="7D")
    text = "Week ending,x\n" + "".join(f"{day:%F},1\n" for day in sundays)
    weeks = read_history(write("h.csv", text), by="week", periods=1).values.scenario
    assert weeks.values.tolist() == ["2023-01-02", "2023-01-09", "2023-01-16"]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("month", range(1, 13)),
        ("", MONTHS.strftime("%b")),
        ("Month", MONTHS.strftime("%B")),
        ("Uke", range(1, 53)),
        ("period", range(1, 13)),
    ],
)
def test_years_across_the_columns_or_down_the_rows(write, heading, labels, turned):
    values = np.random.default_rng(0).integers(0, 99, (len(labels), 3))
    frame = pd.DataFrame(values, pd.Index(labels, name=heading), pd.Index(YEARS, name="YEAR"))
    frame = (frame.T if turned else frame).assign(Mean=50)
    for source in (frame, write("h.csv", frame.to_csv(sep=";"))):
        history = read_history(source, periods=len(labels))
        assert history.values.scenario.values.tolist() == YEARS
        np.testing.assert_allclose(history.values, values.T)


@pytest.mark.parametrize(
    ("headings", "form"),
    [("Date", "%d.%m."), ("day", "%d-%b"), ("Date", "%m/%d"), ("month,day", "%m,%d"), ("Date", "2000-%m-%d")],
)
def test_days_of_the_year_with_years_across(write, headings, form):
    series, _ = stretches("2019-01-01", "D", "2022-01-01")
    readings = dict(zip(series.index.strftime("%F"), series, strict=True))
    lines = [
        f"{day:{form}}," + ",".join(str(readings.get(f"{year}-{day:%m-%d}", "")) for year in YEARS)
        for day in pd.date_range("2000", "2000-12-31")[:: 1 if "%b" in form else -1]
    ]
    history = read_history(write("h.csv", "\n".join([f"{headings},2019,2020,2021", *lines])))
    np.testing.assert_allclose(history.values.values.ravel(), series.resample("MS").mean())


def test_hours_of_the_year_with_years_across():
    frame = pd.DataFrame(np.random.default_rng(0).random((8760, 2)), pd.RangeIndex(1, 8761, name="hour"), [2018, 2019])
    np.testing.assert_allclose(read_history(frame, by="day").values.values.ravel(), frame.to_numpy().T.ravel())


def test_years_may_stand_before_the_months():
    frame = pd.DataFrame({2020: range(12, 24), 2019: range(12), "month": range(1, 13)})
    assert read_history(frame).values.values.ravel().tolist() == list(range(24))


def test_a_column_named_like_a_year_is_still_a_series_when_asked_for():
    frame = pd.DataFrame({2019: 1.0, 2020: 2.0}, pd.date_range("2030", "2030-12-31"))
    assert read_history(frame, "2020").values.to_pandas().loc[2030].tolist() == [2] * 12
    assert read_history(frame, across="bus").values.bus.values.tolist() == ["2019", "2020"]


def test_years_that_begin_in_october_are_refused():
    frame = pd.DataFrame(1, np.roll(MONTHS.strftime("%b"), 3), YEARS)
    for table in (frame, frame.T):
        with pytest.raises(hw.InputError, match="may not be calendar years"):
            read_history(table)


def test_the_brazilian_inflows_as_they_are_published(public_data):
    file = public_data / "brazil-hydrothermal" / "hist_1.csv"
    np.testing.assert_allclose(read_history(file).values, pd.read_csv(file, sep=";", index_col=0).dropna())


@pytest.fixture
def yearly(write):
    """Three files that differ in their habits, each with the first day of the next. Gives the whole series."""
    series, _ = stretches("2019-01-01", "D", "2022-01-01")
    for year, heading, form, mark in zip(
        YEARS, ("Date", "day", "Dato"), ("%F", "%d/%m/%Y", "%d.%m.%Y"), ",;\t", strict=True
    ):
        part = series[f"{year}" : f"{year + 1}-01-01"].rename_axis(heading)
        write(f"load {year}.csv", part.to_csv(sep=mark, date_format=form, float_format="%d"))
    return series


@pytest.mark.parametrize(
    "source",
    [
        [f"load {year}.csv" for year in YEARS[::-1]],
        "load *.csv",
        {"file": ["load 202*.csv", "load 2019.csv"], "column": "x"},
    ],
)
def test_yearly_files_are_one_history(yearly, source):
    with pytest.warns(hw.HedgewattWarning, match="overlap in 2 readings"):
        np.testing.assert_allclose(read_history(source).values.values.ravel(), yearly.resample("MS").mean())


def test_files_that_do_not_make_one_series_are_refused(write, yearly):
    for other, message in [
        (yearly["2019"] + 1, r"load 2019.csv, other.csv have different readings"),
        (yearly["2020"].rename("y"), 'other.csv: there is no column "x"'),
    ]:
        with pytest.raises(hw.InputError, match=message):
            read_history(["load 2019.csv", write("other.csv", other.to_csv())], "x")
    with pytest.raises(hw.InputError, match="differ in unit"):
        read_history([yearly["2019"].to_frame("x [MW]"), yearly["2020"].to_frame("x [GW]")], "x")
    with pytest.raises(hw.InputError, match="no file matches"):
        read_history("lode *.csv")


@pytest.mark.parametrize("name", ["load", "hour", "time", 7])
def test_a_series_goes_by_its_name(name):
    series, fine = stretches("2025-03-01", "h", "2025-03-03")
    for column in (None, str(name), "value"):
        history = read_history(series.rename(name), column, by="day")
        np.testing.assert_allclose(history.values.values.ravel(), series)
    np.testing.assert_allclose(read_history(fine.to_xarray(), "x", by="day").values, history.values)
    with pytest.raises(hw.InputError, match='no column "price"'):
        read_history(series.rename(name), "price")


def stacked(labels, step="h"):
    """A series for each label, one after the other: the first is 1 throughout, the second 2, and so on."""
    times = pd.date_range("2023-01-01", "2024-01-01" if step == "D" else "2023-01-04", freq=step, inclusive="left")
    frames = [pd.DataFrame({"time": times, "zone": label, "x": at}) for at, label in enumerate(labels, 1)]
    return pd.concat(frames, ignore_index=True)


@pytest.mark.parametrize("step", ["h", "D"])
@pytest.mark.parametrize("labels", [["north", "south"], [61757, 61761, 61762], ["NO1", "NO2"], range(1, 25)])
def test_several_series_are_refused_until_one_is_picked(write, labels, step):
    frame = stacked(labels, step)
    for source in (frame, write("h.csv", frame.to_csv(index=False))):
        with pytest.raises(hw.InputError, match=f'told apart by the column "zone" \\({labels[0]}, {labels[1]}'):
            read_history(source, "x", by="day")
        assert (read_history(source, "x", by="day", where={"zone": labels[1]}).values == 2).all()
    with pytest.raises(hw.InputError, match='no row has "east" under zone'):
        read_history(frame, where={"zone": "east"})


def test_a_second_series_of_a_few_hours_is_found():
    with pytest.raises(hw.InputError, match='column "zone"'):
        read_history(stacked(["a", "b"]).drop(range(72, 138)), by="day")


def test_a_row_given_twice_is_averaged_and_said():
    frame = stacked(["a"]).assign(degrees=np.arange(72))
    with pytest.warns(hw.HedgewattWarning, match="1 repeated time, as at 2023-01-01 12:00"):
        history = read_history(pd.concat([frame, frame[12:13].assign(x=3, degrees=0)]), "x", by="day")
    assert history.values[0, 12] == 2


def test_regressors_come_from_the_same_rows_and_files():
    series, _ = stretches("2001-01-01", "D", "2007-01-01")
    frame = pd.DataFrame({"cloud": series, "x": 5 + 2 * series, "zone": "a"})
    mixed = pd.concat([frame, frame.assign(zone="b", cloud=0)]).sort_index()
    history = read_history([mixed[:"2003"], mixed["2004":]], "x", where={"zone": "a"})
    assert regression(history, regressors="cloud").facts["cloud"] == pytest.approx(2)


def test_the_command_takes_files_and_the_same_options(write):
    frame = stacked(["a", "b"]).assign(x=np.arange(144), time=lambda f: f.time + pd.Timedelta(hours=1))
    late = frame.time > "2023-01-02"
    files = [write(name, part.to_csv(index=False)) for name, part in (("1.csv", frame[~late]), ("2.csv", frame[late]))]
    arguments = ["calibrate", *files, "scenarios", "--by", "day", "--stamps", "end", "--time", "time"]
    refused = CliRunner().invoke(app, arguments)
    done = CliRunner().invoke(app, [*arguments, "--where", "zone=b", "--out", ".", "--json"])
    assert refused.exit_code == 2
    assert '--where "zone=a"' in refused.stderr
    assert json.loads(done.stdout)["coverage"]["held_out"] == ["2023-01-03"]
    assert pd.read_csv("demand-scenarios-values.csv")["value"].tolist() == list(range(72, 144))


@pytest.mark.parametrize("hourly_days", [2, 6])
def test_numbered_periods_that_go_from_hours_to_quarter_hours(hourly_days):
    series, fine = stretches("2025-09-01", "h", f"2025-09-0{1 + hourly_days}", "15min", "2025-09-09")
    days = series.index.normalize()
    frame = pd.DataFrame({"date": days, "period": series.groupby(days).cumcount() + 1, "x": series})
    np.testing.assert_allclose(read_history(frame, by="day").values.values.ravel(), fine.resample("h").mean())
    assert len(read_history(frame[:-72], by="day")) == 7  # the last day is cut short, and is not hourly again


def test_a_few_finer_readings_at_the_end():
    series, fine = stretches("2025-09-01", "h", "2025-09-02 22:00", "15min", "2025-09-03")
    np.testing.assert_allclose(read_history(series, by="day").values.values.ravel(), fine.resample("h").mean())


def test_two_series_that_nothing_tells_apart_are_refused():
    with pytest.raises(hw.InputError, match="no column tells them apart"):
        read_history(stacked(["a", "a"]), by="day")


def test_files_pasted_end_to_end(write):
    series, _ = stretches("2019-01-01", "D", "2021-01-01")
    with pytest.warns(hw.HedgewattWarning, match="row 367 repeats the header"):
        history = read_history(write("h.csv", series["2019"].to_csv() + series["2020"].to_csv()))
    np.testing.assert_allclose(history.values.values.ravel(), series.resample("MS").mean())


def test_a_number_that_may_mark_a_gap_is_pointed_out():
    series, _ = stretches("2019-01-01", "D", "2020-01-01")
    with pytest.warns(hw.HedgewattWarning, match="row 32 .*-9999 was read as a number"):
        read_history(series.mask(series.index == "2019-02-01", -9999))
