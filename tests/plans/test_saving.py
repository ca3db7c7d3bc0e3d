import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from random_programs import random_model
from small_models import farmer, fragile

import hedgewatt as hw
from hedgewatt.plans.codec import decode, encode


def round_trip(plan, folder):
    plan.save(folder)
    return hw.load(folder)


def test_a_loaded_plan_is_the_same_plan(tmp_path):
    plan = hw.solve(farmer("max"), hw.Stochastic(hw.CVaR(0.4, 0.5)))
    loaded = round_trip(plan, tmp_path / "plan")
    for name in ("status", "guarantee", "objective", "bound", "gap", "seconds", "method", "variables"):
        assert getattr(loaded, name) == getattr(plan, name)
    assert all(loaded[name].identical(plan[name]) for name in plan.variables)
    assert loaded.prices["cattle"].identical(plan.prices["cattle"])
    unseen = {"yield": hw.Scenarios([[2, 2, 15], [3, 4, 25]])}
    assert loaded.evaluate(unseen).costs.identical(plan.evaluate(unseen).costs)
    tidy = pd.read_csv(tmp_path / "plan" / "sale.csv", index_col=["scenario", "crop"]).value
    assert tidy.to_dict() == pytest.approx(plan["sale"].to_series().to_dict())


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["=1+1", "é,\n", "7"]),
        pd.Index([2030, 2010, 2020]),
        pd.Index([0.5, 1.5, 2.5]),
        pd.date_range("2030-03-31 01:00", periods=3, freq="h", tz="Europe/Paris"),
        pd.date_range("2030-01-01", periods=3),
        pd.period_range("2030-01", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], unit="h"),
    ],
)
@pytest.mark.parametrize(
    "distribution",
    [hw.Normal(5, 2), hw.Bounded(0, np.inf, 5), hw.Autoregressive(5, [0.5], 1, "at"), hw.Scenarios([[1, 2, 3]])],
)
def test_labels_and_distributions_survive(tmp_path, labels, distribution):
    m, labels = hw.Model(), labels.rename("at")
    price = m.add_uncertain(distribution, [labels], name="price")
    m.add_objective((price * m.add_variables(1, 2, coords=[labels], name="x")).sum())
    plan = hw.solve(m, hw.Deterministic())
    loaded = round_trip(plan, tmp_path / "plan")
    assert loaded["x"].indexes["at"].tolist() == labels.tolist()
    assert loaded.evaluate(samples=5).costs.identical(plan.evaluate(samples=5).costs)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    varies=st.sampled_from(["sides", "sides links", "matrix costs"]),
    integers=st.sampled_from(["", "binary"]),
    method=st.sampled_from([hw.Deterministic(), hw.Stochastic(), hw.Stochastic(hw.CVaR(0.3, 0.5))]),
)
def test_any_plan_comes_back_unchanged(tmp_path, seed, varies, integers, method):
    plan = hw.solve(random_model(seed, varies=varies, integers=integers, scenarios=3), method)
    loaded = round_trip(plan, tmp_path / "plan")
    assert (loaded.objective, loaded.bound, loaded.method) == (plan.objective, plan.bound, plan.method)
    assert all(loaded[name].identical(plan[name]) for name in plan.variables)
    assert all(loaded.prices[name].identical(prices) for name, prices in plan.prices.items())
    assert loaded.evaluate().costs.identical(plan.evaluate().costs)


@given(st.lists(st.text(max_size=8), min_size=1, max_size=4, unique=True))
def test_any_labels_come_back(labels):
    stored = json.loads(json.dumps(encode(pd.Index(labels, name="site"), {})))
    assert decode(stored, {}).tolist() == labels


def test_a_process_that_dies_while_writing_leaves_the_earlier_plan(tmp_path):
    plan = hw.solve(farmer(), hw.Stochastic())
    plan.save(folder := tmp_path / "plan")
    dying = (
        "import os, pathlib, sys; from hedgewatt.plans.folders import replacing\n"
        "with replacing(pathlib.Path(sys.argv[1])) as fresh:\n"
        "    (fresh / 'plan.json').write_text('{'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", dying, folder], check=False).returncode == 9
    assert hw.load(folder).objective == plan.objective


