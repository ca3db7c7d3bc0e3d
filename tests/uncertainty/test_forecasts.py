import tomllib

import numpy as np
import pandas as pd
import pytest
from small_models import knowledge_of, newsvendor

import hedgewatt as hw

HOUR, SITE = pd.RangeIndex(1, 25, name="hour"), pd.Index(["east", "west"], name="site")
DAYS = 8


def history():
    """The forecast is 50 all the time. On day d it errs by d in the east and by -10 d in the west, on average."""
    hourly, fine = (
        pd.date_range("2030-01-01", f"2030-01-0{DAYS + 1}", freq=f, inclusive="left") for f in ("h", "5min")
    )
    ripple = np.tile([3, -3], len(fine) // 2)
    actuals = pd.DataFrame({"west": 50 - 10 * fine.day + ripple, "east": 50 + fine.day + ripple}, fine)
    return pd.DataFrame(50.0, hourly, list(SITE)), actuals.astype(float)


def distribution_of(forecasts, actuals, coords=(HOUR, SITE), **options):
    return knowledge_of(coords, wind=hw.ForecastErrors(forecasts, actuals, **options)).laws["wind"]


def test_errors_are_averaged_added_and_clipped():
    dist = distribution_of(*history(), forecast=30, capacity={"east": 35, "west": 99}, held_out=0)
    assert dist.held_out is None
    expected = [[[min(30 + day, 35), max(30 - 10 * day, 0)]] * 24 for day in range(1, DAYS + 1)]
    assert dist.values.reshape(DAYS, 24, 2) == pytest.approx(np.array(expected))


def test_year_month_day_period_files_give_the_same(write):
    for name, frame, periods in zip(("f.csv", "a.csv"), history(), (24, 288), strict=True):
        time = frame.index
        head = {"Year": time.year, "Month": time.month, "Day": time.day, "Period": np.arange(len(time)) % periods + 1}
        write(
            name, pd.DataFrame(head | {site: frame[site].to_numpy() for site in frame}).iloc[::-1].to_csv(index=False)
        )
    assert distribution_of("f.csv", "a.csv", forecast=30).values == pytest.approx(
        distribution_of(*history(), forecast=30).values
    )


def test_held_out_days_are_never_planned_on_and_today_is_in_neither():
    dist = distribution_of(*history(), day="2030-01-03", days=3, held_out=4)
    assert sorted([*dist.labels, *dist.held_out.labels]) == [f"2030-01-0{day}" for day in (1, 2, 4, 5, 6, 7, 8)]
    fewer = distribution_of(*history(), day="2030-01-03", days=2, held_out=4)
    assert list(fewer.held_out.labels) == list(dist.held_out.labels)


def test_horizons_of_two_days_do_not_overlap():
    dist = distribution_of(*history(), coords=(pd.RangeIndex(48, name="hour"), SITE), day="2030-01-04", held_out=0)
    assert list(dist.labels) == ["2030-01-01", "2030-01-07"]


def test_plans_are_evaluated_on_the_held_out_days():
    forecasts, actuals = history()
    m = hw.Model()
    wind = m.add_uncertain(hw.ForecastErrors(forecasts.east, actuals.east, forecast=0, held_out=3), [HOUR], name="wind")
    m.add_objective(m.add_variables(0, name="x") + wind.sum() / 24)
    plan = hw.solve(m, hw.Stochastic())
    costs = plan.evaluate().costs
    assert not plan.evaluate().in_sample
    assert not set(costs.scenario.values) & set(plan.probabilities.scenario.values)
    assert costs.values == pytest.approx([int(day[-1]) for day in costs.scenario.values])


def test_a_plan_can_trust_the_forecast_itself():
    forecasts, actuals = history()
    m = hw.Model()
    wind = m.add_uncertain(hw.ForecastErrors(forecasts.east, actuals.east, forecast=7, held_out=0), [HOUR], name="wind")
    used = m.add_variables(coords=[HOUR], name="used", observes=wind)
    m.add_constraints(used - wind <= 0)
    m.add_objective(used.sum(), sense="max")
    plans = {"forecast": hw.Deterministic(at="forecast"), "hedged": hw.Stochastic()}
    result = hw.compare(m, plans)
    assert result.plans["forecast"]["used"].values.tolist() == [7] * 24
    assert result.value_of_stochastic_solution == {}  # that is against the mean, which is 7 + 4.5
    assert hw.solve(m, hw.Deterministic()).objective == pytest.approx(24 * 11.5)
    with pytest.raises(hw.InputError, match="there is no forecast"):
        hw.solve(newsvendor(hw.Scenarios([1])), plans["forecast"])


@pytest.mark.parametrize("spoil", [lambda a: a.drop(a.index[300]), lambda a: pd.concat([a, a.iloc[[300]]])])
def test_a_day_with_a_gap_or_a_repeat_is_left_out_with_a_warning(spoil):
    forecasts, actuals = history()
    with pytest.warns(hw.HedgewattWarning, match="left out 1 day .*2030-01-02"):
        assert len(distribution_of(forecasts, spoil(actuals), forecast=30, held_out=0).labels) == DAYS - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forecast": 30, "days": 6, "held_out": 6}, "need 12 whole days of history, and there are 8"),
        ({"forecast": 30, "capacity": 20}, "outside the range from 0 to the capacity"),
        ({"day": "2031-01-01"}, "no forecast for it on 2031-01-01"),
        ({"forecast": 30, "step_hours": 0.5}, "60 minutes apart"),
        ({"forecast": 30, "coords": (HOUR,)}, "one series"),
        ({}, "Give today's forecast"),
    ],
)
def test_faults(options, message):
    with pytest.raises(hw.InputError, match=message):
        distribution_of(*history(), **options)


