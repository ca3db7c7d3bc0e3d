import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

import hedgewatt as hw
from hedgewatt import calibration
from hedgewatt.calibration import read_history
from hedgewatt.cli.commands import app


def daily(years=8, seed=0):
    """Load rises by 3 a year, by 2 per degree of heating, by 1 per degree of cooling and by 0.5 per okta of cloud."""
    rng, date = np.random.default_rng(seed), pd.date_range("2001", f"{2000 + years}-12-31", name="date")
    spells = lfilter([1], [1, -0.9], rng.normal(0, 1.5, len(date)))
    degrees, cloud = 13 - 10 * np.cos(date.day_of_year * 2 * np.pi / 365) + spells, rng.uniform(0, 8, len(date))
    load = 100 + 3 * np.arange(len(date)) / 365.25 + 0.5 * cloud + rng.normal(0, 2, len(date))
    load += 2 * np.maximum(15 - degrees, 0) + np.maximum(degrees - 22, 0)
    return pd.DataFrame({"load": load, "degrees": degrees, "cloud": cloud}, date)


def of_days(values, **options):
    """A history with these values, by day, period and series."""
    values = np.atleast_3d(values)
    step = pd.Timedelta(days=1) / values.shape[1]
    time = pd.date_range("2001", periods=values.shape[0] * values.shape[1], freq=step, name="time")
    frame = pd.DataFrame(values.reshape(len(time), -1), time, list("ab")[: values.shape[2]])
    return read_history(frame, by="day", periods=values.shape[1], **options)


def test_months_are_calendar_months():
    frame = daily(2)
    history = read_history(frame.sample(frac=1, random_state=0), "load", energy=True, factor=0.5)
    assert history.values.sel(scenario=2002, period=2) == pytest.approx(frame.load["2002-02"].sum() * 24 * 0.5)
    assert history.hours.sum() == 8760
    assert [part.values.scenario.values.tolist() for part in history.split(2002)] == [[2001], [2002]]
    monthly = read_history(frame.load.resample("MS").mean(), periods=4)
    assert monthly.values[0, 0] == pytest.approx(frame.load.resample("MS").mean()[:3].mean())


def test_weeks_begin_on_monday():
    frame = daily(1)[:21]  # 2001 began on a Monday
    history = read_history(frame, ["load", "cloud"], by="week", dim="day", across="zone")
    assert history.values.sel(scenario="2001-01-08", zone="cloud").values == pytest.approx(frame.cloud[7:14].to_numpy())


def test_gaps_are_reported():
    frame = daily(3)
    frame.loc["2002-03-01":"2002-03-20", "load"] = np.nan
    frame.loc["2003-05-05", "load"] = np.nan
    with pytest.warns(hw.HedgewattWarning) as caught:
        history = read_history(frame, "load")
    assert ["1 year with gaps: 2002" in str(caught[0].message), "1 in all" in str(caught[1].message)] == [True, True]
    assert history.values.sel(scenario=2003, period=5) == pytest.approx(frame.load["2003-05"].mean())


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M"])
def test_dates_as_people_write_them(write, form):
    load = daily(1).load.round(2)
    text = "Date;Load\n" + "".join(f"{day:{form}};{str(value).replace('.', ',')}\n" for day, value in load.items())
    assert read_history(write("load.csv", text)).values.values == pytest.approx(read_history(load).values.values)


def test_a_box_and_its_coverage():
    history = of_days([[0, 10], [4, 14], [2, 12], [3, 20], [1, 11]])
    fit = calibration.box(history, held_out=2)
    assert (fit.uncertainty.lower.values.tolist(), fit.uncertainty.upper.values.tolist()) == ([0, 10], [4, 20])
    assert fit.coverage == calibration.Coverage(("2001-01-04", "2001-01-05"), 0.75, 0.5)
    assert calibration.box(history, scale=0.25, held_out=2).coverage.entries == 0
    assert calibration.box(history, held_out=0).coverage is None


def test_a_hull_covers_less_than_its_range():
    history = of_days([[0, 0], [6, 0], [0, 6], [1, 1], [5, 5]])
    assert calibration.hull(history, held_out=2).coverage == calibration.Coverage(("2001-01-04", "2001-01-05"), 1, 0.5)
    shrunk = calibration.hull(history, scale=0.4, held_out=2)
    assert shrunk.coverage.paths == 0
    assert shrunk.uncertainty.values[0].values == pytest.approx([0.6 * 2.4, 0.6 * 2.4])


def test_the_least_ellipsoid_of_a_stretched_cube_is_the_stretched_sphere():
    """Points inside the cube do not move it, and an entry that never varies stays certain."""
    rng = np.random.default_rng(0)
    corners = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    cloud = np.vstack([corners, rng.uniform(-0.2, 1, (40, 3)), [[1.7, 0, 0], [1.8, 0, 0]]])
    stretch = rng.normal(size=(3, 3)) * [1, 100, 0.01]
    history = of_days(np.column_stack([cloud @ stretch + 5, np.full(len(cloud), 7)]))
    assert calibration.ellipsoid(history, held_out=2).coverage.paths == 0.5
    fit = calibration.ellipsoid(history.split("2001-02-18")[0], held_out=0)
    shape = fit.uncertainty.covariance.to_numpy() * fit.set["radius"] ** 2
    assert shape == pytest.approx(np.pad(3 * stretch.T @ stretch, (0, 1)), rel=1e-4)
    assert fit.uncertainty.mean.values == pytest.approx([5, 5, 5, 7], abs=1e-3)


