"""The tabular form against enumeration: every commitment, every set of lost units, one plain LP for each."""

import itertools

import numpy as np
import pandas as pd
import pytest
from plain_lp import PlainLP, runs_are_long_enough

import hedgewatt as hw
from hedgewatt.energy import unit_commitment

HOURS, SHED, SPILL = 3, 90, 7


def fleet(rng, count, options):
    low, cost = rng.integers(5, 20, count), rng.integers(10, 30, count)
    units = pd.DataFrame(
        {
            "unit": [f"U{i}" for i in range(count)],
            "fixed_cost": rng.integers(50, 400, count),
            "energy_cost": cost,
            "reserve_cost": 2,
            "up_cost": cost + 3,
            "down_cost": 3 - cost,
            "min_output": low,
            "max_output": low + rng.integers(20, 50, count),
            "max_reserve": rng.integers(5, 25, count),
            "ramp": rng.integers(8, 30, count),
            "start_ramp": low + rng.integers(0, 20, count),
        }
    )
    if options:
        on = rng.choice([0, 1, np.nan], count)
        units = units.assign(
            start_cost=rng.integers(0, 300, count),
            min_up=rng.integers(1, 4, count),
            min_down=rng.integers(1, 4, count),
            initial_on=on,
            initial_hours=np.where(np.isnan(on), np.nan, rng.integers(1, 3, count)),
            initial_output=np.where(rng.random(count) < 0.7, on * (low + 15), np.nan),
            must_run=(on != 0) & (rng.random(count) < 0.2),
        )
    return units


def patterns(unit):
    for on in itertools.product([0, 1], repeat=HOURS):
        if "min_up" not in unit:
            yield on, 0
            continue
        before = [] if np.isnan(unit.initial_on) else [int(unit.initial_on)] * int(unit.initial_hours)
        history = [*before, *on]
        if runs_are_long_enough(history, unit.min_up, unit.min_down, bool(before)) and (all(on) or not unit.must_run):
            yield on, unit.start_cost * sum(b > a for a, b in itertools.pairwise(history))


def dispatch(units, on, demand, winds, outages, security_cost):
    lp, chance = PlainLP(), 1 / len(winds)
    offered, output, room = {}, {}, {}
    for (i, unit), t in itertools.product(units.iterrows(), range(HOURS)):
        output[i, t] = lp.variable(unit.energy_cost)
        room[i, t] = [lp.variable(unit.reserve_cost, unit.max_reserve * on[i][t]) for _ in range(2)]
        offered[i, t] = output[i, t] + room[i, t][0]
        lp.at_most(offered[i, t], unit.max_output * on[i][t])
        lp.at_most(unit.min_output * on[i][t], output[i, t] - room[i, t][1])
    for wind in winds:
        actual = {}
        for (i, unit), t in itertools.product(units.iterrows(), range(HOURS)):
            up, down = lp.variable(chance * unit.up_cost), lp.variable(chance * unit.down_cost)
            lp.at_most(up, room[i, t][0])
            lp.at_most(down, room[i, t][1])
            actual[i, t] = output[i, t] + up - down
            was_on = on[i][t - 1] if t else unit.get("initial_on", np.nan)
            before = actual[i, t - 1] if t else 0 if was_on == 0 else unit.get("initial_output", np.nan)
            if t or not np.isnan(before):
                lp.at_most(actual[i, t] - before, unit.ramp if was_on else unit.start_ramp)
                lp.at_most(before - actual[i, t], unit.ramp if on[i][t] else unit.start_ramp)
        for t in range(HOURS):
            shed, spill = lp.variable(chance * SHED), lp.variable(chance * SPILL)
            exposed = 0 if security_cost is None else lp.variable(chance * security_cost)
            lp.equal(sum(actual[i, t] for i in units.index) + shed - spill, demand[t] - wind[t])
            for kept in itertools.combinations(units.index, len(units) - outages) if outages else []:
                lp.at_most(demand[t] - wind[t], sum(offered[i, t] for i in kept) + shed + exposed)
    return lp.least() + units.fixed_cost @ np.sum(on, axis=1)


