"""Every release's public names, arguments, flags and study keys keep working. tests/interface.py records a release."""

import functools
from pathlib import Path

import pytest
import typer
from interface import as_text, breaks, commands, from_text, function, interface

import hedgewatt as hw
from hedgewatt.uncertainty.kinds import KINDS

LISTINGS = sorted((Path(__file__).parent / "released").glob("*.txt"))


def stored(path):
    return from_text(path.read_text(encoding="utf-8"))


def test_the_interface_keeps_all_that_was_released():
    current = interface()
    assert LISTINGS
    assert [f"{path.stem}: {fault}" for path in LISTINGS for fault in breaks(stored(path), current)] == []


def faults(released, current):
    return breaks(from_text(as_text(released)), current)


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda model, method=None, *, gap=0.01: 0, []),
        (lambda model, method=None, start=None, *, seed=0, gap=0.01, **more: 0, []),
        (lambda model=None, method=None, gap=0.01: 0, []),
        (lambda model, method=None: 0, ["gap is gone"]),
        (lambda model, method=None, **settings: 0, ["gap is gone"]),
        (lambda model, how=None, *, gap=0.01: 0, ["method is gone"]),
        (lambda model, start=None, method=None, *, gap=0.01: 0, ["method was passed as 2, and is passed as 3"]),
        (lambda model, *, method=None, gap=0.01: 0, ["method was passed as 2, and is passed as -"]),
        (lambda model, /, method=None, *, gap=0.01: 0, ["model was passed as 1, and is passed as 1/"]),
        (lambda model, method=None, *, gap=0.01, seed: 0, ["seed is new and required"]),
        (lambda model, method, *, gap=0.01: 0, ["method had the default None, and is required"]),
        (lambda model, method=None, *, gap=0.001: 0, ["gap had the default 0.01, and has 0.001"]),
    ],
)
def test_an_argument_may_be_added_but_not_changed(changed, expected):
    released = function("solve", lambda model, method=None, *, gap=0.01: 0)
    assert faults(released, function("solve", changed)) == [f"solve: {fault}" for fault in expected]


def test_a_flag_may_be_added_but_not_changed():
    def listed(command):
        app = typer.Typer(add_completion=False)
        app.command()(command)
        return commands("run", typer.main.get_command(app))

    def released(study: str, top: int = 10, json: bool = False): ...
    def grown(file: str, seed: int = 0, top: int = 10, json: bool = False): ...
    def broken(study: str, plan: str, top: int = 5, json: str = ""): ...

    assert faults(listed(released), listed(grown)) == []
    assert faults(listed(released), listed(broken)) == [
        "run: --top had the default 10, and has 5",
        "run: --json was passed as flag, and is passed as option",
        "run: --json had the default False, and has ''",
        "run: --no-json is gone",
        "run: plan is new and required",
    ]


def test_damage_to_the_package_is_found(monkeypatch):
    monkeypatch.setattr(hw.energy, "__all__", [name for name in hw.energy.__all__ if name != "load_levels"])
    monkeypatch.delattr(hw.Plan, "save")
    monkeypatch.delattr(hw.Comparison, "value_of_foresight")
    monkeypatch.setattr(hw.calibration, "box", functools.partial(hw.calibration.box, scale=7))
    monkeypatch.delitem(KINDS, "bounded")
    assert {
        "hw.energy.load_levels is gone",
        "hw.Plan.save is gone",
        "hw.Comparison.value_of_foresight is gone",
        "hw.calibration.box: scale had the default 1, and has 7",
        'study [uncertain.NAME] kind = "bounded" is gone',
    } <= set(breaks(stored(LISTINGS[0]), interface()))
