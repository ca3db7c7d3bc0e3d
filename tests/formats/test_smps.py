"""Small made-up files with answers worked out by hand, and the public problems with their published optima."""

import gzip
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import hedgewatt as hw

CORE = """\
* Order now at 1. Later, buy what is missing at 4.
NAME          SHOP
ROWS
 N  COST
 L  ROOM
 G  COVER
COLUMNS
    ORDER     COST      1              ROOM      1
    ORDER     COVER     1
    LATE      COST      4              COVER     1
RHS
    RHS       ROOM      100            COVER     6
BOUNDS
 UP BND       LATE      50
ENDATA
"""
TIME = """\
TIME          SHOP
PERIODS
    ORDER     ROOM      NOW
    LATE      COVER     THEN
ENDATA
"""
INDEP = """\
INDEP         DISCRETE
    RHS       COVER     2              THEN      0.4
    RHS       COVER     5              THEN      0.4
    RHS       COVER     10             THEN      0.2
"""
OPTIMUM = 5 + 4 * 0.2 * 5


@pytest.fixture
def read(write):
    def read(stoch=INDEP, core=CORE, time=TIME, **options):
        write("shop.tim", time)
        write("shop.sto", f"STOCH         SHOP\n{stoch}ENDATA\n")
        return hw.read_smps(write("shop.cor", core), **options)

    return read


def optimum(model, **options):
    return hw.solve(model, hw.Stochastic(**options), gap=1e-9).objective


def test_the_names_are_the_files_own(read):
    plan = hw.solve(read(), hw.Stochastic())
    assert plan["NOW"].sel(column="ORDER") == 5
    assert plan["THEN"].sel(column="LATE").values.tolist() == [0, 0, 5]
    assert plan.prices["THEN"].sel(row="COVER").values == pytest.approx([0, 0.5, 4])
    assert plan.evaluate({"RHS:COVER": hw.Scenarios([7])}).mean == 13


@pytest.mark.parametrize(
    ("stoch", "expected"),
    [
        (INDEP.replace("THEN", ""), OPTIMUM),
        ("INDEP DISCRETE ADD\n RHS COVER -4 0.4\n RHS COVER -1 0.4\n RHS COVER 4 0.2\n", OPTIMUM),
        ("INDEP DISCRETE MULTIPLY\n RHS COVER 0.5 0.8\n RHS COVER 2 0.2\n", 3 + 4 * 0.2 * 9),
        ("INDEP DISCRETE\n LATE COST 0.2 0.5\n LATE COST 1 0.5\n", 6 * 0.6),
        ("INDEP DISCRETE\n ORDER COVER 1 0.1\n ORDER COVER 2 0.9\n", 3 + 4 * 0.1 * 3),
        ("INDEP DISCRETE\n LATE COVER 5 0.5\n LATE COVER 10 0.5\n", 6 * (0.4 + 0.2)),
        (INDEP + " UP BND LATE 1 THEN 0.5\n UP BND LATE 9 THEN 0.5\n", 9 + 4 * 0.2),
        (INDEP + " LO BND LATE 0 0.9\n LO BND LATE 1 0.1\n", OPTIMUM + 0.1 * 0.8 * 4),
        (INDEP + " RHS COST -3 0.5\n RHS COST -5 0.5\n", OPTIMUM + 4),
        (
            "BLOCKS DISCRETE\n BL B THEN 0.8\n  RHS COVER 2\n  LATE COST 3\n BL B THEN 0.2\n  RHS COVER 10\n",
            2 + 0.6 * 8,
        ),
        (
            "SCENARIOS\n SC A ROOT 0.8 THEN\n  RHS COVER 2\n SC B 'ROOT' 0.1 THEN\n SC C B 0.1 THEN\n  LATE COST 2\n",
            4.4,
        ),
    ],
)
@pytest.mark.parametrize("algorithm", ["extensive", "l-shaped"])
def test_whatever_can_be_random(read, stoch, expected, algorithm):
    assert optimum(read(stoch), algorithm=algorithm) == pytest.approx(expected)


def test_continuous_distributions(read):
    normal = read("INDEP NORMAL\n RHS COVER 20 THEN 9\n")  # the second number is the variance
    assert optimum(normal, samples=4000) == pytest.approx(20 + 4 * 3 * norm.pdf(norm.ppf(0.75)), rel=1e-3)
    assert optimum(read("INDEP UNIFORM\n RHS COVER 10 THEN 18\n"), samples=4000) == pytest.approx(17, rel=1e-3)


