import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import hedgewatt as hw
from hedgewatt.cli.commands import app
from hedgewatt.solvers.highs import HighsInstance
from hedgewatt.solvers.protocol import Solution, Stop

MODEL = """
import hedgewatt as hw

def build(short=4, most=100):
    print("building")
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([10, 20, 60], [0.5, 0.3, 0.2]), name="demand")
    order = m.add_variables(0, name="order")
    missing = m.add_variables(0, most, name="missing", observes=demand, shortfall=True)
    m.add_constraints(order + missing - demand >= 0, name="cover")
    m.add_constraints(order <= 30, name="shelf")
    m.add_objective(order + short * missing)
    return m
"""

STUDY = """
[model]
kind = "python"
file = "model.py"

[plans.mean]
method = "deterministic"

[plans.hedged]
method = "stochastic"
"""

NORMAL = '[uncertain.demand]\nkind = "normal"\nmean = 20\nstd = 2'


def command(*words):
    return CliRunner().invoke(app, words, catch_exceptions=False)


def summary(folder="s/study-results"):
    return json.loads(Path(folder, "summary.json").read_text())


def snapshot(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def study(write):
    write("s/model.py", MODEL)
    return lambda extra="", text=STUDY: write("s/study.toml", text + extra)


def test_run_writes_everything_and_prints_plain_text(study):
    done = command("run", study("[evaluate]\nforesight = true"))
    assert done.exit_code == 0
    assert done.stdout.isascii()
    assert "\x1b" not in done.output
    assert "building" not in done.stdout
    assert "expected cost 52.6000 52.0000" in " ".join(done.stdout.split())
    found = summary()
    assert found["plans"]["mean"]["objective"] == pytest.approx(23)
    assert found["plans"]["hedged"]["evaluation"]["shortfalls"]["missing"]["mean"] == pytest.approx(8)
    assert found["foresight"]["mean"] == pytest.approx(0.5 * 10 + 0.3 * 20 + 0.2 * (30 + 4 * 30))
    assert found["value_of_stochastic_solution"]["hedged"]["mean"] == pytest.approx(0.6)
    assert pd.read_csv("s/study-results/costs.csv").query("plan == 'hedged'").cost.tolist() == [20, 20, 180]
    assert hw.load("s/study-results/hedged")["order"] == 20
    assert Path("s/study-results/report.html").stat().st_size > 0


def test_the_summary_keeps_the_keys_of_format_1(study):
    found = json.loads(command("run", study(), "--json", "--out", "out").stdout)
    assert found == summary("out")
    assert found["format"] == 1
    stored = json.loads((Path(__file__).parent / "summary-format-1.json").read_text())
    assert set(stored) <= set(found)
    assert set(stored["plans"]["mean"]) <= set(found["plans"]["mean"])
    assert set(stored["plans"]["mean"]["evaluation"]) <= set(found["plans"]["mean"]["evaluation"])
    assert set(stored["differences"][0]) <= set(found["differences"][0])


def test_overrides_other_distributions_and_out_of_sample_outcomes(study, write):
    write("tables/known.csv", "scenario,demand\na,5\nb,7\n")
    write("tables/unseen.csv", "scenario,demand\na,9\n")
    extra = """model = { short = 1.5 }
    [uncertain.demand]
    kind = "scenarios"
    values = "known.csv"
    [evaluate.demand]
    kind = "scenarios"
    values = "unseen.csv"
    """
    assert command("run", study(extra), "--data", "tables").exit_code == 0
    mean, hedged = (plan["evaluation"] for plan in summary()["plans"].values())
    assert (mean["mean"], hedged["mean"], mean["in_sample"]) == (6 + 4 * 3, 5 + 1.5 * 4, False)
    assert summary()["value_of_stochastic_solution"] == {}  # the two plans are of different models


def test_a_plan_without_decisions_is_status_1(study):
    done = command("run", study("model = { most = 1 }"))
    assert done.exit_code == 1
    assert "shelf" in done.stdout
    assert summary()["plans"]["hedged"]["diagnosis"]["bounds"] == ["missing <= 1"]
    assert summary()["plans"]["mean"]["evaluation"]["mean"] == pytest.approx(52.6)


def test_only_keeps_the_other_plans_and_evaluate_evaluates_them_all(study, write):
    command("run", study())
    assert command("run", "s", "--only", "hedged").exit_code == 0
    assert list(summary()["plans"]) == ["hedged"]
    before = snapshot("s")
    write("other.toml", '[evaluate.demand]\nkind = "scenarios"\nvalues = [25]')
    plans = json.loads(command("evaluate", "s/study-results", "other.toml", "--json", "--out", "again").stdout)["plans"]
    assert {name: plan["evaluation"]["mean"] for name, plan in plans.items()} == pytest.approx(
        {"hedged": 40, "mean": 31}
    )
    assert snapshot("s") == before
    assert summary("again")["plans"] == plans


def test_evaluate_keeps_the_title_and_units_and_a_misspelt_unit_is_reported(study, write):
    done = command("run", study(text='title = "Shop"\nunits = { cost = "EUR", orders = "t" }\n' + STUDY))
    assert 'nothing is called "orders". Did you mean "order"?' in done.stderr
    found = json.loads(command("evaluate", "s/study-results", write("other.toml", "[evaluate]"), "--json").stdout)
    assert (found["title"], found["units"]["cost"]) == ("Shop", "EUR")


def test_the_warning_that_explains_an_error_is_printed_before_it(study, write):
    write("s/d.csv", "Demand\nscenario,demand\na,1\nb,x\n")
    said = command("check", study('[uncertain.demand]\nkind = "scenarios"\nvalues = "d.csv"')).stderr
    assert said.index("taken for the header") < said.index("Error:")


def test_rank_leaves_a_file_of_the_users_alone(study, write):
    write("out/ranking-rows.csv", "mine")
    done = command("rank", study(), "--out", "out")
    assert (done.exit_code, snapshot("out")) == (2, {Path("out/ranking-rows.csv"): b"mine"})


def test_new_alone_lists_the_models():
    assert "hydro-valley" in "".join(command("new").output.split())


def test_evaluate_says_when_the_model_has_changed(study):
    command("run", study())
    assert "differs" not in command("evaluate", "s/study-results", "s/study.toml").stderr
    done = command("evaluate", "s/study-results", study(text=STUDY.replace("[model]", "[model]\nshort = 9")))
    assert "Its model differs" in done.stderr
    assert "52.6000" in done.stdout


def test_check_solves_and_writes_nothing(study, monkeypatch):
    monkeypatch.delattr("hedgewatt.algorithms.extensive.solve.load")
    path = study()
    before = snapshot()
    assert "Plan hedged: stochastic; 3 scenarios; at most 4 variables, 4 constraints" in command("check", path).stdout
    assert snapshot() == before


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("sample = 3", '[plans.hedged]: unknown key "sample". Did you mean "samples"?'),
        ('risk = { kind = "cvar", tail = 2 }', "risk: tail is 2, but it should be less than or equal to 1."),
        ("risk = { tail = 0.1 }", "add the missing key kind"),
        ("risk = 0.2", "is no table"),
        ("model = { shrot = 1 }", 'Did you mean "short"?'),
        ('model = { short = "x" }', "model.py, line 12"),
        ('model = { kind = "unit-comitment" }', 'Did you mean "unit-commitment"?'),
        ('model = { file = "modle.py" }', 'Did you mean "model.py"?'),
        ('[plans.x]\nmethod = "stochastik"', 'Did you mean "stochastic"?'),
        ("[setting]", 'Did you mean "settings"?'),
        ('[settings]\ngap = "1%"', "[settings]: gap is '1%'"),
        ('[settings]\ndata = "nowhere"', "does not exist"),
        ("[evaluate]\nsampels = 3", 'Did you mean "samples"?'),
        ('[evaluate]\nsweeps = [{ kind = "mean", factors = [1], parameter = "x" }]', 'A sweep names "x"'),
        ('[evaluate.demnad]\nkind = "scenarios"\nvalues = [1]', 'Did you mean "demand"?'),
        ('[uncertain.demand]\nkind = "bounded"\nlower = 2\nupper = 1', "lower is 2, above upper"),
        ('[uncertain.demand]\nkind = "normal"\nstd = 1', "add the missing key mean"),
        ('[uncertain]\nkind = "normal"', "[uncertain.NAME]"),
        (f'samples = 1_000_000_000\nalgorithm = "extensive"\n{NORMAL}', "too large to build. Set samples to at most"),
        (f"[evaluate]\nsamples = 10_000_000_000\n{NORMAL}", "Set samples to at most"),
        ("samples = ", "not valid TOML"),
        ('x = "C:\\data"', "Write paths with /"),
    ],
)
def test_bad_input_is_one_message_before_solving(study, write, monkeypatch, extra, message):
    monkeypatch.delattr("hedgewatt.algorithms.extensive.solve.load")
    path = study(extra)
    write("s/study-results/.hedgewatt", '["summary.json"]')
    write("s/study-results/summary.json", "earlier")
    before = snapshot()
    done = command("run", path)
    assert (done.exit_code, done.stdout, done.stderr.count("Error: s")) == (2, "", 1)
    assert message in done.stderr
    assert snapshot() == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "absent.toml"], "no such file"),
        (["run", "s", "--only", "hedge"], 'Did you mean "hedged"?'),
        (["run", "s", "--out", "s"], "not written by hedgewatt"),
        (["run", "s", "--out", "."], "holds the current folder"),
        (["run", "s", "--out", "s/model.py/out"], "cannot be made"),
        (["evaluate", "s", "s/study.toml"], "no saved plans"),
        (["new", "unit-comitment"], 'Did you mean "unit-commitment"?'),
        (["new", "unit-commitment", "s"], "already has study.toml"),
    ],
)
def test_bad_arguments(study, words, message):
    study()
    before = snapshot()
    done = command(*words)
    assert (done.exit_code, snapshot()) == (2, before)
    assert message in done.stderr