def test_regression_agrees_with_statsmodels():
    ols = pytest.importorskip("statsmodels.regression.linear_model")
    frame = daily()
    past, coming = read_history(frame, "load").split(2008)
    fit = calibration.regression(past, temperature="degrees", regressors="cloud", weather=coming, level=0.9)
    terms = frame.assign(heating=(15 - frame.degrees).clip(lower=0), cooling=(frame.degrees - 22).clip(lower=0))
    months = terms.resample("MS").mean()
    design = np.column_stack([np.tile(np.eye(12), (8, 1)), np.arange(96), months[["heating", "cooling", "cloud"]]])
    expected = ols.OLS(months.load.to_numpy()[:84], design[:84]).fit().get_prediction(design[84:]).conf_int(True, 0.1)
    assert np.column_stack([fit.uncertainty.lower, fit.uncertainty.upper]) == pytest.approx(expected)
    assert [fit.facts["trend per year"], fit.facts["heating"]] == pytest.approx([3, 2], abs=0.1)


@pytest.mark.parametrize("known", [True, False])
def test_regression_covers_about_its_level(known):
    past, coming = read_history(daily(41), "load").split(2041)
    fit = calibration.regression(past, temperature="degrees", weather=coming if known else None, level=0.8, held_out=30)
    assert fit.coverage.entries == pytest.approx(0.8, abs=0.06)
    assert (float((fit.uncertainty.upper - fit.uncertainty.lower)[0]) < 2) == known


def test_a_term_that_adds_nothing_is_named():
    with pytest.warns(hw.HedgewattWarning, match="other terms: cooling"):
        fit = calibration.regression(read_history(daily(4), "load"), temperature="degrees", cooling_above=60)
    assert "cooling" not in fit.facts


def test_sarima_finds_a_seasonal_walk():
    """Each day is the day before plus an AR(1) process, so the next one is known in closed form."""
    pytest.importorskip("statsmodels")
    steps = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(0, 50, 1200))
    values = 9000 + steps.reshape(-1, 4).cumsum(axis=0)
    fit = calibration.sarima(of_days(values), seasonal_order=(0, 1, 0), level=0.9, held_out=60)
    decay = 0.6 ** np.arange(4)
    assert fit.facts["ar.L1"] == pytest.approx(0.6, abs=0.05)
    assert fit.uncertainty.mean.values == pytest.approx(values[-1] + steps[-1] * 0.6 * decay, abs=8)
    reach = (fit.uncertainty.upper - fit.uncertainty.mean).values
    assert reach == pytest.approx(1.645 * 50 * np.sqrt(np.cumsum(decay**2)), rel=0.06)
    assert fit.coverage.entries == pytest.approx(0.9, abs=0.06)


def test_an_autoregression_is_recovered():
    covariance = np.array([[4, 30], [30, 900]])
    noise = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (500, 8))
    values = np.arange(8)[:, None] + lfilter([1], [1, -0.7, 0.2], noise, axis=1)
    fit = calibration.autoregressive(of_days(values, across="river"), order=2)
    assert fit.uncertainty.coefficients == pytest.approx([0.7, -0.2], abs=0.03)
    assert fit.uncertainty.covariance.to_numpy() == pytest.approx(covariance, rel=0.08)
    assert fit.coverage.entries == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    ("kind", "years", "needed"),
    [
        ("scenarios", 1, 2),
        ("box", 2, 3),
        ("ellipsoid", 5, 14),
        ("regression", 3, 4),
        ("sarima", 3, 5),
        ("autoregressive", 2, 4),
    ],
)
def test_a_short_history_is_refused_with_the_length_needed(kind, years, needed):
    with pytest.raises(hw.InputError, match=f"needs {needed} whole years .* there are {years}"):
        getattr(calibration, kind)(read_history(daily(years), "load"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Choose one"),
        ({"columns": "laod"}, 'Did you mean "load"'),
        ({"columns": "load", "periods": 400}, "24 hours apart"),
        ({"columns": "load", "by": "month"}, "should be 'year'"),
    ],
)
def test_bad_histories_are_named(options, message):
    with pytest.raises(hw.InputError, match=message):
        read_history(daily(1), **options)


def command(*arguments):
    return CliRunner().invoke(app, ["calibrate", *arguments])


@pytest.mark.parametrize("kind", ["scenarios", "box", "hull", "ellipsoid", "regression", "autoregressive"])
def test_what_the_command_writes_is_what_python_gives(write, kind):
    frame = daily(12)
    arguments = ["--column", "load", "--column", "cloud", "--across", "zone", "--periods", "3", "--before", "2011"]
    done = command(write("load.csv", frame.to_csv()), kind, *arguments, "--out", ".", "--json")
    history, later = read_history(frame, ["load", "cloud"], periods=3, across="zone").split(2011)
    fit, written = getattr(calibration, kind)(history), json.loads(done.stdout)
    assert written["coverage"]["entries"] == fit.coverage.entries
    study = tomllib.loads(Path(written["file"]).read_text())

    def samples(uncertainty):
        m = hw.Model()
        m.add_uncertain(uncertainty, list(history.values.indexes.values())[1:], name="demand")
        found = m._notes.distributions["demand"]
        return found.sample(np.random.default_rng(0).uniform(size=(5, found.draws)))

    for section, expected in (("uncertain", fit.uncertainty), ("evaluate", hw.Scenarios(later.values))):
        keys = study[section]["demand"]
        assert samples(getattr(hw, keys.pop("kind").title())(**keys)) == pytest.approx(samples(expected))


def test_the_command_explains_itself(write):
    file = write("load.csv", daily(4)[:-40].to_csv())
    done = command(file, "box", "--column", "load")
    assert "left out 1 year with gaps: 2004" in done.stderr
    assert "last 1 year (from 2003)" in done.stdout
    refused = command(file, "box", "--column", "load", "--level", "0.9")
    assert (refused.exit_code, refused.stderr) == (2, "Error: --level does not apply to box. Remove it.\n")