def test_maximising(read):
    gains = CORE.replace("COST      1 ", "COST      -1").replace("COST      4 ", "COST      -4")
    assert optimum(read(core=gains, sense="max")) == pytest.approx(-OPTIMUM)
    stated = gains.replace("ROWS\n", "OBJSENSE\n    MAX\nROWS\n")
    assert optimum(read(core=stated)) == pytest.approx(-OPTIMUM)
    with pytest.warns(hw.HedgewattWarning, match="overruled"):
        assert optimum(read(core=stated, sense="min")) == -300


@pytest.mark.parametrize(
    "retyped",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("    ", "\t"),
        lambda text: b"\xef\xbb\xbf" + text.encode(),
        lambda text: b"* caf\xe9\n\n" + text.encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.rstrip(),
    ],
)
def test_how_the_files_were_saved_does_not_matter(read, write, retyped):
    read()
    for name in ("shop.cor", "shop.tim", "shop.sto"):
        write(name, retyped(Path(name).read_text()))
    assert optimum(hw.read_smps("shop.cor")) == pytest.approx(OPTIMUM)


def test_names_with_blanks_in_fixed_columns_and_an_explicit_time_file(read):
    time = (
        "TIME\nPERIODS EXPLICIT\n NOW\n THEN\nCOLUMNS\n LATE THEN\n ORDER NOW\nROWS\n COVER THEN\n ROOM NOW\nENDATA\n"
    )
    assert optimum(read(time=time)) == pytest.approx(OPTIMUM)
    core, time = (text.replace("ORDER ", "OR DER") for text in (CORE, TIME.replace("      NOW", " " * 21 + "NOW")))
    time = time.replace("COVER     THEN", "COVER" + " " * 20 + "THEN")
    assert hw.solve(read(core=core, time=time), hw.Stochastic())["NOW"].sel(column="OR DER") == 5


def test_ranges_integers_and_the_bounds_that_solvers_disagree_on(read):
    ranged = CORE.replace("BOUNDS\n", "RANGES\n    RNG       ROOM      92.5\nBOUNDS\n")
    assert optimum(read(core=ranged)) == pytest.approx(7.5 + 0.8 * 2.5)
    assert optimum(read(core=ranged.replace("ENDATA", " UI BND ORDER 1e30\nENDATA"))) == pytest.approx(8 + 0.8 * 2)
    marked = CORE.replace("COLUMNS\n", "COLUMNS\n M 'MARKER' 'INTORG'\n").replace(
        "    LATE      COST", " M 'MARKER' 'INTEND'\n LATE COST"
    )
    with pytest.warns(hw.HedgewattWarning, match="taken for binary: ORDER"):
        assert optimum(read(core=marked)) == pytest.approx(1 + 4 * (0.4 + 1.6 + 1.8))
    with pytest.warns(hw.HedgewattWarning, match="given no lower bound: ORDER"):
        assert optimum(read(core=CORE.replace("ENDATA", " UP BND ORDER -1\nENDATA"))) == pytest.approx(-1 + 4 * 5.8)


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("core", "COST      4", "COST      four", r'shop.cor, line 10: "four" is not a number'),
        ("core", "COST      4", "COST      4,5", "line 10: .*decimal point"),
        ("core", "ORDER     COVER", "ORDER     COVRE", r'line 9: there is no row "COVRE". Did you mean "COVER"'),
        ("core", " G  COVER", " X  COVER", 'line 6: "X" is no type of row'),
        ("core", " L  ROOM", " L  ROOM\n G  ROOM", 'line 6: the row "ROOM" appears twice'),
        ("core", "ORDER     COVER", "ORDER     ROOM ", "line 9: ORDER has two values"),
        ("core", "ENDATA\n", "", "line 14: the file ends without ENDATA"),
        ("core", "BOUNDS", "QUADOBJ", "line 13: this is QUADOBJ, and quadratic terms are not read"),
        ("core", "BOUNDS", "BUONDS", 'line 13: "BUONDS" is no section.*"BOUNDS"'),
        ("core", "COVER     6", "ROOM      6", "line 12: RHS gives the row ROOM two values"),
        ("core", " UP BND", " SC BND", "line 14: .*semi-continuous columns are not read"),
        ("time", "LATE ", "LATER", 'shop.tim, line 4: there is no column "LATER"'),
        ("time", "THEN", "NOW", 'line 4: the period "NOW" appears twice'),
        ("time", "    LATE      COVER     THEN\n", "", "two periods or more"),
        ("stoch", "0.2", "0.3", r"shop.sto, line 3 \(RHS:COVER\): the probabilities sum to 1.1"),
        ("stoch", "0.2", "0.185", "the probabilities sum to 0.985, not 1"),
        ("stoch", "0.2", "-0.2", "line 5: the probability -0.2 is not from 0 to 1"),
        ("stoch", "DISCRETE", "GAMMA", "line 2: INDEP GAMMA is not supported"),
        ("stoch", "RHS       COVER     5", "RHX       COVER     5", 'line 4: "RHX" is neither a column nor'),
        ("stoch", "10             THEN", "10             LAST", 'line 5: there is no period "LAST"'),
        ("stoch", "10             THEN      0.2", "10", "line 5: .* has 3 fields"),
        (
            "stoch",
            "0.2\n",
            "0.2\nINDEP NORMAL\n RHS COVER 1 1\n",
            "line 7: RHS:COVER already has a distribution, on line 3",
        ),
        ("stoch", "0.2\n", "0.2\nBLOCKS\n LATE COST 1\n", "line 7: there are values before any line BL"),
        ("stoch", "0.2\n", "0.2\nSCENARIOS\n SC A B 1 THEN\n", 'line 7: there is no earlier scenario "B"'),
    ],
)
def test_a_malformed_file_gets_its_line(read, file, old, new, said):
    text = {"core": CORE, "time": TIME, "stoch": INDEP}[file]
    assert old in text
    with pytest.raises(hw.InputError, match=said):
        read(**{file: text.replace(old, new)})


