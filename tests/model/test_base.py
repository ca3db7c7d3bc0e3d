import copy
import pickle

import linopy
import numpy as np
import pandas as pd
import pytest
from small_models import by

import hedgewatt as hw
from hedgewatt.model.compile import compile_model
from hedgewatt.model.constraints import Constraint, Constraints
from hedgewatt.model.expressions import Expression
from hedgewatt.model.variables import Variable, Variables

HOUR = pd.Index([1, 2], name="hour")


def cost(m, method=None):
    return hw.solve(m, method or hw.Stochastic()).objective


def newsvendor():
    """Buy at 1 now, or at 3 once the need is known. It is best to buy 4, for a mean cost of 4 + 3 * 6 / 4."""
    m = hw.Model()
    need = m.add_uncertain(hw.Scenarios([4, 4, 4, 10]), name="need")
    now, later = m.add_variables(0, name="now"), m.add_variables(0, name="later", observes=need)
    m.add_constraints(now + later >= need, name="meet")
    m.add_objective(now + 3 * later)
    return m, need, now, later


@pytest.mark.parametrize("twin", [hw.Model.copy, copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_keeps_the_uncertainty_and_goes_its_own_way(twin):
    m, need, now, _ = newsvendor()
    other = twin(m)
    assert cost(other) == pytest.approx(8.5)
    other.add_constraints(need * now >= 40)
    other.add_variables(0, 1, name="more", observes=need)
    assert (cost(other), cost(m)) == pytest.approx((10, 8.5))


def test_printing_tells_parameters_from_decisions():
    m, need, now, _ = newsvendor()
    lines = str(m).splitlines()
    assert lines[lines.index("Uncertain parameters:") + 1] == " * need: 4 scenarios"
    assert lines[lines.index("Decisions:") + 1 :][:2] == [" * now: first stage", " * later: observes need"]
    assert repr(need).startswith("Parameter")
    assert repr(2 * now * need).endswith("+2 need now")


def test_an_uncertain_bound_holds_in_every_outcome():
    m = hw.Model()
    wind = m.add_uncertain(hw.Scenarios([[2, 8], [6, 4]]), [HOUR], name="wind")
    waiting = m.add_variables(0, wind, name="waiting", observes=wind)
    firm = m.add_variables(wind.shift(hour=1) - 9, 2 * wind + 1, coords=[HOUR[::-1]], name="firm")
    m.add_objective(waiting.sum() + firm.sum(), sense="max")
    assert cost(m) == pytest.approx(10 + 5 + 9)
    m.sense = "min"
    assert cost(m) == pytest.approx(-9 - 3)
    firm.update(lower=0)
    assert cost(m) == pytest.approx(0)
    m.remove_variables("waiting")
    assert list(m.constraints) == ["firm_upper_bound"]


def test_a_follower_keeps_to_an_uncertain_bound():
    m = hw.Model()
    wind = m.add_uncertain(hw.Scenarios([2, 6]), name="wind")
    free, costly = m.add_variables(0, wind, name="free", observes=wind), m.add_variables(0, 9, observes=wind)
    m.add_constraints(free + costly == 8, name="balance")
    m.add_follower(5 * costly, [free, costly], "balance")
    m.add_objective(costly, sense="max")
    assert cost(m) == pytest.approx(4)


@pytest.mark.parametrize("way", ["penalty", "frozen", "soften", "product"])
def test_a_penalty_costs_what_the_same_recourse_does(way):
    m, need, now, _ = newsvendor()
    m.remove_constraints("meet")
    if way in ("soften", "frozen"):
        m.add_constraints(now >= need, freeze=way == "frozen").soften(3)
    elif way == "product":
        m.add_constraints(now >= need * m.add_variables(1, 1), penalty=3)
    else:
        m.add_constraints(now >= need, penalty=3)
    plan = hw.solve(m.copy(), hw.Stochastic())
    assert (plan.objective, plan.evaluate().mean) == pytest.approx((8.5, 8.5))


def test_a_slack_joins_the_first_stage_that_knows_enough():
    m = hw.Model()
    need = m.add_uncertain(hw.Bounded(0, 1), [HOUR], name="need")
    x = m.add_variables(0, coords=[HOUR], name="x", observes=hw.past(need, "hour"))
    m.add_objective(x.sum())
    m.add_constraints(x >= need, name="meet", penalty=3)
    m.add_constraints(x <= 1, name="limit", penalty=3)
    program = compile_model(m)
    seen = np.array([program.information.mask(number) for number in program.observes])
    assert seen[program.columns["meet_slack_pos"].span].tolist() == [[1, 0], [1, 1]]
    assert seen[program.columns["limit_slack_pos"].span].tolist() == [[0, 0], [1, 0]]


def test_a_penalty_that_a_new_objective_lacks_is_said():
    m, need, now, _ = newsvendor()
    m.add_constraints(now >= need, name="firm", penalty=3)
    m.add_objective(1 * now, overwrite=True)
    with pytest.warns(hw.HedgewattWarning, match="without the penalty of firm"):
        assert cost(m) == pytest.approx(0)


@pytest.mark.parametrize("heights", [[0, 1, 7], [0, 6, 3]], ids=["rising", "with a peak"])
def test_a_piecewise_curve_is_followed_in_each_outcome(heights):
    m, flows = hw.Model(), np.array([[1, 9], [5, 2], [10, 4]])
    water = m.add_uncertain(hw.Scenarios(flows), [HOUR], name="water")
    flow = m.add_variables(water, water, name="flow", observes=water)
    power = m.add_variables(coords=[HOUR[::-1]], name="power", observes=water)
    m.add_piecewise_formulation((power, heights), (flow, [0, 4, 10]))
    m.add_objective((by("hour", HOUR, [1, 10]) * power).sum())
    assert cost(m) == pytest.approx((np.interp(flows, [0, 4, 10], heights) @ [1, 10]).mean())


def test_the_binaries_of_a_special_ordered_set_wait_with_it():
    m = hw.Model()
    price = m.add_uncertain(hw.Scenarios([[1, 5], [7, 2]]), [HOUR], name="price")
    sold = m.add_variables(0, 1, coords=[HOUR], name="sold", observes=price)
    m.add_sos_constraints(sold, 1, "hour")
    m.apply_sos_reformulation()
    m.add_objective(price @ sold, sense="max")
    assert cost(m) == pytest.approx(6)


def test_removing_a_variable_removes_its_products():
    m, need, now, _ = newsvendor()
    extra = m.add_variables(1, 2, name="extra")
    m.add_constraints(need * extra <= now, name="tied", on_average=True)
    m.objective += need * extra + 1
    with pytest.warns(hw.HedgewattWarning, match="also removes .* tied"):
        m.remove_variables("extra")
    assert cost(m) == pytest.approx(9.5)
    m.add_constraints(now >= need, name="tied")
    assert cost(m) == pytest.approx(11)


def test_fixing_and_updating_go_by_label():
    m = hw.Model()
    rate = m.add_uncertain(hw.Scenarios([[1, 2]]), [HOUR], name="rate")
    x = m.add_variables(0, 9, coords=[HOUR], name="x")
    row = m.add_constraints(x >= 0)
    m.add_objective(x @ by("hour", HOUR, [1, 10]))
    x.fix(pd.Series({2: 3, 1: 1}))
    assert cost(m) == pytest.approx(31)
    x.unfix()
    row.update(lhs=(rate * x).isel(hour=[1, 0]), rhs=pd.Series({2: 8, 1: 2}))
    assert cost(m) == pytest.approx(42)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda m, name=name: getattr(m, name)(), name) for name in dir(linopy.Model) if name.startswith("to_")),
        (lambda m: m.dualize(), "dualize .* parameter need"),
        (lambda m: m.matrices, "matrices"),
        (lambda m: m.solution, "hw.solve"),
        (lambda m: m.dual, "plan.prices"),
        (lambda m: m.compute_infeasibilities(), "plan.diagnosis"),
        (lambda m: m["need"].fix(4), "need is a parameter"),
        (lambda m: m["need"].update(upper=4), "need is a parameter"),
        (lambda m: m["now"].fix(), "needs a value"),
        (lambda m: m.add_variables(coords=[HOUR], name="z").sel(hour=1).fix(0), "selection of z"),
        (lambda m: m.add_constraints(m["now"] >= 1, penalty=m["need"]), "must be positive numbers"),
        (lambda m: m.add_constraints(m["need"] * m["now"] >= 1).to_polars(), "to_polars"),
        (lambda m: m.add_objective(m["now"]), "overwrite=True"),
    ],
)
def test_what_linopy_would_get_wrong_is_refused_by_name(call, message):
    with pytest.raises(hw.InputError, match=message):
        call(newsvendor()[0])


