import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.stats import norm
from small_models import labelled

import hedgewatt as hw
from hedgewatt.methods.chance.big_m import big_ms
from hedgewatt.methods.chance.scenarios import efficient_points
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.problem import Problem


class Case:
    """Minimise cost x with yields x >= needs, in 7 scenarios of 2 constraints and 3 variables."""

    def __init__(self, seed, random_yields, lower=0.0, upper=10.0):
        rng = np.random.default_rng(seed)
        self.yields = rng.uniform(0.2, 2, (7 if random_yields else 1, 2, 3)).repeat(1 if random_yields else 7, axis=0)
        self.needs, self.cost = rng.integers(2, 9, (7, 2)), rng.uniform(1, 3, 3)
        self.mass = rng.dirichlet([3] * 7) if seed % 2 else np.full(7, 1 / 7)
        self.random_yields, self.bounds = random_yields, (lower, upper)

    def model(self):
        m, mass = hw.Model(), labelled(self.mass, "scenario")
        needs = m.add_uncertain(hw.Scenarios(labelled(self.needs, "scenario", "row"), mass), name="needs")
        yields = labelled(self.yields[0], "row", "item")
        if self.random_yields:
            table = labelled(self.yields, "scenario", "row", "item")
            yields = m.add_uncertain(hw.Scenarios(table, mass), name="yields")
        x = m.add_variables(*self.bounds, coords=labelled(self.cost, "item").coords, name="x")
        m.add_constraints((yields * x).sum("item") - needs, ">=", 0, name="cover")
        m.add_objective((labelled(self.cost, "item") * x).sum())
        return m

    def keeping(self, first, second):
        rows = np.vstack([self.yields[first, 0], self.yields[second, 1]])
        solution = linprog(
            self.cost, -rows, -np.append(self.needs[first, 0], self.needs[second, 1]), bounds=self.bounds
        )
        return solution.fun if solution.status == 0 else np.inf

    def least_sets(self, level):
        sets = (np.array(kept) for kept in itertools.product([False, True], repeat=7))
        return [kept for kept in sets if 0 <= self.mass @ kept - level + 1e-9 < self.mass[kept].min(initial=1)]

    def best(self, level, joint):
        sets = self.least_sets(level)
        pairs = zip(sets, sets, strict=True) if joint else itertools.product(sets, sets)
        return min(self.keeping(*pair) for pair in pairs)


@pytest.mark.parametrize(("seed", "random_yields", "joint"), [*itertools.product([0, 1], [False, True], [False, True])])
def test_the_integer_program_matches_enumeration(seed, random_yields, joint):
    case, level = Case(seed, random_yields), 0.55 if joint else 0.8
    plan = hw.solve(case.model(), hw.Chance("cover", level, joint=joint), gap=0)
    assert (plan.guarantee, plan.objective) == ("exact", pytest.approx(case.best(level, joint)))
    assert plan.facts["probability"] >= level


def test_variables_without_bounds_need_no_big_m():
    case = Case(2, True, -np.inf, np.inf)
    case.cost = case.yields.mean(axis=(0, 1))
    assert np.isfinite(best := case.best(6 / 7, True))
    assert hw.solve(case.model(), hw.Chance("cover", 6 / 7), gap=0).objective == pytest.approx(best)


@pytest.mark.parametrize("upper", [1.0, np.inf])
def test_big_ms_are_the_quantiles_of_the_pairwise_optima(upper):
    rng = np.random.default_rng(0)
    rows, offset = rng.uniform(-2, -0.5 if upper > 1 else 1, (6, 4)), rng.uniform(0, 1, 6)
    none = np.empty(0)
    box = Problem(np.zeros(4), np.zeros(4), np.full(4, upper), np.zeros(4, bool), sp.csr_array((0, 4)), none, none)
    big_m = big_ms(Affine.of(sp.csr_array(rows), offset), np.zeros(6, int), np.full(6, 1 / 6), 1 / 3, box, 1e6)
    pairs = [[-linprog(a, [-b], [b0], bounds=(0, upper)).fun for b, b0 in zip(rows, offset, strict=True)] for a in rows]
    assert big_m == pytest.approx(np.maximum(np.sort(pairs)[:, 2] - offset, 0))


@pytest.mark.parametrize("seed", range(4))
def test_efficient_points_are_the_least_of_the_grid(seed):
    rng = np.random.default_rng(seed)
    values, mass = rng.integers(0, 5, (14, 3)).astype(float), rng.dirichlet([2] * 14)
    enough = [z for z in itertools.product(range(5), repeat=3) if mass @ (values <= z).all(axis=1) >= 0.5]
    least = [z for z in enough if sum(np.less_equal(y, z).all() for y in enough) == 1]
    assert efficient_points(values, mass, 0.5).tolist() == [list(z) for z in least]