def test_a_plans_name_cannot_leave_the_folder_or_steer_the_terminal(study):
    done = command("run", study('[plans."../\\u001b[2Jx"]\nmethod = "deterministic"'), "--out", "deep/out")
    assert "\x1b" not in done.output
    assert [path.name for path in Path("deep").iterdir()] == ["out"]
    assert "../\x1b[2Jx" in summary("deep/out")["plans"]


@pytest.mark.parametrize(
    ("target", "error", "status"),
    [
        ("hedgewatt.evaluation.evaluate.simulate", KeyboardInterrupt, 130),
        ("hedgewatt.evaluation.evaluate.simulate", MemoryError, 1),
        ("hedgewatt.report.page.render", ZeroDivisionError, 0),
    ],
)
def test_solved_plans_outlive_what_follows(study, monkeypatch, target, error, status):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(target, fail)
    done = command("run", study())
    assert done.exit_code == status
    assert ("Report: " in done.stdout) == Path("s/study-results/report.html").exists()
    assert hw.load("s/study-results/hedged").objective == pytest.approx(52)
    assert len(summary()["warnings"]) == 1


def test_ctrl_c_before_any_plan_leaves_the_earlier_results(study, monkeypatch):
    command("run", study())
    before = snapshot()
    monkeypatch.setattr(HighsInstance, "search", lambda *arguments: Solution("no-plan", reason=Stop.INTERRUPTED))
    assert (command("run", "s").exit_code, snapshot()) == (130, before)