def test_a_model_without_uncertainty_can_still_be_handed_to_linopys_tools():
    m = hw.Model()
    m.add_objective(m.add_variables(2, 3) + 4)
    assert m.matrices.c @ m.matrices.lb == pytest.approx(6)


# What we take from linopy as it is. Each name only reads, selects or relabels, works through what we override, or is
# refused on compiling. A name that linopy adds must be judged: overridden, or listed here.
SHAPE = "attrs coord_dims coord_names coord_sizes coords data dims indexes mask model name ndim shape size sizes"
SELECTING = """assign assign_attrs assign_coords assign_multiindex_safe broadcast_like drop_isel drop_sel expand_dims
    isel iterate_slices loc print rename roll sel set_index stack swap_dims"""
LISTING = "add dataset_attrs dataset_names flat format_labels get_name_by_label items label_index labels print_labels"
AS_IN_LINOPY = {
    hw.Model: """add_indicator_constraints add_sos_constraints assign_coords auto_mask binaries blocks
        calculate_block_maps check_force_dim_names chunk coefficientrange constraints continuous dataset_attrs dtypes
        expressions force_dim_names freeze_constraints get_problem_file get_solution_file indicator_constraints integers
        is_linear is_quadratic ncons nvars objectiverange parameters remove_constraints remove_expressions
        remove_indicator_constraints remove_sos_constraints reset_solution scalar_attrs semi_continuous sense
        set_names_in_solver_io shape solver solver_dir solver_model solver_name sparse status termination_condition type
        undo_sos_reformulation variables""",
    Variable: f"""{SHAPE} {SELECTING} add bfill compute cumsum diff div dot eq equals ffill fixed flat ge
        get_solver_attribute groupby labels le lower mul pow range relaxed rolling sanitize scaling sol solution
        solver_scaling sub sum to_pandas to_polars type unrelax upper""",
    Expression: f"""{SHAPE} {SELECTING} astype chunk coeffs const densify_terms diff drop drop_vars empty eq equals
        from_constant from_rule from_tuples ge has_constant has_terms is_constant is_sparse isnull le nterm pow
        rename_dims reset_const reset_index sanitize solution sum vars""",
    Constraint: f"""{SHAPE} {SELECTING} active_labels active_row_mask binary_val binary_var chunk coeffs data_attrs dual
        from_rule has_variable is_assigned is_indicator labels lhs mutable ncons nterm range reindex reindex_like
        rename_dims rhs sanitize_infinities sanitize_missings sanitize_zeros scaling shift sign slack term_dim to_matrix
        to_matrix_with_rhs to_netcdf_ds type unstack vars""",
    Variables: f"""{LISTING} attrs binaries continuous coords fix fixed get_blockmap get_label_position_with_index
        get_label_range get_solver_attribute indexes integers lower nvars relax relaxed reset_solution scaling
        semi_continuous set_blocks sizes solution sos unfix unrelax upper""",
    Constraints: f"""{LISTING} coefficientrange coeffs dual equalities get_label_position indicator inequalities ncons
        regular reset_dual rhs sanitize_infinities sanitize_missings sanitize_zeros scaling set_blocks sign to_matrix
        vars""",
}


@pytest.mark.parametrize("ours", AS_IN_LINOPY, ids=lambda ours: ours.__name__)
def test_all_that_is_inherited_has_been_judged(ours):
    overridden = {name for base in ours.__mro__ if base.__module__.startswith("hedgewatt") for name in vars(base)}
    inherited = {name for name in dir(ours) if not name.startswith("_")} - overridden
    assert inherited == set(AS_IN_LINOPY[ours].split())
