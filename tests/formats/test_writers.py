"""Files as solvers write them, against the solver's own optimum. GLPK's and CPLEX's layouts are typed out."""

import bz2
import lzma
import math
import random

import highspy
import pytest

import hedgewatt as hw

NAMES = ["gas-north", "unit-1", "a+b", "a*b", "a->b", "x[a-b,2]", "2030_cap", "$a", "gen", "bin", "st", "end", "é"]
BOUNDS = {"C": [(0, math.inf), (-math.inf, math.inf), (-math.inf, -2), (-3, 5), (2, 2)], "B": [(0, 1), (1, 1), (0, 0)]}


def drawn(seed):
    """Columns as name, type, bounds and cost; rows as name, terms and limits; the constant; and the sign."""
    draw, columns = random.Random(seed), []
    for name in draw.sample(NAMES, 6):
        kind = draw.choice("CIB")
        columns.append((name, kind, *draw.choice(BOUNDS.get(kind, BOUNDS["C"])), draw.choice([1, -1, 2.5, -3])))
    point = [min(max(1, lower), upper) for _, _, lower, upper, _ in columns]
    rows = [(f"box-{at}", {at: 1}, -9.5, 9.5) for at in range(6)]
    for name in draw.sample(NAMES, 3):
        terms = {at: draw.choice([1, -1, 2, 0.5]) for at in draw.sample(range(6), 3)}
        value = sum(point[at] * factor for at, factor in terms.items())
        rows.append((name, terms, value - draw.choice([0, 1.5]), value + draw.choice([0, 2.5])))
    return columns, rows, draw.choice([7, -2.5]), draw.choice([1, -1])


@pytest.fixture
def gurobi():
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
        yield model


@pytest.fixture
def scip():
    model = pytest.importorskip("pyscipopt").Model()
    model.hideOutput()
    return model


def solved(file, **options):
    return hw.solve(hw.from_file(file, **options), hw.Deterministic(), gap=1e-9)


each_format = pytest.mark.parametrize("file", ["m.lp", "m.mps"])
each_seed = pytest.mark.parametrize("seed", range(6))


@each_format
@each_seed
def test_what_gurobi_writes(gurobi, write, seed, file):
    columns, rows, gurobi.ObjCon, gurobi.ModelSense = drawn(seed)
    x = [gurobi.addVar(lower, upper, cost, kind, name) for name, kind, lower, upper, cost in columns]
    for name, terms, lower, upper in rows:
        total = sum(factor * x[at] for at, factor in terms.items())
        gurobi.addConstr(total >= lower, name).Lazy = seed % 2
        gurobi.addConstr(total <= upper)
    gurobi.optimize()
    gurobi.write(file)
    plan = solved(file)
    assert plan.objective == pytest.approx(gurobi.ObjVal)
    assert set(plan["now"].to_series().index) - {"Constant"} == {name for name, *_ in columns}


@each_format
@each_seed
def test_what_scip_writes(scip, write, seed, file):
    columns, rows, constant, sign = drawn(seed)
    x = [
        scip.addVar(name, kind, max(lower, -1e20), min(upper, 1e20), cost) for name, kind, lower, upper, cost in columns
    ]
    for name, terms, lower, upper in rows:
        scip.addCons(lower <= (sum(factor * x[at] for at, factor in terms.items()) <= upper), name)
    scip.addObjoffset(constant)
    (scip.setMinimize if sign > 0 else scip.setMaximize)()
    scip.writeProblem(file, verbose=False)
    scip.optimize()
    assert solved(file).objective == pytest.approx(scip.getObjVal())


def test_a_column_of_highs_may_share_its_name_with_a_heading(write):
    highs = highspy.Highs()
    highs.silent()
    units, gen = highs.addIntegral(name="units"), highs.addVariable(name="gen")
    highs.addConstr(gen <= 2.5 * units)
    highs.addConstr(gen >= 6.5)
    highs.minimize(3 * units + gen)
    highs.writeModel("m.lp")
    assert solved("m.lp").objective == pytest.approx(9 + 6.5)


def _several_objectives(model, x, y):
    model.setObjectiveN(1 * x, 0)
    model.setObjectiveN(1 * y, 1)


@each_format
@pytest.mark.parametrize(
    ("add", "said"),
    [
        (lambda model, x, y: model.setObjective(x * x), "quadratic terms"),
        (lambda model, x, y: model.addConstr(x * y <= 3), "quadratic terms"),
        (lambda model, x, y: model.addSOS(1, [x, y]), "special ordered sets"),
        (lambda model, x, y: model.addVar(1, 3, vtype="S"), "semi-continuous columns"),
        (lambda model, x, y: model.addGenConstrIndicator(model.addVar(vtype="B"), 1, x >= 1), "indicator constraints"),
        (lambda model, x, y: model.addGenConstrAbs(x, y), "general constraints"),
        (lambda model, x, y: model.setPWLObj(x, [0, 1, 2], [0, 1, 4]), "piecewise-linear objectives"),
        (lambda model, x, y: setattr(model.addConstr(x <= 4), "Lazy", -1), "user cuts"),
        (lambda model, x, y: setattr(model, "NumScenarios", 1), "scenarios"),
        (_several_objectives, "several objectives"),
    ],
)
def test_what_is_beyond_a_linear_program_is_refused_by_name(gurobi, write, file, add, said):
    x, y = gurobi.addVar(obj=1, name="x"), gurobi.addVar(obj=2, name="y")
    gurobi.addConstr(x + y >= 1)
    add(gurobi, x, y)
    gurobi.write(file)
    with pytest.raises(hw.InputError, match=rf"line \d+: .*{said} are not read"):
        hw.from_file(file)


