"""Each transform against the same model, written directly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import hedgewatt as hw
from hedgewatt.labels import Block
from hedgewatt.model.compile import compile_model
from hedgewatt.program import transforms
from hedgewatt.program.program import ProgramUnits
from hedgewatt.program.scaling import _in_units, unscaled
from hedgewatt.program.transforms import UncertainTerms

HOURS = pd.RangeIndex(2, name="hour")


def scalar(name):
    return [Block(name, (), np.array(True), 0)]


def market(*, backup=False, cap=False, fee=False, fuel=None, size=None):
    """A model with uncertain sides, costs and coefficients, a norm, and a follower whose price is paid."""
    m, known = hw.Model(), fuel is not None
    demand = m.add_uncertain(hw.Bounded(4, 8), [HOURS], name="demand")
    declared = m.add_uncertain(hw.Bounded(1, 3), name="fuel")
    fuel = fuel if known else declared
    charge = m.add_uncertain(hw.Bounded(0, 1), name="fee") if fee else 0
    seen = [hw.past(demand, "hour", lag=0), *([] if known else [fuel])]
    hedge = m.add_variables(0, 5, name="hedge", observes=None if known else fuel)
    if size is None:
        built = m.add_variables(0, 9, name="built", integer=True, observes=demand)
    else:
        built = m.add_variables(size, size, name="built")
    offer = m.add_variables(0, 4, name="offer")
    own, rival = (m.add_variables(0, 9, coords=[HOURS], name=name, observes=seen) for name in ("own", "rival"))
    price = m.add_variables(coords=[HOURS], name="price", observes=seen)
    spare = m.add_variables(1, name="backup", observes=demand) if backup else 0
    m.add_constraints(own + rival == demand, name="balance")
    m.add_constraints(fuel * hedge + built + 2 * spare >= 3 * fuel + demand.sum(), name="cover")
    m.add_norm(own - demand + fuel, 20, dim="hour", name="deviation")
    if cap:
        m.add_constraints(hedge - 2 * fuel <= 7, name="cap")
    m.add_follower((offer * own + 5 * fuel * rival).sum(), [own, rival], ["balance"], prices={"balance": price})
    m.add_objective(fuel * hedge + 2 * built + 4 * spare + 6 * fuel - 3 * charge - (price * own).sum())
    return compile_model(m)


def observed(program):
    return [program.information.mask(number).tolist() for number in program.observes]


def assert_same(changed, written):
    assert changed.same_as(written)
    assert observed(changed) == observed(written)
    assert np.array_equal(changed.recourse, written.recourse)
    for name in ("row_weights", "column_weights"):
        assert np.array_equal(getattr(changed.followers, name).toarray(), getattr(written.followers, name).toarray())


def test_adding_columns():
    program = market()
    matrix = sp.csr_array(2.0 * (np.arange(program.rows.size) == program.rows["cover"].start)[:, None])
    observes = program.observes[program.columns["built"].start]
    changed = transforms.add_columns(program, scalar("backup"), matrix, lower=1, cost=4, observes=observes)
    assert_same(changed, market(backup=True))


def test_adding_rows():
    program = market()
    matrix, slopes = sp.eye_array(1, program.columns.size, format="csr"), sp.csr_array([[0, 0, -2.0]])
    assert_same(transforms.add_rows(program, scalar("cap"), matrix, -np.inf, 7, slopes), market(cap=True))


def test_adding_parameters():
    written = market(fee=True)
    assert_same(replace(transforms.add_parameters(market(), np.array([-3.0])), knowledge=written.knowledge), written)


def test_fixing_columns():
    program = market()
    fixed = np.arange(program.columns.size) == program.columns["built"].start
    assert_same(transforms.fix_columns(program, fixed, np.where(fixed, 2.5, np.nan)), market(size=2.5))


def test_fixing_parameters():
    changed = transforms.fix_parameters(market(), np.array([False, False, True]), np.array([np.nan, np.nan, 2.5]))
    written = market(fuel=2.5)
    # A constant may stand on either side of a row, so the slacks are compared.
    rng = np.random.default_rng(0)
    decisions, outcomes = rng.random((3, written.columns.size)), rng.random((3, 3))
    for side in ("row_lower", "row_upper"):
        slacks = [getattr(one, side) - one.activity(decisions, outcomes) for one in (changed, written)]
        assert slacks[0] == pytest.approx(slacks[1])
    assert changed.total_cost(decisions, outcomes) == pytest.approx(written.total_cost(decisions, outcomes))
    costs = [one.followers.costs_at(decisions, outcomes) for one in (changed, written)]
    assert costs[0] == pytest.approx(costs[1])
    assert observed(changed) == observed(written)
    assert np.array_equal(changed.recourse, written.recourse)
    assert not len(changed.products.rows)


def test_uncertain_terms_go_back_where_they_were():
    program = market()
    terms = UncertainTerms.of(program)
    halves = UncertainTerms.joined(2 * [replace(terms, scales=terms.scales / 2)])
    assert_same(transforms.with_uncertain_terms(program, halves), program)
    assert not transforms.with_uncertain_terms(program, UncertainTerms.joined([])).same_as(program)


def test_transforms_of_a_scaled_program_keep_its_units():
    def extended(program):
        program = transforms.add_bounds_as_rows(program, np.arange(program.columns.size) < 2, "bounds of ")
        program = transforms.fix_parameters(program, np.array([False, False, True]), np.full(3, 2.0))
        return transforms.add_columns(program, scalar("backup"), lower=1)

    program = market()
    units = ProgramUnits(2.0 ** np.arange(1, program.columns.size + 1), np.full(program.rows.size, 4.0), 16.0, 2.0)
    scaled = replace(_in_units(program, units), scaled_by=units)
    assert extended(program).rows.names[-2:] == ["bounds of hedge", "bounds of built"]
    assert_same(unscaled(extended(scaled)), extended(program))
