"""The extensive form (deterministic equivalent): one problem that holds every scenario.

    min  sum_s p_s c_s x_s   subject to   lower_s <= A_s x_s <= upper_s   for each scenario s

Non-anticipativity needs no constraints: scenarios that a variable cannot tell apart share one copy of it. A constraint
that holds in expectation is the mean of its copies. A risk measure adds its envelope, which for mean-CVaR is that of
Rockafellar and Uryasev (2000).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.extensive.epigraphs import Epigraphs, epigraphs
from hedgewatt.algorithms.extensive.kkt import KktConditions, LowerLevel, kkt_conditions
from hedgewatt.algorithms.risk import EXPECTATION, Envelope, RiskMeasure
from hedgewatt.arrays import Bools, Floats, Ints, Sparse, count_matrix, entry_rows, sparse, stacked, widened
from hedgewatt.errors import InputError
from hedgewatt.labels import Layout, keys
from hedgewatt.plans.plan import Decisions
from hedgewatt.program.nonanticipativity import Copies, NonAnticipativity, copy_rows
from hedgewatt.program.program import Followers, Program
from hedgewatt.program.transforms import keeping
from hedgewatt.solvers.problem import Problem
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True, eq=False)
class ExtensiveForm:
    """The extensive form's `problem`, with the maps between it and the program.

    Its first columns and rows are the copies of the program's. Then come the epigraphs of convex terms, then the KKT
    conditions of the lower level, and last the envelope of the risk measure.
    """

    program: Program
    outcomes: Outcomes
    problem: Problem
    columns: Copies
    rows: Copies
    envelope: Envelope | None = None
    epigraphs: Epigraphs | None = None
    kkt: KktConditions | None = None
    payments: "Sparse | None" = None
    """The terms price times quantity in the cost, made linear: a row for each scenario, over the problem's columns."""

    @property
    def first_columns(self) -> Ints:
        """The problem's columns of the first-stage variables."""
        return self.columns.used[0, ~self.program.recourse]

    @property
    def width(self) -> int:
        """The number of the problem's columns, without those of the risk measure."""
        if self.kkt is not None:
            return len(self.kkt.problem.cost)
        return len(self.columns.source) + (0 if self.epigraphs is None else len(self.epigraphs.copies.source))

    def cost_matrix(self) -> Sparse:
        """A row of costs for each scenario, without the certain first-stage costs, which are the same in all."""
        costs = self.program.costs_at(self.outcomes.values) * _cost_varies(self.program)
        scenarios, sources = np.nonzero(costs)
        values, columns = costs[scenarios, sources], self.columns.used[scenarios, sources]
        if self.epigraphs is not None:
            terms = len(self.columns.source) + self.epigraphs.copies.used[:, self.epigraphs.in_cost]
            values, columns = np.append(values, np.ones(terms.size)), np.append(columns, terms)
            scenarios = np.append(scenarios, np.repeat(np.arange(len(self.outcomes)), terms.shape[1]))
        matrix = sparse(values, scenarios, columns, (len(self.outcomes), self.width))
        return matrix if self.payments is None else matrix + self.payments

    def duals_by_scenario(self, duals: Floats) -> Floats:
        """The duals of the copies of the rows, by scenario and row, each divided by the probability that shares it."""
        weights = self.rows.total(self.outcomes.probabilities[:, None])
        by_copy = np.divide(duals[: len(weights)], weights, out=np.full(len(weights), np.nan), where=weights > 0)
        return np.asarray(by_copy[self.rows.used])

    def values_of(self, decisions: Decisions) -> Floats:
        """The problem's columns for a plan of these scenarios. Those that only the reformulation has are left zero."""
        values = np.zeros(len(self.problem.cost))
        values[self.columns.used[:, ~self.program.recourse]] = decisions.now
        values[self.columns.used[:, self.program.recourse]] = decisions.later
        if self.envelope is not None and self.envelope.start is not None:
            costs = (self.problem.row_lower - self.problem.matrix @ values)[-len(self.outcomes) :]
            values[self.width :] = self.envelope.start(costs)
        return values

    def names(self) -> tuple[list[str], list[str]]:
        """The names of the problem's columns and of its rows, for export.

        What has several copies is named after the first scenario to use each: `output[unit=G1]@dry`.
        """
        labels = keys(self.outcomes.labels).tolist()

        def named(layout: Layout, copies: Copies) -> list[str]:
            names = layout.entry_names()
            several = np.bincount(copies.source) > 1
            pairs = zip(copies.source.tolist(), copies.scenario.tolist(), strict=True)
            return [f"{names[at]}@{labels[scenario]}" if several[at] else names[at] for at, scenario in pairs]

        columns, rows = named(self.program.columns, self.columns), named(self.program.rows, self.rows)
        if self.epigraphs is not None:
            columns += [f"convex_term{at}" for at in range(len(self.epigraphs.copies.source))]
        if self.kkt is not None:
            for names, blocks in ((columns, self.kkt.column_names), (rows, self.kkt.row_names)):
                added = (name for name, count in blocks for _ in range(count))
                names += [f"{name}{at}" for at, name in enumerate(added)]
        if self.envelope is not None:
            column, row = self.envelope.names
            columns += [*self.envelope.first_names, *(f"{column}@{label}" for label in labels)]
            rows += [f"{row}@{label}" for label in labels]
            columns += [f"worst_weights{at}" for at in range(len(self.problem.cost) - len(columns))]
            rows += [f"worst_weights{at}" for at in range(len(self.problem.row_lower) - len(rows))]
        return columns, rows