@pytest.mark.parametrize(
    ("names", "upper", "said"),
    [
        (["x", "x"], 9, 'two columns are called "x"'),
        (["x", "12"], 9, "a number stands"),
        (["x", "y"], -1, "lower bound 0"),
    ],
)
def test_columns_that_gurobi_cannot_have_meant_as_they_read_are_refused(gurobi, write, names, upper, said):
    gurobi.addConstr(gurobi.addVar(ub=upper, name=names[0]) + gurobi.addVar(name=names[1]) >= 1)
    gurobi.write("m.lp")
    with pytest.raises(hw.InputError, match=said):
        hw.from_file("m.lp")


def test_rows_of_one_name_are_all_kept(gurobi, write):
    for need in (2, 3):
        gurobi.addConstr(gurobi.addVar(obj=1) >= need, "demand")
    gurobi.write("m.lp")
    with pytest.warns(hw.HedgewattWarning, match="given their number: demand#2"):
        assert solved("m.lp").objective == 5


def test_a_name_that_looks_like_an_edit_gives_a_warning(gurobi, write):
    a, b, line = gurobi.addVar(obj=1, name="a"), gurobi.addVar(obj=1, name="b"), gurobi.addVar(name="a-b")
    gurobi.addConstr(a + b + line >= 1)
    gurobi.write("m.lp")
    with pytest.warns(hw.HedgewattWarning, match="read as one name: a-b"):
        assert solved("m.lp").objective == 0


def test_a_constraint_that_scip_left_out_is_reported(scip, write):
    scip.addConsXor([scip.addVar(vtype="B", obj=1) for _ in range(3)], True)
    for file in ("m.lp", "m.mps"):
        scip.writeProblem(file, verbose=False)
    with pytest.raises(hw.InputError, match="this xor constraint only as a comment"):
        hw.from_file("m.lp")
    with pytest.warns(hw.HedgewattWarning, match="SCIP counts 1 constraints, and wrote 0"):
        hw.from_file("m.mps")


@pytest.mark.parametrize("constant", ["40", "-2.5", "1e+15"])
def test_glpk_writes_the_constant_of_an_lp_file_in_a_comment(write, constant):
    lines = [r"\* Problem: shop *\ ", "Maximize", " gain: + 3 x", rf"\* constant term = {constant} *\ ", "Subject To"]
    file = write("m.lp", "\n".join([*lines, " room: + x <= 2", "End"]))
    assert solved(file).objective == 6 + float(constant)


def test_glpk_writes_the_constant_of_an_mps_file_with_its_own_sign_and_no_sense(write):
    body = "NAME\nROWS\n N cost\n E need\nCOLUMNS\n x cost 3 need 1\n u need 0 $ empty column\n"
    body += "RHS\n RHS1 cost 5 need 2\nENDATA\n"
    assert solved(write("other.mps", body)).objective == 6 - 5
    file = write("glpk.mps", f"* Non-zeros:  1\n* Format:     Free MPS\n*\n{body}")
    assert solved(file, sense="max").objective == 6 + 5
    with pytest.warns(hw.HedgewattWarning, match="GLPK leaves the sense out"):
        hw.from_file(file)


@pytest.mark.parametrize("head", ["OBJSENSE\n MAX\nOBJNAME\n gain", "OBJNAME gain\nOBJSENSE\nMAX"])
def test_cplex_names_its_objective_and_its_encoding(write, head):
    text = f"* ENCODING=ISO-8859-1\nNAME\n{head}\nROWS\n N other $ a remark\n N gain\nLAZYCONS\n L room\nCOLUMNS\n"
    text += " café other -1 gain 3\n café room 1\nRHS\n rhs room 2 other 9\nENDATA\n"
    plan = solved(write("m.mps", text.encode("latin-1")))
    assert (plan.objective, plan["now"].sel(column="café")) == (6, 2)
    with pytest.raises(hw.InputError, match='OBJNAME names "gain", which is no row of type N'):
        hw.from_file(write("m.mps", text.replace(" N gain", " G gain")))


@pytest.mark.parametrize(("packing", "name"), [(bz2, "bzip2"), (lzma, "xz")])
def test_another_compression_than_gzip_is_named(write, packing, name):
    with pytest.raises(hw.InputError, match=f"compressed with {name}"):
        hw.from_file(write("m.lp.z", packing.compress(b"min\n x\nend")))


def test_signs_typed_into_a_file_of_pulp_are_no_part_of_a_name(write):
    text = "\\* m *\\\nMinimize\nOBJ: 2 x + 3 y\nSubject To\n_C1: x+y >= 4\nmine: x-y <= 2\nEnd\n"
    assert hw.solve(hw.from_file(write("m.lp", text)), hw.Deterministic()).objective == pytest.approx(2 * 3 + 3 * 1)
