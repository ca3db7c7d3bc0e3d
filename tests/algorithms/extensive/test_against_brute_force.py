"""Random small models, solved again from their raw numbers by code that shares nothing with the product.

The reference gives every scenario its own copy of every variable, and ties copies by explicit equalities.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import Bounds, LinearConstraint, milp

import hedgewatt as hw

VARIABLES, ROWS, ENTRIES, SCENARIOS, PENALTY = 4, 3, 3, 6, 9.0


@dataclass
class Case:
    """Minimise cost(p) x + 9 sum slack, with matrix(p) x + slack >= rhs(p) and x in [0, 4]. Index 0 is the constant."""

    cost: np.ndarray
    constant: np.ndarray
    matrix: np.ndarray
    rhs: np.ndarray
    sees: list
    integer: np.ndarray
    outcomes: np.ndarray
    probabilities: np.ndarray
    sign: int


def random_case(seed, two_stages):
    rng = np.random.default_rng(seed)

    def affine(*shape):
        terms = rng.integers(-3, 4, (1 + ENTRIES, *shape)).astype(float)
        terms[1:] *= rng.random(terms[1:].shape) < 0.35
        return terms

    choices = [[], [0, 1, 2]] if two_stages else [[], [0], [1], [0, 1], [0, 1, 2]]
    sees = [[], *(choices[at] for at in rng.integers(len(choices), size=VARIABLES - 1))]
    outcomes = rng.integers(0, 3 if two_stages else 2, (SCENARIOS, ENTRIES)).astype(float)
    weights = rng.dirichlet(np.ones(SCENARIOS))
    parts = affine(VARIABLES), affine(), affine(ROWS, VARIABLES), 2 * affine(ROWS)
    return Case(*parts, sees, rng.random(VARIABLES) < 0.3, outcomes, weights, rng.choice([1, -1]))


def model_of(case):
    m, entry = hw.Model(), pd.RangeIndex(ENTRIES, name="entry")
    p = m.add_uncertain(hw.Scenarios(case.outcomes, case.probabilities), [entry], name="p")
    x = [
        m.add_variables(0, 4, name=f"x{j}", integer=bool(case.integer[j]), observes=p.sel(entry=sees) if sees else None)
        for j, sees in enumerate(case.sees)
    ]

    def varying(terms):
        return (xr.DataArray(terms[1:], coords=[entry]) * p).sum()

    def combination(terms):
        return sum(
            (varying(terms[:, j]) * x[j] + terms[0, j] * x[j] for j in range(1, VARIABLES)),
            varying(terms[:, 0]) * x[0] + terms[0, 0] * x[0],
        )

    cost = combination(case.cost) + varying(case.constant) + case.constant[0]
    for i in range(ROWS):
        slack = m.add_variables(0, name=f"slack{i}", observes=p)
        m.add_constraints(combination(case.matrix[:, i]) + slack, ">=", varying(case.rhs[:, i]) + case.rhs[0, i])
        cost = cost + PENALTY * slack
    m.add_objective(case.sign * cost, sense="min" if case.sign > 0 else "max")
    return m


def reference(case, outcomes, probabilities, tail=1.0, weight=0.0, fixed=None):
    """Columns: each scenario's x and slacks, then each scenario's excess, then the value at risk."""
    count, width = len(outcomes), VARIABLES + ROWS
    size = count * width + count + 1
    objective, rows, offset = np.zeros(size), [], 0
    lower, upper, integer = np.zeros(size), np.full(size, np.inf), np.zeros(size)
    lower[-1], objective[-1] = -np.inf, weight
    for s, (outcome, chance) in enumerate(zip(outcomes, probabilities, strict=True)):
        p, own = np.append(1, outcome), slice(s * width, (s + 1) * width)
        upper[own][:VARIABLES], integer[own][:VARIABLES] = 4, case.integer
        for j, value in (fixed or {}).items():
            lower[own][j] = upper[own][j] = value
        block, cost = np.zeros((ROWS, size)), np.zeros(size)
        block[:, own] = np.hstack([np.tensordot(p, case.matrix, 1), np.eye(ROWS)])
        cost[own] = np.append(p @ case.cost, [PENALTY] * ROWS)
        excess = -cost
        excess[[count * width + s, -1]] = 1
        rows += [LinearConstraint(block, p @ case.rhs), LinearConstraint(excess, p @ case.constant)]
        objective += (1 - weight) * chance * cost
        objective[count * width + s] = weight * chance / tail
        offset += (1 - weight) * chance * (p @ case.constant)
    for (s, t), (j, sees) in itertools.product(itertools.combinations(range(count), 2), enumerate(case.sees)):
        if (outcomes[s, sees] == outcomes[t, sees]).all():
            rows.append(LinearConstraint(np.eye(size)[s * width + j] - np.eye(size)[t * width + j], 0, 0))
    found = milp(
        objective, constraints=rows, bounds=Bounds(lower, upper), integrality=integer, options={"mip_rel_gap": 0}
    )
    return case.sign * (found.fun + offset)


def close(value):
    return pytest.approx(value, abs=2e-5)


@pytest.mark.filterwarnings("ignore:.*see the future")
@pytest.mark.parametrize("seed", range(16))
def test_objectives_under_any_timing(seed):
    case = random_case(seed, two_stages=False)
    m, listed = model_of(case), (case.outcomes, case.probabilities)
    assert hw.solve(m, hw.Stochastic(), gap=0).objective == close(reference(case, *listed))
    for tail, weight in [(0.3, 0.6), (0.15, 1.0)]:
        plan = hw.solve(m, hw.Stochastic(hw.CVaR(tail, weight)), gap=0)
        assert plan.objective == close(reference(case, *listed, tail, weight))
        assert plan.bound == close(plan.objective)
    mean = (case.probabilities @ case.outcomes)[None]
    assert hw.solve(m, hw.Deterministic(), gap=0).objective == close(reference(case, mean, [1]))


@pytest.mark.parametrize("seed", range(16))
def test_out_of_sample_evaluation(seed):
    case = random_case(seed, two_stages=True)
    unseen = np.random.default_rng(seed).integers(-2, 5, (12, ENTRIES)) / 2
    result = hw.compare(model_of(case), {"plan": hw.Stochastic()}, {"p": hw.Scenarios(unseen)}, foresight=True, gap=0)
    first_stage = {j: result.plans["plan"][f"x{j}"].item() for j, sees in enumerate(case.sees) if not sees}
    assert result.evaluations["plan"].costs.values == close(
        [reference(case, p[None], [1], fixed=first_stage) for p in unseen]
    )
    assert result.foresight.costs.values == close([reference(case, p[None], [1]) for p in unseen])
