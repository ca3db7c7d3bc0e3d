import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from staged_models import by_month, by_recursion, independent, reservoir

import hedgewatt as hw
from hedgewatt.algorithms.sddp import passes, solve
from hedgewatt.algorithms.sddp.subproblems import StageError
from hedgewatt.evaluation.policies.runners import runner_for
from hedgewatt.program.information import InformationSets
from hedgewatt.solvers.protocol import Failure, Solution
from hedgewatt.solvers.settings import Settings

PATHS = [[0, 1, 0, 2], [3, 2, 5, 1], [9, 8, 7, 4]]
SDDP = hw.Stochastic(algorithm="sddp")


@pytest.fixture(scope="module")
def model():
    return reservoir(independent(PATHS))


@pytest.fixture(scope="module")
def plan(model):
    return hw.solve(model, SDDP, gap=1e-8)


@pytest.mark.parametrize(
    "distribution", [independent(PATHS), hw.Autoregressive(by_month([4] * 4), [0.7], 1.0, "month")]
)
def test_a_later_outcome_changes_no_earlier_decision(distribution):
    plan, rng = hw.solve(reservoir(distribution), hw.Stochastic(algorithm="sddp", samples=3)), np.random.default_rng(0)
    paths = rng.uniform(0, 9, (8, 4))
    runner = runner_for(plan, paths, Settings())
    before = runner.simulate(paths, None)[0].reshape(8, -1, 4)
    for month in range(1, 4):
        changed = np.hstack([paths[:, :month], rng.uniform(0, 9, (8, 4 - month))])
        after = runner.simulate(changed, None)[0].reshape(8, -1, 4)
        assert np.array_equal(after[..., :month], before[..., :month])
        assert not np.allclose(after[..., month], before[..., month])


def test_a_saved_policy_does_the_same_on_history(plan, tmp_path):
    plan.save(tmp_path / "plan")
    loaded, history = hw.load(tmp_path / "plan"), {"inflow": hw.Scenarios(by_month([[1, 1, 1, 1], [7, 0, 9, 3.5]]))}
    evaluation = loaded.evaluate(history)
    assert (evaluation.recourse, evaluation.in_sample, evaluation.reliability) == ("cuts", False, 1)
    assert evaluation.costs.values.tolist() == plan.evaluate(history).costs.values.tolist()
    assert loaded.policy("stored").equals(plan.policy("stored"))
    assert loaded.tables["water values"].equals(plan.tables["water values"])


def test_constraints_break_only_in_outcomes_that_leave_no_choice():
    plan = hw.solve(reservoir(independent([[8, 4, 0], [9, 9, 9]]), most_burnt=1), SDDP)
    out_of_sample = {"inflow": hw.Scenarios(by_month([[1, 5, 5], [1, 0, 5]]))}  # the first only looks doomed
    evaluation = plan.evaluate(out_of_sample, violation_cost=100)
    assert (evaluation.infeasible, list(evaluation.broken_rows.index)) == (1, ["water[month=2]"])


def test_water_values_are_the_slopes_of_the_cost_to_go():
    paths = [[0, 1], [3, 2], [9, 8]]
    found = hw.solve(reservoir(independent(paths)), SDDP, gap=1e-8).policy("stored").sel(state="stored", month=1)
    assert found["level"].values.tolist() == list(range(11))
    saved = by_recursion(paths, level=0, month=1) - by_recursion(paths, level=1, month=1)
    assert found["water_value"].sel(fill=[0, 20, 100]).values == pytest.approx([saved, 4 / 3, 0])


def test_only_state_has_a_policy(plan):
    assert list(plan._charts) == ["Water value of stored"]
    with pytest.raises(hw.InputError, match="Choose from: stored"):
        plan.policy("burnt")