def extensive_form(program: Program, outcomes: Outcomes, risk: RiskMeasure = EXPECTATION) -> ExtensiveForm:
    """Build the extensive form that minimises this risk of the program's cost over these scenarios."""
    sharing = NonAnticipativity(program, outcomes)
    columns = sharing.of_columns()
    convex = None
    if program.curvature is not None:
        convex = epigraphs(program, program.curvature, outcomes.values, sharing, columns)
    patterns = [program.pattern, program.row_parameters]
    if len(program.averaged):  # a constraint in expectation has one copy, whatever it holds
        patterns = [keeping(pattern, program.almost_sure_rows[entry_rows(pattern)]) for pattern in patterns]
    rows = sharing.of_rows(*patterns)
    matrix, shift = _constraints(program, outcomes, columns, convex, rows)

    probabilities = outcomes.probabilities
    convex_cost = np.empty(0) if convex is None else convex.copies.total(probabilities[:, None] * convex.in_cost)
    problem = Problem(
        cost=np.append(columns.total(probabilities[:, None] * program.costs_at(outcomes.values)), convex_cost),
        lower=np.append(program.lower[columns.source], np.zeros(len(convex_cost))),
        upper=np.append(program.upper[columns.source], np.full(len(convex_cost), np.inf)),
        integer=np.append(program.integer[columns.source], np.zeros(len(convex_cost), dtype=bool)),
        matrix=matrix,
        row_lower=program.row_lower[rows.source] - shift,
        row_upper=program.row_upper[rows.source] - shift,
        constant=float(probabilities @ program.constants_at(outcomes.values)),
        cones=() if convex is None else (convex.cone,),
    )
    form = ExtensiveForm(program, outcomes, problem, columns, rows, epigraphs=convex)
    if program.followers is not None:
        form = _with_lower_level(form, program.followers)
    if risk is EXPECTATION:
        return form
    if not risk._has_envelope:
        raise InputError("A risk measure of your own is solved by cutting planes, and is no single problem. Use CVaR.")
    envelope = risk._envelope(probabilities)
    return replace(form, problem=_with_envelope(form, envelope), envelope=envelope)


def size_at_most(program: Program, scenarios: int) -> tuple[int, int, int]:
    """Columns, rows and coefficients of the extensive form, if no two scenarios share more than the first stage."""
    recourse_entries = int(np.diff(program.pattern.indptr)[program.recourse_rows].sum())
    return (
        program.columns.size + (scenarios - 1) * int(program.recourse.sum()),
        program.rows.size + (scenarios - 1) * int(program.recourse_rows.sum()),
        program.pattern.nnz + (scenarios - 1) * recourse_entries,
    )


def _cost_varies(program: Program) -> Bools:
    """For each variable, whether what it costs can differ between scenarios."""
    return np.asarray(program.recourse | (np.diff(program.cost_slopes.indptr) > 0))


def _constraints(
    program: Program, outcomes: Outcomes, columns: Copies, convex: Epigraphs | None, rows: Copies
) -> tuple[Sparse, Floats]:
    """The matrix of the copies, and what the parameters add to each of its rows."""
    shifts = np.asarray(program.row_slopes @ outcomes.values.T)

    def matrix_of(source: Ints, scenario: Ints) -> Sparse:
        matrix = copy_rows(program.matrix, source, scenario, columns)
        if len(program.products.rows):
            places = count_matrix(program.products.rows, program.products.columns, program.matrix.shape)
            matrix = matrix + copy_rows(places, source, scenario, columns, program.products.at(outcomes.values))
        if convex is None:
            return matrix
        return stacked([[matrix, copy_rows(convex.rows, source, scenario, convex.copies)]])

    if not len(program.averaged):
        return matrix_of(rows.source, rows.scenario), shifts[rows.source, rows.scenario]
    source, scenario, averaging = _averaging(program, outcomes, rows)
    return averaging @ matrix_of(source, scenario), averaging @ shifts[source, scenario]


