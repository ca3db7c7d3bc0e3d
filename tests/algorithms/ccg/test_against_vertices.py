"""Random small models, against linear programs that write every constraint at every vertex of the set."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from random_programs import TODAY, in_other_units, random_model
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import ConvexHull, HalfspaceIntersection

import hedgewatt as hw
from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.ccg import adversary
from hedgewatt.algorithms.ccg import solve as ccg
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import FileModel, Products
from hedgewatt.uncertainty.support import Support

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")

VARYING = 4
SETS = {
    "box": hw.Box(0.7),
    "budget": hw.Budget(2),
    "fractional budget": hw.Budget(1.4),
    "hull": hw.Hull(0.9),
    "polytope": hw.Polytope(),
    "cut budget": hw.Budget(1.8),
    "intersection": hw.Intersection([hw.Hull(), hw.Box(0.6)]),
    "budget and box": hw.Intersection([hw.Budget(1.5), hw.Box(0.6)]),
    "one each": {"p0": hw.Hull(), "p1": hw.Budget(1), "p2": hw.Box()},
}


def model_of(seed, name, equalities=True, **options):
    """Its last parameter does not vary, which keeps the vertices few. Some of its equalities become ranges."""
    program = random_model(seed, scenarios=8, **options)._program
    knowledge, rng = program.knowledge, np.random.default_rng(seed)
    laws = dict(knowledge.laws) | {"p2": replace(knowledge.laws["p2"], values=np.full((8, 2), 0.5))}
    knowledge = replace(knowledge, laws=laws)
    if name in ("polytope", "cut budget"):
        rows = np.hstack([rng.uniform(-1, 1, (2, VARYING)), np.zeros((2, 2))])
        middle = rows @ knowledge.mean
        knowledge = replace(knowledge, support=Support(sp.csr_array(rows), middle - [np.inf, 0.6], middle + 0.4))
    ranged = (program.row_lower == program.row_upper) & (not equalities or np.arange(program.rows.size) % 2 == 0)
    return replace(program, knowledge=knowledge, row_upper=program.row_upper + 7 * ranged)


def vertices_of(program, name):
    values = np.hstack([program.knowledge.laws[p].values for p in ("p0", "p1")])
    mean, support = program.knowledge.mean, program.knowledge.support
    points, eye = values - mean[:VARYING], np.eye(VARYING)
    up, down = points.max(axis=0), -points.min(axis=0)

    def box(scale):
        return [*np.column_stack([eye, -scale * up]), *np.column_stack([-eye, -scale * down])]

    def budget(size, entries=slice(None)):
        chosen = eye[entries].sum(axis=0)
        return [np.append(chosen * ends, -size) for ends in itertools.product(*zip(1 / up, -1 / down, strict=True))]

    faces = {
        "box": lambda: box(0.7),
        "budget": lambda: box(1) + budget(2),
        "fractional budget": lambda: box(1) + budget(1.4),
        "hull": lambda: [*ConvexHull(0.9 * points).equations],
        "polytope": lambda: box(1),
        "cut budget": lambda: box(1) + budget(1.8),
        "intersection": lambda: [*ConvexHull(points).equations, *box(0.6)],
        "budget and box": lambda: box(0.6) + budget(1.5),
        "one each": lambda: [*np.insert(ConvexHull(points[:, :2]).equations, [2, 2], 0, 1), *budget(1, slice(2, 4))],
    }[name]()
    for row, low, high in zip(support.matrix.toarray(), support.lower, support.upper, strict=True):
        faces += [np.append(row[:VARYING], row @ mean - high), np.append(-row[:VARYING], max(low - row @ mean, -99))]
    corners = HalfspaceIntersection(np.array(faces), np.zeros(VARYING)).intersections
    return mean + np.pad(corners[np.unique(corners.round(8), axis=0, return_index=True)[1]], [(0, 0), (0, 2)])


def enumerated(program, vertices, recourse):
    """The least worst cost, and the least cost at the mean among the rules that have it. Infinite if there are none."""
    width, adaptive = program.columns.size, np.flatnonzero(program.recourse)
    column, entry = np.nonzero([program.information.mask(number) for number in program.observes])
    more = {"static": 0, "affine": len(column), "exact": len(adaptive) * len(vertices)}[recourse]

    def decisions(outcome, at):
        extra = np.zeros((width, more))
        if recourse == "affine":
            extra[column, np.arange(more)] = ((outcome - program.knowledge.mean) / (1 + np.ptp(vertices, axis=0)))[
                entry
            ]
        if recourse == "exact":
            extra[adaptive, at * len(adaptive) + np.arange(len(adaptive))] = 1
        return sp.csr_array(np.hstack([np.eye(width), extra, np.zeros((width, 1))]))

    top, rows = np.eye(1, width + more + 1, width + more)[0], []
    for at, outcome in enumerate(vertices):
        matrix, x, shift = program.matrix.toarray(), decisions(outcome, at), program.row_slopes @ outcome
        matrix[program.products.rows, program.products.columns] += program.products.slopes @ outcome
        cost, constant = (
            program.cost + program.cost_slopes @ outcome,
            program.constant + program.constant_slopes @ outcome,
        )
        rows += [
            LinearConstraint(sp.csr_array(matrix) @ x, program.row_lower - shift, program.row_upper - shift),
            LinearConstraint(x, program.lower, program.upper),
            LinearConstraint(top - cost @ x, constant),
        ]
    keys = {
        "integrality": np.append(program.integer, np.zeros(more + 1)),
        "bounds": Bounds(),
        "options": {"mip_rel_gap": 0},
    }
    if not (worst := milp(top, constraints=rows, **keys)).success:
        return np.inf, np.inf
    if recourse == "exact":
        return worst.fun, np.nan
    mean, tied = program.knowledge.mean, LinearConstraint(top, ub=worst.fun + 1e-9 * (1 + abs(worst.fun)))
    cheapest = milp((program.cost + program.cost_slopes @ mean) @ decisions(mean, 0), constraints=[*rows, tied], **keys)
    return worst.fun, cheapest.fun + program.constant + program.constant_slopes @ mean


def with_certain_recourse(program):
    first_stage = program.products.columns < TODAY
    products = Products(
        program.products.rows[first_stage], program.products.columns[first_stage], program.products.slopes[first_stage]
    )
    cost_slopes = sp.csr_array(program.cost_slopes.toarray() * ~program.recourse[:, None])
    return replace(program, products=products, cost_slopes=cost_slopes)


def check(program, name, recourse):
    vertices = vertices_of(program, name)
    worst, at_mean = enumerated(program, vertices, recourse)
    plan = hw.solve(FileModel(program), hw.Robust(SETS[name], recourse=recourse), gap=1e-7)
    if np.isinf(worst):
        assert plan.status == "infeasible"
        return worst
    assert plan.status == "optimal"
    assert program.sign * plan.objective == pytest.approx(worst, rel=2e-6, abs=1e-5)
    if recourse != "exact":
        assert program.sign * plan.facts["cost_at_mean"] == pytest.approx(at_mean, rel=1e-4, abs=1e-4)
        decisions, table = plan._policy.at(vertices), [plan.tables[f"worst p{at}"] for at in range(3)]
        activity, named = program.activity(decisions, vertices), np.concatenate(table)[None]
        assert (activity >= program.row_lower - 1e-5).all()
        assert (activity <= program.row_upper + 1e-5).all()
        assert program.total_cost(decisions, vertices).max() == pytest.approx(worst, rel=2e-6, abs=1e-5)
        assert program.total_cost(plan._policy.at(named), named)[0] == pytest.approx(worst, rel=2e-6, abs=1e-5)
    return program.sign * plan.objective


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SETS)))
def test_each_recourse_agrees_and_more_freedom_costs_less(seed, name):
    program = with_certain_recourse(model_of(seed, name, equalities=False, varies="sides links costs"))
    free, affine, static = (check(program, name, recourse) for recourse in ("exact", "affine", "static"))
    assert free <= affine + 1e-6 <= static + 2e-6


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SETS, 20))[::2])
def test_a_static_plan_takes_any_uncertain_coefficient_and_integers(seed, name):
    check(model_of(seed, name, equalities=False, varies="sides links matrix costs", integers="today"), name, "static")


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SETS, 40))[1::2])
def test_rules_keep_equalities_and_follow_only_what_they_observe(seed, name):
    program = with_certain_recourse(model_of(seed, name, varies="sides links costs"))
    information = np.vstack([*map(program.information.mask, range(len(program.information))), np.tril(np.ones((5, 6)))])
    chosen = np.where(np.arange(program.columns.size) % 7 < 3, np.random.default_rng(seed).integers(1, 7, 25), 1)
    check(
        replace(program, information=InformationSets.from_matrix(information), observes=program.recourse * chosen),
        name,
        "affine",
    )


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SETS, 60)))
def test_the_search_for_the_worst_vertex_agrees(seed, name, monkeypatch):
    monkeypatch.setattr(tuning, "CCG_FEW_VERTICES", 1)
    monkeypatch.setattr(adversary.Adversary, "_local_search", adversary.Adversary._evaluate)
    monkeypatch.setattr(ccg, "_RANDOM_STARTS", 0)
    program = model_of(seed, name, varies="sides links costs", complete=seed % 4 < 2, integers="today" * (seed % 2))
    check(with_certain_recourse(program), name, "exact")


@pytest.mark.parametrize(("seed", "name", "recourse"), [(102, "hull", "affine"), (158, "cut budget", "exact")])
def test_units_that_lie_far_apart_change_nothing(seed, name, recourse):
    program = model_of(seed, name, varies="sides", complete=False)
    check(in_other_units(FileModel(program), seed, 2)[0]._program, name, recourse)