def test_efficient_points_give_the_same_plan_and_are_kept():
    case = Case(1, False)
    plan = hw.solve(case.model(), hw.Chance("cover", 0.55, algorithm="p-efficient"), gap=0)
    assert plan.objective == pytest.approx(case.best(0.55, True))
    points = plan.tables["p-efficient points of cover"]
    assert all(case.mass @ (case.needs <= point).all(axis=1) >= 0.55 for point in points.values)
    with pytest.raises(hw.InputError, match=r"cover\[row=0\] has a random coefficient"):
        hw.solve(Case(1, True).model(), hw.Chance("cover", 0.55, algorithm="p-efficient"))


def single(distribution):
    m = hw.Model()
    demand = m.add_uncertain(distribution, name="demand")
    x = m.add_variables(name="x")
    m.add_constraints(x - demand >= 0, name="cover")
    m.add_objective(2 * x)
    return m


def test_cvar_covers_the_mean_of_the_tail():
    plan = hw.solve(single(hw.Scenarios(labelled(range(10), "scenario"))), hw.Chance("cover", 0.75, bound="cvar"))
    assert (plan.guarantee, plan["x"].item()) == ("conservative", pytest.approx((9 + 8 + 7 / 2) / 2.5))
    assert plan.prices["cover"].item() == pytest.approx(2)
    case = Case(1, True)
    plan = hw.solve(case.model(), hw.Chance("cover", 0.55, bound="cvar"))
    assert case.best(0.55, True) < plan.objective <= case.best(1, True) + 1e-9


def test_samples_stand_in_for_any_distribution():
    for bound, expected in (("cone", norm.ppf(0.9)), ("cvar", norm.pdf(norm.ppf(0.9)) / 0.1)):
        with pytest.warns(hw.HedgewattWarning, match="2,000 outcomes drawn"):
            plan = hw.solve(single(hw.Normal(mean=0, std=1)), hw.Chance("cover", 0.9, samples=2000, bound=bound))
        assert (plan.guarantee, plan["x"].item()) == ("sampled", pytest.approx(expected, abs=0.01))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_highest_level_is_that_of_the_fullest_plan(seed):
    case = Case(seed, True, upper=1.8)
    most = case.mass @ (1.8 * case.yields.sum(axis=2) >= case.needs).all(axis=1)
    assert 0 < most < 0.99
    plan = hw.solve(case.model(), hw.Chance("cover", "highest"), gap=0)
    assert (plan.facts["highest level"], plan.objective) == pytest.approx((most, case.best(most, True)))
    assert hw.solve(case.model(), hw.Chance("cover", 0.99)).diagnosis.largest == pytest.approx(most)


@pytest.mark.filterwarnings("ignore:A constraint is violated")
def test_recourse_may_give_up_a_scenario():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(labelled([1, 2, 3, 10], "scenario")), name="demand")
    capacity, output = (
        m.add_variables(lower=0, name="capacity"),
        m.add_variables(lower=0, name="output", observes=demand),
    )
    m.add_constraints(output - capacity <= 0, name="limit")
    m.add_constraints(output - demand == 0, name="balance")
    m.add_objective(5 * capacity + output)
    plan = hw.solve(m, hw.Chance("balance", 0.75))
    assert plan.objective == pytest.approx(15 + (1 + 2 + 3) / 4)
    assert plan["output"].values == pytest.approx([1, 2, 3, 0])
    assert plan.evaluate().reliability == pytest.approx(0.75)
    assert hw.solve(m, hw.Chance("balance", 1)).objective == pytest.approx(hw.solve(m, hw.Stochastic()).objective)


@pytest.mark.parametrize("demands", [[1, 3], [4, 1, 3, 2]])
@pytest.mark.parametrize("most_bought", [0, np.inf])
def test_a_cost_that_falls_without_end_in_a_scenario_that_is_given_up(demands, most_bought):
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(demands), name="demand")
    output = m.add_variables(upper=50, name="output", observes=demand)
    bought = m.add_variables(0, most_bought, name="bought")
    m.add_constraints(output + bought >= demand, name="balance")
    m.add_objective(output + 2 * bought)
    assert hw.solve(m, hw.Chance("balance", 0.5)).status == "unbounded"
    assert hw.solve(m, hw.Chance("balance", 0.9)).objective == pytest.approx(np.mean(demands))