def thirds(probability):
    return INDEP.replace("0.4", probability).replace("0.2", probability)


@pytest.mark.parametrize(
    ("files", "said", "expected"),
    [
        ({"stoch": thirds("0.333")}, "sum to 0.999, and were scaled", 10),
        ({"stoch": thirds("0.33")}, "sum to 0.99, and were scaled", 10),
        ({"stoch": "SCENARIOS\n SC A ROOT 0.5 THEN\n SC B A 0.501 THEN\n  RHS COVER 8\n"}, "sum to 1.001", 8),
        ({"stoch": "BLOCKS\n BL B THEN 1\n  RHS COVER 3\n  RHS COVER 3.0\n"}, "line 5: the same value", 3),
        ({"stoch": "BLOCKS DISCRETE\n"}, "nothing is random", 6),
        ({"stoch": "SCENARIOS\n SC A ROOT 1 THEN\n"}, "nothing is random", 6),
        ({"core": CORE.replace("BOUNDS", " RHS COVER 6.0\nBOUNDS")}, "twice for COVER", OPTIMUM),
        ({"core": textwrap.indent(CORE, " ")}, "cor: the names of the sections do not begin", OPTIMUM),
        ({"time": textwrap.indent(TIME, "  ")}, "tim: the names of the sections do not begin", OPTIMUM),
        ({"time": TIME.replace("ENDATA", "")}, "tim, line 4: the file ends without ENDATA", OPTIMUM),
    ],
)
def test_minor_faults_of_published_files_are_read_with_a_warning(read, files, said, expected):
    with pytest.warns(hw.HedgewattWarning, match=said):
        model = read(**files)
    plan = hw.solve(model, hw.Stochastic())
    assert (plan.objective, plan.evaluate().mean) == pytest.approx((expected, expected))


def test_a_stoch_file_without_its_end_is_read_only_if_no_outcome_is_missing(read, write):
    read()
    write("shop.sto", INDEP)
    with pytest.warns(hw.HedgewattWarning, match="line 4: the file ends without ENDATA"):
        assert optimum(hw.read_smps("shop.cor")) == pytest.approx(OPTIMUM)
    write("shop.sto", thirds("0.333"))
    with pytest.warns(hw.HedgewattWarning, match="ENDATA"), pytest.raises(hw.InputError, match=r"0\.999, not 1"):
        hw.read_smps("shop.cor")
    write("shop.sto", "STOCH\nINDEP DISCRETE\n")
    with pytest.raises(hw.InputError, match="cut short"):
        hw.read_smps("shop.cor")


def test_a_missing_file_is_named(write):
    with pytest.raises(hw.InputError, match=r"no shop\.tim beside the core"):
        hw.read_smps(write("shop.cor", CORE))


@pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")
@pytest.mark.parametrize(
    ("folder", "stoch", "algorithm", "published"),
    [
        ("electric", "lands-blocks.sto", "l-shaped", 381.853333),
        ("electric_3stage", "lands-dep.sto", "auto", 722.5836667),
        ("KandW3R", "*.stoch", "auto", 2613),
        ("farmer", "*.sto", "l-shaped", -108389.9994043),
        ("stormg2", "*-27.sto", "l-shaped", 15508982.306),
        ("lsw-gbd", "*.sto", "auto", 1655.628),
        ("sslp_5_25_50", "*.sto", "auto", -121.6),
    ],
)
def test_published_optima(public_data, folder, stoch, algorithm, published):
    files = (min((public_data / "smps" / folder).glob(pattern)) for pattern in ("*.cor", "*.tim*", stoch))
    assert np.isclose(optimum(hw.read_smps(*files), algorithm=algorithm), published, rtol=1e-6)