@pytest.mark.parametrize(
    ("seed", "count", "options", "outages", "security_cost"),
    [
        (0, 2, False, 0, None),
        (1, 2, False, 1, None),
        (2, 2, False, 1, 11),
        (3, 3, True, 2, 11),
        (4, 3, True, 2, None),
        *((seed, 2, True, seed % 2, 11) for seed in range(5, 15)),
    ],
)
def test_against_enumeration(seed, count, options, outages, security_cost):
    rng = np.random.default_rng(seed)
    units, demand = fleet(rng, count, options), rng.permutation([25, 60, 90])
    winds, unseen = rng.integers(0, 25, (2, 2, HOURS))
    keys = {"shed_cost": SHED, "spill_cost": SPILL, "outages": outages, "security_cost": security_cost}
    plan = hw.solve(
        unit_commitment(units=units, demand=demand, wind=hw.Scenarios(winds), **keys), hw.Stochastic(), gap=0
    )
    best = min(
        dispatch(units, [on for on, _ in choice], demand, winds, outages, security_cost) + sum(c for _, c in choice)
        for choice in itertools.product(*(patterns(unit) for _, unit in units.iterrows()))
    )
    assert plan.objective == pytest.approx(best)
    assert plan.evaluate().mean == pytest.approx(best)
    assert plan.evaluate({"wind": hw.Scenarios(unseen)}).reliability == 1


def simple(**columns):
    costs = {"fixed_cost": 0, "energy_cost": 10, "reserve_cost": 1, "up_cost": 11, "down_cost": -9}
    sizes = {"min_output": 0, "max_output": 100, "max_reserve": 100}
    return pd.DataFrame({"unit": ["A", "B"]} | costs | sizes | columns)


def test_security_is_evaluated_by_what_is_offered_not_by_what_the_plan_needed():
    units = simple(min_output=100, down_cost=0)
    m = unit_commitment(
        units=units.assign(must_run=1), demand=[150], wind=hw.Scenarios([[140]]), shed_cost=50, outages=1
    )
    plan = hw.solve(m, hw.Deterministic())
    first_stage = [plan._program.columns.name_of(at) for at in np.flatnonzero(~plan._program.recourse)]
    plan._decisions.now[first_stage.index("firm[hour=1]")] = 10  # just as optimal, so a solver may leave it there
    evaluation = plan.evaluate({"wind": hw.Scenarios([[60], [30]])})
    assert evaluation.shortfalls["shed"].mean == pytest.approx(
        20 / 2
    )  # 100 is left after an outage, against 90 and 120


def test_storage_moves_spare_wind_with_its_losses():
    store = pd.DataFrame({"storage": ["S"], "max_power": 30, "max_energy": 99, "efficiency": 0.8, "initial": 5})
    plan = hw.solve(
        unit_commitment(units=simple(), demand=50, wind=[100, 0], shed_cost=99, storage=store), hw.Stochastic()
    )
    assert plan.objective == pytest.approx(10 * (50 - 0.8 * 30))
    assert plan["stored"].values.ravel() == pytest.approx([5 + 24, 5])


def test_uncertain_demand_is_uncertain_wind_with_the_sign_turned():
    keys, winds = {"units": simple(fixed_cost=[5, 50]), "shed_cost": 99}, np.array([[0, 30], [40, 10]])
    by_wind = hw.solve(unit_commitment(demand=[120, 80], wind=hw.Scenarios(winds), **keys), hw.Stochastic())
    by_demand = hw.solve(unit_commitment(demand=hw.Scenarios([120, 80] - winds), **keys), hw.Stochastic())
    assert by_demand.objective == pytest.approx(by_wind.objective)
    assert by_wind.indicators["unit_hours_on"] == 3
    assert by_wind.indicators["starts"] == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"units": simple(min_output=[0, 200])}, r"row 2 \(B\), column min_output: 200 .* not be above max_output"),
        ({"units": simple(ramp=[-1, 5])}, r"row 1 \(A\), column ramp: -1 .* negative"),
        ({"units": simple(min_up=1.5)}, "integer number of hours"),
        ({"units": simple(initial_on=0, initial_output=5)}, "0 for a unit that is off"),
        ({"units": simple(initial_on=0, initial_hours=1, min_down=3, must_run=1)}, "not yet been off"),
        ({"demand": {1: 5, 2: 5, 4: 5}}, "hour 2 is followed by 4, not 3"),
        ({"outages": 3}, "only 2 units"),
        ({"shed_cost": None}, "missing key shed_cost"),
        ({"shed_cost": "high"}, "shed_cost is 'high'"),
        ({"hours": 3}, "hours cannot be used together with units"),
        ({"system": "day.json"}, "either units"),
    ],
)
def test_faults(keys, message):
    with pytest.raises(hw.InputError, match=message):
        unit_commitment(**({"units": simple(), "demand": [50], "shed_cost": 99} | keys))