def test_a_label_is_never_a_formula(tmp_path):
    m = hw.Model()
    m.add_objective(m.add_variables(xr.DataArray([-1, 2], coords={"at": ["=SUM(A1)", "b"]}), name="../x").sum())
    hw.solve(m, hw.Deterministic()).save(tmp_path / "plan")
    assert (tmp_path / "plan" / "___x.csv").read_text() == "at,value\n'=SUM(A1),-1\nb,2\n"


def test_a_plan_without_decisions_keeps_its_diagnosis(tmp_path):
    m = fragile(hw.Scenarios([5]))
    m.add_constraints(m.variables["capacity"] <= 1, name="site")
    plan = hw.solve(m, hw.Stochastic())
    assert round_trip(plan, tmp_path / "plan").diagnosis == plan.diagnosis


def flip_in_directory(folder, at):
    """In a zip's entry, byte 8 says whether it is encrypted and byte 10 how it is packed."""
    raw = bytearray((folder / "arrays.npz").read_bytes())
    raw[raw.rindex(b"PK\x01\x02") + at] ^= 1
    (folder / "arrays.npz").write_bytes(raw)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: flip_in_directory(folder, 8), "damaged.*encrypted"),
        (lambda folder: flip_in_directory(folder, 10), "damaged.*compression"),
        (lambda folder: (folder / "plan.json").write_text('{"format": 99}'), "format 99.*Upgrade"),
        (lambda folder: (folder / "plan.json").write_text("{"), "damaged"),
        (lambda folder: (folder / "plan.json").write_text('{"format": 1, "plan": {"type": "eval"}}'), "damaged"),
        (lambda folder: (folder / "arrays.npz").write_bytes((folder / "arrays.npz").read_bytes()[:99]), "damaged"),
        (lambda folder: np.savez(folder / "arrays.npz", a0=np.array([{}])), "damaged.*allow_pickle"),
        (lambda folder: (folder / "plan.json").unlink(), "no saved plan"),
    ],
)
def test_damage_is_named(tmp_path, spoil, message):
    folder = shutil.copytree(Path(__file__).parent / "format-1" / "laws", tmp_path / "plan")
    spoil(folder)
    with pytest.raises(hw.InputError, match=message):
        hw.load(folder)


def edited_copy(tmp_path, edit, number=2):
    """A stored rolling plan, after `edit` has changed its data and its arrays."""
    folder = shutil.copytree(Path(__file__).parent / f"format-{number}" / "rolling", tmp_path / "plan")
    document = json.loads((folder / "plan.json").read_text())
    with np.load(folder / "arrays.npz") as stored:
        arrays = dict(stored)
    edit(document["plan"], arrays)
    (folder / "plan.json").write_text(json.dumps(document))
    np.savez(folder / "arrays.npz", **arrays)
    return folder


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"discount": 0.9}, 'field "discount" of "program"'),
        ({"scaled_by": None}, 'field "scaled_by" of "program"'),
        ({"curvature": {"type": "cone"}}, 'type "cone"'),
    ],
)
def test_an_unknown_field_or_type_is_refused(tmp_path, number, change, named):
    folder = edited_copy(tmp_path, lambda plan, _: plan["program"].update(change), number)
    with pytest.raises(hw.InputError, match=f"{named}.*Upgrade"):
        hw.load(folder)


@pytest.mark.parametrize(
    "spoil",
    [lambda a: a + 100, lambda a: a - 100, lambda a: a[:-1], lambda a: a + 0.5, lambda a: a[None]],
    ids=["above", "below", "short", "fractional", "nested"],
)
@pytest.mark.parametrize(
    "path",
    [
        *(
            f"{sets} {field}"
            for sets in ("program information", "policy sees")
            for field in ("order", "offsets", "starts", "stops")
        ),
        "program observes",
        "policy steps",
    ],
)
def test_damaged_information_sets_are_found_on_loading(tmp_path, path, spoil):
    def edit(data, arrays):
        for key in path.split():
            data = data[key]
        arrays[data["name"]] = spoil(arrays[data["name"]])

    with pytest.raises(hw.InputError, match="is damaged \\("):
        hw.load(edited_copy(tmp_path, edit))


def test_damaged_information_sets_of_format_1_are_found_on_loading(tmp_path):
    def edit(plan, arrays):
        arrays[plan["program"]["information"]["parts"][1]["name"]] += 100

    with pytest.raises(hw.InputError, match="is damaged \\("):
        hw.load(edited_copy(tmp_path, edit, 1))
