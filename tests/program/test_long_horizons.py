"""Memory must grow with the horizon, and not with its square."""

import pickle
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import hedgewatt as hw
from hedgewatt.evaluation.policies import runners
from hedgewatt.evaluation.policies.runners import runner_for
from hedgewatt.methods.rolling.steps import steps_of
from hedgewatt.methods.solve import check
from hedgewatt.model.compile import compile_model
from hedgewatt.program.remainder import remainder
from hedgewatt.solvers.settings import Settings

SHORT, LONG = 300, 1200
SITES = pd.Index(["north", "south"], name="site")


def storage(hours, window=None):
    m, hour = hw.Model(), pd.RangeIndex(hours, name="hour")
    demand = m.add_uncertain(hw.Normal(5, 1), [hour], name="demand")
    seen = hw.past(demand, "hour", lag=0, window=window)
    bought = m.add_variables(0, 20, coords=[hour], name="bought", observes=seen)
    level = m.add_variables(0, 10, coords=[hour], name="level", observes=seen)
    m.add_objective((pd.Series(2 + np.sin(np.arange(hours)), hour) * bought).sum())
    m.add_constraints(level - level.shift(hour=1) - bought + demand == 0, name="balance")
    m.add_constraints(level >= 1, name="reserve", penalty=5)
    return m


def peak(work, *arguments):
    tracemalloc.start()
    try:
        work(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_linear(work, prepare):
    work(prepare(60))  # imports and caches
    short, long = (peak(work, prepare(hours)) for hours in (SHORT, LONG))
    assert long < 1.25 * LONG / SHORT * short


def test_declaring():
    assert_linear(storage, int)


@pytest.mark.parametrize("window", [None, 250])
def test_compiling(window):
    assert_linear(compile_model, lambda hours: storage(hours, window))


@pytest.mark.parametrize(
    "method",
    [hw.Deterministic(), hw.Stochastic(algorithm="sddp", samples=2), hw.Rolling(hw.Deterministic())],
    ids=lambda method: method.kind,
)
def test_checking(method):
    assert_linear(lambda model: check(method, compile_model(model), Settings()), storage)


@pytest.mark.parametrize("window", [None, 250])
def test_the_steps_of_a_rolling_plan(window):
    def first_step(program):
        steps, sees = steps_of(program, None)
        remainder(program, steps == 0, program.lower, sees.mask(1), program.knowledge.mean, ())

    assert_linear(first_step, lambda hours: compile_model(storage(hours, window)))


@pytest.mark.parametrize("method", [hw.Deterministic(), hw.Rolling(hw.Deterministic())], ids=lambda method: method.kind)
def test_saving_loading_and_choosing_the_policy(tmp_path, method):
    def round_trip(plan):
        plan.save(tmp_path / "plan")
        runner_for(hw.load(tmp_path / "plan"), plan._program.knowledge.mean[None], Settings())

    assert_linear(round_trip, lambda hours: hw.solve(storage(hours), method))


def test_steps_that_are_built_when_reached_decide_the_same_and_can_be_sent_to_a_worker(monkeypatch):
    plan, outcomes = hw.solve(storage(5), hw.Deterministic()), np.random.default_rng(0).normal(5, 1, (3, 5))
    kept, _ = runner_for(plan, outcomes, Settings()).simulate(outcomes, None)
    monkeypatch.setattr(runners, "_MAX_CACHED_STEPS", 0)
    with_client = Settings()
    object.__setattr__(with_client, "scheduler", threading.Lock())  # stands for a client, which cannot be pickled
    runner = pickle.loads(pickle.dumps(runner_for(plan, outcomes, with_client)))
    assert np.array_equal(runner.simulate(outcomes, None)[0], kept)


OBSERVATIONS = {
    "same": lambda d, p: hw.past(d, "hour", same="site"),
    "long window": lambda d, p: hw.past(d, "hour", window=d.sizes["hour"] // 2, same="site"),
    "two parameters": lambda d, p: [hw.past(d, "hour", same="site"), hw.past(p, "hour", lag=3)],
    "two windows": lambda d, p: [hw.past(d, "hour", window=30), hw.past(d, "hour", lag=20, same="site")],
    "one hour too": lambda d, p: [hw.past(d, "hour"), d.sel(hour=3)],
    "one site too": lambda d, p: [hw.past(p, "hour"), d.sel(site="north")],
    "even hours too": lambda d, p: [hw.past(d, "hour"), d.isel(hour=slice(None, None, 2))],
    "coarser clock": lambda d, p: [hw.past(d, "hour", lag=9), hw.past(d.isel(hour=slice(None, None, 2)), "hour")],
    "masked": lambda d, p: [hw.past(d, "hour", lag=9), hw.past(d.where(d.labels % 3 > 0), "hour")],
}


@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize("name", OBSERVATIONS)
def test_a_set_takes_a_few_runs_however_long_the_horizon(name, every):
    m, hour = hw.Model(), pd.RangeIndex(200, name="hour")
    demand = m.add_uncertain(hw.Normal(5, 1), [hour, SITES], name="demand")
    price = m.add_uncertain(hw.Normal(5, 1), [SITES, hour], name="price")
    m.add_objective(m.add_variables(coords=[SITES, hour[::every]], observes=OBSERVATIONS[name](demand, price)).sum())
    assert np.diff(compile_model(m).information.offsets).max() <= 4