def _averaging(program: Program, outcomes: Outcomes, rows: Copies) -> tuple[Ints, Ints, Sparse]:
    """Rows of the program, each with a scenario, and the weights with which they make up the copies."""
    is_sure = program.almost_sure_rows[rows.source]
    sure, averaged = np.flatnonzero(is_sure), np.flatnonzero(~is_sure)
    copy = np.append(sure, np.repeat(averaged, len(outcomes)))
    scenario = np.append(rows.scenario[sure], np.tile(np.arange(len(outcomes)), len(averaged)))
    weights = np.append(np.ones(len(sure)), np.tile(outcomes.probabilities, len(averaged)))
    return rows.source[copy], scenario, sparse(weights, copy, np.arange(len(copy)), (len(rows.source), len(copy)))


def _with_lower_level(form: ExtensiveForm, followers: Followers) -> ExtensiveForm:
    """Add the followers' KKT conditions, and the payments that those make linear to the cost and the constraints."""
    program, outcomes = form.program, form.outcomes
    rows, row_copies = form.rows.among(followers.rows)
    columns, column_copies = form.columns.among(followers.columns)
    prices = followers.prices[row_copies.source]
    source, scenario = column_copies.source, column_copies.scenario
    level = LowerLevel(
        columns=columns,
        rows=rows,
        prices=np.where(prices < 0, -1, form.columns.used[row_copies.scenario, prices]),
        cost=followers.cost[source] + np.asarray(followers.cost_slopes @ outcomes.values.T)[source, scenario],
        cost_matrix=widened(copy_rows(followers.cost_matrix, source, scenario, form.columns), form.width),
    )
    kkt = kkt_conditions(form.problem, level)

    def payments(source: Ints, scenario: Ints) -> Sparse:
        by_rows = copy_rows(followers.row_weights, source, scenario, row_copies) @ kkt.row_values
        return by_rows - copy_rows(followers.column_weights, source, scenario, column_copies) @ kkt.column_values

    problem = kkt.problem
    in_cost = payments(np.full(len(outcomes), program.rows.size), np.arange(len(outcomes)))
    source, scenario, averaging = _averaging(program, outcomes, form.rows)
    none_in_kkt = sp.csr_array((len(problem.row_lower) - len(form.rows.source), len(problem.cost)))
    in_rows = stacked([[averaging @ payments(source, scenario)], [none_in_kkt]])
    problem = replace(problem, cost=problem.cost + outcomes.probabilities @ in_cost, matrix=problem.matrix + in_rows)
    return replace(form, problem=problem, kkt=kkt, payments=in_cost)


def _with_envelope(form: ExtensiveForm, envelope: Envelope) -> Problem:
    """Append the risk measure's columns and rows, and give it its share of the objective.

    The certain first-stage costs are the same in every scenario, so they stay out of these rows.
    """
    program = form.program
    problem, risk = form.problem, envelope.problem
    costs = form.cost_matrix()
    certain = np.zeros(form.width)
    certain[: len(form.columns.source)] = np.where(_cost_varies(program), 0, program.cost)[form.columns.source]
    constants = program.constants_at(form.outcomes.values) - program.constant
    cones = [replace(cone, matrix=widened(cone.matrix, form.width + len(risk.cost))) for cone in problem.cones]
    for cone in risk.cones:
        zeros = sp.csr_array((len(cone.offset), form.width))
        cones.append(replace(cone, matrix=stacked([[zeros, cone.matrix]])))
    return replace(
        problem,
        cost=np.append(certain + (1 - envelope.weight) * (form.outcomes.probabilities @ costs), risk.cost),
        lower=np.append(problem.lower, risk.lower),
        upper=np.append(problem.upper, risk.upper),
        integer=np.append(problem.integer, risk.integer),
        matrix=stacked([[problem.matrix, None], [-costs, envelope.cover], [None, risk.matrix]]),
        row_lower=np.concatenate([problem.row_lower, constants, risk.row_lower]),
        row_upper=np.concatenate([problem.row_upper, np.full(len(constants), np.inf), risk.row_upper]),
        constant=(1 - envelope.weight) * problem.constant + envelope.weight * program.constant + risk.constant,
        cones=tuple(cones),
    )
