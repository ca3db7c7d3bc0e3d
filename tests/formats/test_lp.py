"""The LP reader, against HiGHS's own and against values worked by hand."""

import gzip
import math

import highspy
import numpy as np
import pytest

import hedgewatt as hw
from hedgewatt.formats.lp import read_lp

DIALECTS = r"""\* a title *\
MAXIMIZE
 profit: 3x + 2.5 y[1,a-b] - z(1-2)
   + 1e-1 gen + -2 w + 4 \ a constant
Subject To
 c1: x + y[1,a-b] + x =< 9
 c2 : -2 <= x - z(1-2) <= 2.5
 gen + w + 1 >= 2
gen:
 +1 gen
 <= 7.5
Bounds
 -inf <= z(1-2) <= 3
 gen >= 1
 w free
 4 >= y[1,a-b]
Generals
x
gen
Binary
 on
End
"""


def test_the_dialects_of_lp_files_are_read(write, tmp_path):
    lp = read_lp(tmp_path / write("a.lp", DIALECTS))
    assert list(lp.columns) == ["x", "y[1,a-b]", "z(1-2)", "gen", "w", "on"]
    assert list(lp.rows) == ["profit", "c1", "c2", "R3", "gen"]
    assert np.array(lp.row_bounds()).tolist() == [[-math.inf, -2, 1, -math.inf], [9, 2.5, math.inf, 7.5]]
    assert (lp.integer, lp.entries[0, 0], lp.upper[5]) == ({0, 3, 5}, 2, 1)
    # x = 2, y = 4, z = -0.5, gen = 7, w = -6
    assert hw.solve(hw.from_file("a.lp"), hw.Deterministic()).objective == pytest.approx(6 + 10 + 0.5 + 0.7 + 12 + 4)


@pytest.mark.parametrize("ending", ["lp", "mps"])
@pytest.mark.parametrize("seed", range(4))
def test_what_highs_writes_solves_to_what_highs_finds(seed, ending, write, tmp_path):
    rng, highs = np.random.default_rng(seed), highspy.Highs()
    highs.silent()
    lower = rng.choice([-4.0, 0, 1], 8)
    x = [highs.addVariable(low, low + 9, type=highspy.HighsVarType(at % 2)) for at, low in enumerate(lower)]
    for low, high in [(-math.inf, 30), (-30, math.inf), (-5, 9), (3, 3)]:
        highs.addRow(low, high, 8, np.arange(8), rng.normal(size=8).round(3))
    (highs.maximize if seed % 2 else highs.minimize)(sum(rng.normal() * column for column in x) + 12.5)
    highs.writeModel(str(tmp_path / f"model.{ending}"))
    write("packed", gzip.compress((tmp_path / f"model.{ending}").read_bytes()))
    plan = hw.solve(hw.from_file("packed"), hw.Deterministic())
    assert plan.objective == pytest.approx(highs.getObjectiveValue(), rel=2e-4)


@pytest.mark.parametrize(
    ("rest", "columns", "optimum"),
    [
        ("x + y\nst\n a: x-y >= 2", ["x", "y"], 2),
        ("x-y\nst\n a: x-y>=2", ["x", "y"], 2),
        ("2 x-y\nst\n a-1: x-y >= 2\nbounds\n x-y <= 9", ["x-y"], 4),
        ("gen\nst\n a: gen >= 2", ["gen"], 2),
        ("+3 2030_cap\nst\n a: +1 2030_cap >= 2", ["2030_cap"], 6),
        ("x(a(1)-b)\nst\n x(a(1)-b) >= 1\n R1: x(a(1)-b) >= 2", ["x(a(1)-b)"], 2),
        ("- x\nst\nbinary\n x\nbounds\n x <= 5", ["x"], -1),
    ],
)
def test_names_are_told_from_expressions_in_a_file_of_no_known_writer(rest, columns, optimum, write):
    plan = hw.solve(hw.from_file(write("a.lp", f"min\n {rest}\nend")), hw.Deterministic())
    assert (list(plan["now"].to_series().index), plan.objective) == (columns, optimum)


def test_a_difference_that_brings_in_a_new_column_gives_a_warning(write):
    with pytest.warns(hw.HedgewattWarning, match='line 4: "gas-north" was read as a difference'):
        model = hw.from_file(write("a.lp", "min\n gas\nst\n a: gas-north >= 2\nend"))
    assert hw.solve(model, hw.Deterministic()).objective == 2


def test_fixed_mps_with_blanks_in_names_and_pulps_note_of_the_sense(write):
    lines = ["*SENSE:Maximize", "NAME", "ROWS", " N  GAIN", " L  THE CAP", "COLUMNS"]
    lines += ["    MY UNIT   GAIN                 3   THE CAP              2", "RHS"]
    lines += ["    RHS       THE CAP             10", "ENDATA"]
    plan = hw.solve(hw.from_file(write("a.mps", "\n".join(lines))), hw.Deterministic())
    assert (plan.objective, plan["now"].sel(column="MY UNIT")) == (15, 5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min\n x\nst\n a: x >= 1\n", "line 4: the file ends without End"),
        ("min\n x\nst\n a: x >= 1,5\nend", "line 4: .*decimal point"),
        ("min\n 1,5 x\nst\n a: x >= 1\nend", "line 2: .*decimal point"),
        ("min\n x\nst\n a: x y >= 1\nend", 'line 4: .* there is "y"'),
        ("min\n x\nst\n a: x >= 2 y\nend", "line 4: .*right-hand side is one number"),
        ("min\n x\nst\n a: x >= 1\n a: x >= 2\nend", 'line 5: the row "a" appears twice'),
        ("min\n x\nst\n a: 3 <= x <= 1\nend", "line 4: .*leave no room"),
        ("min\n x + [ x ^ 2 ] / 2\nst\nend", "line 2: there is a product"),
        ("min\n x\nst\n a: b = 1 -> x >= 1\nend", "line 4: indicator"),
        ("min\n x\nst\nsemi-continuous\n x\nend", "line 5: semi-continuous columns are not read"),
        ("min\n x\nst\nbounds\n 2 <= x <= 1\nend", "line 5: x now has the lower bound 2"),
        ("min\n nan x\nst\nend", "line 2: .*no finite coefficient"),
        ("min\n 2 gas-north + y\nst\n a: y >= 1\nend", 'line 2: "gas-north" may be one name or a difference'),
        ("min\n x\nst\nbounds\n x = 3\nbinary\n x\nend", "x has the lower bound 3 and the upper bound 1"),
        ("unit,cost\nG1,3\n", "line 1: .*neither"),
    ],
)
def test_a_fault_is_named_with_its_line(text, message, write):
    with pytest.raises(hw.InputError, match=message):
        hw.from_file(write("a.lp", text))


@pytest.mark.parametrize(
    ("name", "published"), [("pilot4*", -2581.1392641), ("ss_24F104.lp", 36535.6312575), ("GenX*", 443334.430588)]
)
def test_public_models_have_their_published_values(public_data, name, published):
    model = hw.from_file(next((public_data / "energy-lp").glob(name)))
    assert hw.solve(model, hw.Deterministic(), gap=1e-6).objective == pytest.approx(published, rel=2e-6)