def test_the_bundled_study(write):
    assert command("new", "unit-commitment").exit_code == 0
    done = command("run", "unit-commitment/study.toml", "--json")
    found = json.loads(done.stdout)
    assert done.exit_code == 0
    assert "correlation.csv: its least eigenvalue is -0.0007" in found["warnings"][0]
    mean, stochastic, cautious = (found["plans"][name]["evaluation"] for name in ("mean", "stochastic", "cautious"))
    assert found["value_of_stochastic_solution"]["stochastic"]["interval"][0] > 0
    assert cautious["std"] < stochastic["std"] < mean["std"]
    less_wind_first = found["sweeps"][0]["plans"]["stochastic"]["mean"]
    assert less_wind_first == sorted(less_wind_first, reverse=True)


def test_help_loads_no_heavy_library():
    code = "import sys, hedgewatt.cli; print(sorted({'numpy', 'pandas', 'pydantic', 'linopy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_a_terminal_gets_progress_and_a_drawn_table(study):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    words, shown = [sys.executable, "-m", "hedgewatt", "run", study()], b""
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=terminal, stderr=terminal, env=environment
    ) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # how Linux tells that the other end has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert "writing the results (" in shown.decode()
    assert "───" in shown.decode()


def test_export_writes_one_plans_problem(study):
    assert command("export", study(), "hedged", "hedged.mps").exit_code == 0
    assert {"order", "missing@2", "cover@3", "shelf"} <= set(Path("hedged.mps").read_text().split())
    refused = command("export", study(), "hedge", "other.mps")
    assert (refused.exit_code, 'Did you mean "hedged"' in " ".join(refused.stderr.split())) == (2, True)


def test_an_smps_study_with_another_distribution_and_its_own_algorithm(write):
    write("s/a.cor", "NAME\nROWS\n N Z\n G R\nCOLUMNS\n X Z -1 R 1\n Y Z -4 R 1\nENDATA\n")
    write("s/a.tim", "TIME\nPERIODS\n X Z NOW\n Y R THEN\nENDATA\n")
    write("s/a.sto", "STOCH\nINDEP DISCRETE\n RHS R 2 0.5\n RHS R 6 0.5\nENDATA\n")
    text = '[model]\nkind = "smps"\ncore = "a.cor"\nsense = "max"\n'
    text += '[plans.p]\nmethod = "stochastic"\nalgorithm = "l-shaped"\n'
    for extra, best in [("", -6), ('[uncertain."RHS:R"]\nkind = "scenarios"\nvalues = [1, 3]\n', -3)]:
        assert command("run", write("s/study.toml", text + extra)).exit_code == 0
        plan = summary()["plans"]["p"]
        assert (plan["algorithm"], plan["objective"], plan["evaluation"]["mean"]) == ("l-shaped", best, best)