def test_rts_gmlc_against_plain_pandas(public_data):
    files = [public_data / "rts-gmlc" / name for name in ("DAY_AHEAD_wind.csv", "REAL_TIME_wind.csv", "gen.csv")]
    ahead, actual = (pd.read_csv(file).iloc[:, 4:] for file in files[:2])
    capacity = pd.read_csv(files[2], index_col=0)["PMax MW"][ahead.columns].to_numpy()
    options = {"day": "2020-01-01", "capacity": {"file": files[2], "column": "PMax MW"}, "held_out": 0}
    dist = distribution_of(*files[:2], (HOUR, ahead.columns.rename("plant")), **options)
    forecasts, hourly = ahead.to_numpy().reshape(366, 24, 4), actual.to_numpy().reshape(366, 24, 12, 4).mean(axis=2)
    np.testing.assert_allclose(
        dist.values.reshape(365, 24, 4), np.clip(forecasts[0] + (hourly - forecasts)[1:], 0, capacity), atol=1e-9
    )


def test_times_that_mark_ends_and_a_step_that_changes():
    forecasts, actuals = history()
    expected = distribution_of(forecasts, actuals, forecast=30).values
    mixed = pd.concat([actuals[:"2030-01-03"].resample("h").mean(), actuals["2030-01-04":]])
    ends = mixed.set_axis(mixed.index[1:].append(pd.DatetimeIndex(["2030-01-09"])))
    with pytest.warns(hw.HedgewattWarning, match="step changes from 1 hour to 5 minutes"):
        by_heading = distribution_of(forecasts, ends.rename_axis("Interval Ending"), forecast=30)
    with pytest.warns(hw.HedgewattWarning, match="step changes"):
        by_option = distribution_of(forecasts.shift(freq="h"), ends, forecast=30, stamps="end")
    assert by_heading.values == pytest.approx(expected)
    assert by_option.values == pytest.approx(expected)


def test_a_study_picks_both_series_from_the_same_files(write):
    forecasts, actuals = history()
    both = pd.concat({"ahead": forecasts, "actual": actuals.resample("h").mean()}, names=["kind", "time"]).reset_index()
    for name, part in both.groupby(both.time.dt.day > 4):
        write(f"wind-{name}.csv", part.to_csv(index=False))
    keys = tomllib.loads("""
        past_forecasts = { file = "wind-*.csv", where = { kind = "ahead" } }
        past_actuals = { file = ["wind-True.csv", "wind-False.csv"], where = { kind = "actual" } }
    """)
    assert distribution_of(*keys.values(), forecast=30).values == pytest.approx(
        distribution_of(forecasts, actuals, forecast=30).values
    )
    with pytest.raises(hw.InputError, match='told apart by the column "kind"'):
        distribution_of(forecasts, "wind-*.csv", forecast=30)


def test_histories_on_different_clocks_are_refused():
    forecasts, actuals = history()
    with pytest.raises(hw.InputError, match=r"in UTC\+1 and .* in UTC\+0"):
        distribution_of(forecasts.tz_localize("UTC").tz_convert("CET"), actuals.tz_localize("UTC"), forecast=30)