def test_training_goes_on_from_a_checkpoint(model, tmp_path, monkeypatch):
    monkeypatch.setattr(solve, "CHECKPOINT_SECONDS", 0)
    forward_pass = passes.Trainer.forward_pass

    def crash(trainer, *arguments):
        if trainer.iterations == 2:
            raise MemoryError
        return forward_pass(trainer, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(passes.Trainer, "forward_pass", crash)
        with pytest.raises(MemoryError):
            hw.solve(model, hw.Stochastic(checkpoint=tmp_path / "saved"), gap=0)
    early = hw.load(tmp_path / "saved")
    later = hw.solve(model, hw.Stochastic(resume=tmp_path / "saved"), gap=1e-8)
    assert (early.facts["iterations"], early.evaluate().reliability) == (2, 1)
    assert early.bound < later.bound == pytest.approx(by_recursion(PATHS))
    assert np.array_equal(later._policy.pools[1].slopes[:2], early._policy.pools[1].slopes[:2])

    with pytest.raises(hw.InputError, match="another model or distribution"):
        hw.solve(reservoir(independent(PATHS, [0.5, 0.25, 0.25])), hw.Stochastic(resume=tmp_path / "saved"))
    with pytest.raises(hw.InputError, match="trained for the mean, not CVaR"):
        hw.solve(model, hw.Stochastic(hw.CVaR(nested=True), resume=tmp_path / "saved"))


@pytest.mark.parametrize("reason", ["Ctrl-C", "the time limit", "a failure of the solver"])
def test_being_stopped_keeps_the_policy(model, monkeypatch, reason):
    forward_pass = passes.Trainer.forward_pass

    def stopping(trainer, first_stage, limits):
        if trainer.iterations and reason == "Ctrl-C":
            raise KeyboardInterrupt
        if trainer.iterations and "failure" in reason:
            raise StageError(2, np.array([3.0]), np.array([8.0]), Solution("failed", reason=Failure("singular")))
        return forward_pass(trainer, first_stage, limits.within(0) if trainer.iterations else limits)

    monkeypatch.setattr(passes.Trainer, "forward_pass", stopping)
    with pytest.warns(hw.HedgewattWarning) as notes:
        plan = hw.solve(model, SDDP)
    assert f"Stopped by {reason}" in str(notes[0].message)
    assert ("stored[month=1] = 3, where inflow[month=2] = 8" in " ".join(plan.warnings)) == ("failure" in reason)
    assert (plan.status, plan.facts["stopped by"]) == ("feasible", reason)
    assert plan.bound < by_recursion(PATHS) <= plan.evaluate().mean + 1e-9


def test_the_answer_does_not_depend_on_the_threads(model, plan, monkeypatch):
    monkeypatch.setattr(passes, "_LEAST_TASK", 1)
    one, two = (hw.solve(model, SDDP, gap=1e-8, workers=workers) for workers in (1, 2))
    assert one["released"].equals(two["released"])
    assert one.objective == pytest.approx(plan.objective)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_dask_workers(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(passes, "_LEAST_TASK", 1000)
    paths, local = [path[:2] for path in PATHS], {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=50,
            **local,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        found = hw.compare(reservoir(independent(paths)), {"sddp": SDDP}, gap=1e-8, scheduler=client)
    assert [found.plans["sddp"].bound, found.evaluations["sddp"].mean] == pytest.approx([by_recursion(paths)] * 2)


def test_from_a_study(write):
    from typer.testing import CliRunner

    from hedgewatt.cli.commands import app

    write("model.py", f"from staged_models import *\ndef build():\n    return reservoir(independent({PATHS}))\n")
    plans = {
        "sddp": 'algorithm = "sddp"\nrisk = { kind = "cvar", tail = 0.5, weight = 0.1, nested = true }',
        "tree": "branching = [3, 3, 3, 3]",
        "affine": 'recourse = "affine"',
    }
    tables = "".join(f'[plans.{name}]\nmethod = "stochastic"\n{keys}\n' for name, keys in plans.items())
    study = write("study.toml", f'[model]\nkind = "python"\nfile = "model.py"\n{tables}')
    assert CliRunner().invoke(app, ["run", study, "--out", "out"]).exit_code == 0
    found, optimum = json.loads(Path("out/summary.json").read_text())["plans"], by_recursion(PATHS)
    assert found["tree"]["objective"] == pytest.approx(optimum)
    assert optimum < found["sddp"]["bound"]
    assert optimum < found["affine"]["objective"] == pytest.approx(found["affine"]["evaluation"]["mean"])
    assert "Water value of stored" in Path("out/report.html").read_text(encoding="utf-8")


def test_the_later_solves_of_a_rolling_plan_leave_its_checkpoint_alone(model, tmp_path):
    plan = hw.solve(model, hw.Rolling(hw.Stochastic(checkpoint=tmp_path / "saved")), gap=1e-8)
    assert plan.evaluate(samples=1).reliability == 1
    assert hw.load(tmp_path / "saved").bound == pytest.approx(by_recursion(PATHS))


def test_cuts_are_resumed_whatever_runs_their_information_sets_were_stored_as(model, tmp_path):
    """A plan of format 1 gets other runs than the compiler gives."""
    plan = hw.solve(model, SDDP)
    program, sets = plan._program, plan._program.information
    reordered = InformationSets.from_masks(map(sets.mask, range(len(sets))), sets.order[::-1])
    replace(plan, _program=replace(program, information=reordered)).save(tmp_path / "same")
    resumed = hw.solve(model, hw.Stochastic(resume=tmp_path / "same"), gap=1e-8)
    assert resumed.bound == pytest.approx(by_recursion(PATHS))

    others = sets[np.append(0, np.arange(len(sets) - 1))]
    replace(plan, _program=replace(program, information=others)).save(tmp_path / "other")
    with pytest.raises(hw.InputError, match="another model"):
        hw.solve(model, hw.Stochastic(resume=tmp_path / "other"))
