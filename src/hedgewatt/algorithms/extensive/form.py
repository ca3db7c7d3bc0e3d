"""The extensive form: one problem that holds every scenario.

Mean-CVaR adds the rows of Rockafellar and Uryasev (2000). A row that holds on average is the mean of its copies.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.extensive.epigraphs import Epigraphs, epigraphs
from hedgewatt.algorithms.extensive.kkt import Conditions, Lower, with_conditions
from hedgewatt.algorithms.risk import EXPECTATION, Envelope, RiskMeasure
from hedgewatt.arrays import (
    Floats,
    Ints,
    Sparse,
    marks,
    rows_times,
    sparse,
    stacked,
    widened,
)
from hedgewatt.errors import InputError
from hedgewatt.labels import Layout, keys
from hedgewatt.plans.plan import Decisions
from hedgewatt.program.nonanticipativity import Copies, NonAnticipativity, copied
from hedgewatt.program.program import Followers, Program
from hedgewatt.solvers.problem import Cone, Problem
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True, eq=False)
class ExtensiveForm:
    """The problem's first columns and rows are the copies. Then come the columns that bound convex terms, then
    the followers' conditions, and last what belongs to the risk measure."""

    program: Program
    outcomes: Outcomes
    problem: Problem
    columns: Copies
    rows: Copies
    envelope: Envelope | None = None
    epigraphs: Epigraphs | None = None
    conditions: Conditions | None = None
    paid: "Sparse | None" = None
    """Scenarios by columns: the payments in the cost, made linear."""

    @property
    def today(self) -> Ints:
        """The problem's columns that are decided now."""
        return self.columns.used[0, ~self.program.recourse]

    @property
    def width(self) -> int:
        """Without the columns of the risk measure."""
        if self.conditions is not None:
            return len(self.conditions.problem.cost)
        return len(self.columns.source) + (0 if self.epigraphs is None else len(self.epigraphs.copies.source))

    def spent(self) -> Sparse:
        """Scenarios by columns: the costs, but for today's certain ones, which are the same in every scenario."""
        program, count = self.program, len(self.outcomes)
        costs = program.costs_at(self.outcomes.values) * _varies(program)
        scenario, column = np.nonzero(costs)
        values, used = costs[scenario, column], self.columns.used[scenario, column]
        if self.epigraphs is not None:
            bounds = len(self.columns.source) + self.epigraphs.copies.used[:, self.epigraphs.in_cost]
            values, used = np.append(values, np.ones(bounds.size)), np.append(used, bounds)
            scenario = np.append(scenario, np.repeat(np.arange(count), bounds.shape[1]))
        spent = sparse(values, scenario, used, (count, self.width))
        return spent if self.paid is None else spent + self.paid

    def per_scenario(self, duals: Floats) -> Floats:
        """The duals of the copies of the rows, by scenario and row, each divided by the probability that shares it."""
        weights = self.rows.total(self.outcomes.probabilities[:, None])
        shared = np.divide(duals[: len(weights)], weights, out=np.full(len(weights), np.nan), where=weights > 0)
        return np.asarray(shared[self.rows.used])

    def values_of(self, decisions: Decisions) -> Floats:
        """The problem's columns for a plan of these scenarios. Those that only the reformulation has are left zero."""
        values, used, later = np.zeros(len(self.problem.cost)), self.columns.used, self.program.recourse
        values[used[:, ~later]], values[used[:, later]] = decisions.now, decisions.later
        if self.envelope is not None and self.envelope.start is not None:
            costs = (self.problem.row_lower - self.problem.matrix @ values)[-len(self.outcomes) :]
            values[self.width :] = self.envelope.start(costs)
        return values

    def names(self) -> tuple[list[str], list[str]]:
        """What has several copies is named after the first scenario to use each: `output[unit=G1]@dry`."""
        labels = keys(self.outcomes.labels).tolist()

        def named(layout: Layout, copies: Copies) -> list[str]:
            names, several = layout.entry_names(), np.bincount(copies.source) > 1
            pairs = zip(copies.source.tolist(), copies.scenario.tolist(), strict=True)
            return [f"{names[at]}@{labels[scenario]}" if several[at] else names[at] for at, scenario in pairs]

        columns, rows = named(self.program.columns, self.columns), named(self.program.rows, self.rows)
        if self.epigraphs is not None:
            columns += [f"convex_term{at}" for at in range(len(self.epigraphs.copies.source))]
        if (conditions := self.conditions) is not None:
            for names, blocks in ((columns, conditions.column_names), (rows, conditions.row_names)):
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
    sharing, probabilities = NonAnticipativity(program, outcomes), outcomes.probabilities
    columns, curved = sharing.of_columns(), None
    if program.curvature is not None:
        curved = epigraphs(program, program.curvature, outcomes.values, sharing, columns)
    patterns = [program.pattern, program.row_parameters]
    if len(program.averaged):
        patterns = [rows_times(program.sure_rows.astype(float), pattern).copy() for pattern in patterns]
        for pattern in patterns:
            pattern.eliminate_zeros()
    rows = sharing.of_rows(*patterns)
    matrix, shift = _rows(program, outcomes, columns, curved, rows)

    cost = columns.total(probabilities[:, None] * program.costs_at(outcomes.values))
    extra = np.empty(0) if curved is None else curved.copies.total(probabilities[:, None] * curved.in_cost)
    problem = Problem(
        cost=np.append(cost, extra),
        lower=np.append(program.lower[columns.source], np.zeros(len(extra))),
        upper=np.append(program.upper[columns.source], np.full(len(extra), np.inf)),
        integer=np.append(program.integer[columns.source], np.zeros(len(extra), dtype=bool)),
        matrix=matrix,
        row_lower=program.row_lower[rows.source] - shift,
        row_upper=program.row_upper[rows.source] - shift,
        constant=float(probabilities @ program.constants_at(outcomes.values)),
        cones=() if curved is None else (curved.cone,),
    )
    form = ExtensiveForm(program, outcomes, problem, columns, rows, None, curved)
    if program.followers is not None:
        form = _with_followers(form, program.followers)
    if risk is EXPECTATION:
        return form
    if not risk._has_envelope:
        raise InputError("A risk measure of your own is solved by cutting planes, and is no single problem. Use CVaR.")
    envelope = risk._envelope(probabilities)
    return replace(form, problem=_with_envelope(form, envelope), envelope=envelope)


def size_at_most(program: Program, scenarios: int) -> tuple[int, int, int]:
    """Columns, rows and coefficients of the extensive form, if no two scenarios share more than today's."""
    repeated = program.recourse_rows
    entries = int(np.diff(program.pattern.indptr)[repeated].sum())
    return (
        program.columns.size + (scenarios - 1) * int(program.recourse.sum()),
        program.rows.size + (scenarios - 1) * int(repeated.sum()),
        program.pattern.nnz + (scenarios - 1) * entries,
    )


def _varies(program: Program) -> np.ndarray:
    return np.asarray(program.recourse | (np.diff(program.cost_slopes.indptr) > 0))


def _rows(
    program: Program, outcomes: Outcomes, columns: Copies, curved: Epigraphs | None, rows: Copies
) -> tuple[Sparse, Floats]:
    """The matrix, and what the parameters add to each row."""
    shifts, products = np.asarray(program.row_slopes @ outcomes.values.T), program.products

    def of(source: Ints, scenario: Ints) -> Sparse:
        matrix = copied(program.matrix, source, scenario, columns)
        if len(products.rows):
            places = marks(products.rows, products.columns, program.matrix.shape)
            matrix = matrix + copied(places, source, scenario, columns, products.at(outcomes.values))
        return matrix if curved is None else stacked([[matrix, copied(curved.rows, source, scenario, curved.copies)]])

    if not len(program.averaged):
        return of(rows.source, rows.scenario), shifts[rows.source, rows.scenario]
    source, scenario, mix = _mixture(program, outcomes, rows)
    return mix @ of(source, scenario), mix @ shifts[source, scenario]


def _mixture(program: Program, outcomes: Outcomes, rows: Copies) -> tuple[Ints, Ints, Sparse]:
    """Rows of the program, each with a scenario, and the weights with which they make up the copies."""
    sure, means = np.flatnonzero(program.sure_rows[rows.source]), np.flatnonzero(~program.sure_rows[rows.source])
    target = np.append(sure, np.repeat(means, len(outcomes)))
    scenario = np.append(rows.scenario[sure], np.tile(np.arange(len(outcomes)), len(means)))
    weights = np.append(np.ones(len(sure)), np.tile(outcomes.probabilities, len(means)))
    mix = sparse(weights, target, np.arange(len(target)), (len(rows.source), len(target)))
    return rows.source[target], scenario, mix


def _with_followers(form: ExtensiveForm, followers: Followers) -> ExtensiveForm:
    program, outcomes, count = form.program, form.outcomes, len(form.outcomes)
    (rows, row_copies), (columns, column_copies) = (
        form.rows.among(followers.rows),
        form.columns.among(followers.columns),
    )
    prices, own, scenario = followers.prices[row_copies.source], column_copies.source, column_copies.scenario
    lower = Lower(
        columns=columns,
        rows=rows,
        prices=np.where(prices < 0, -1, form.columns.used[row_copies.scenario, prices]),
        cost=followers.cost[own] + np.asarray(followers.cost_slopes @ outcomes.values.T)[own, scenario],
        cost_matrix=widened(copied(followers.cost_matrix, own, scenario, form.columns), form.width),
    )
    conditions = with_conditions(form.problem, lower)

    def payments(source: Ints, scenario: Ints) -> Sparse:
        by_rows = copied(followers.row_weights, source, scenario, row_copies) @ conditions.row_values
        return by_rows - copied(followers.column_weights, source, scenario, column_copies) @ conditions.column_values

    source, scenario, mix = _mixture(program, outcomes, form.rows)
    problem, paid = conditions.problem, payments(np.full(count, program.rows.size), np.arange(count))
    added = mix @ payments(source, scenario)
    added = stacked([[added], [sp.csr_array((len(problem.row_lower) - len(form.rows.source), len(problem.cost)))]])
    problem = replace(problem, cost=problem.cost + outcomes.probabilities @ paid, matrix=problem.matrix + added)
    return replace(form, problem=problem, conditions=conditions, paid=paid)


def _with_envelope(form: ExtensiveForm, envelope: Envelope) -> Problem:
    """Append the risk measure's columns and rows, and give it its share of the objective.

    Today's certain costs are the same in every scenario, so they stay out of these rows.
    """
    problem, program, count = form.problem, form.program, len(form.outcomes)
    own, weight = envelope.problem, envelope.weight
    spent, certain = form.spent(), np.zeros(form.width)
    certain[: len(form.columns.source)] = np.where(_varies(program), 0, program.cost)[form.columns.source]
    constants = program.constants_at(form.outcomes.values) - program.constant

    def placed(cone: Cone, before: int, after: int) -> Cone:
        height = cone.matrix.shape[0]
        blocks = [sp.csr_array((height, before)), cone.matrix, sp.csr_array((height, after))]
        return replace(cone, matrix=stacked([blocks]))

    cones = [placed(cone, 0, len(own.cost)) for cone in problem.cones]
    return replace(
        problem,
        cost=np.append(certain + (1 - weight) * (form.outcomes.probabilities @ spent), own.cost),
        lower=np.append(problem.lower, own.lower),
        upper=np.append(problem.upper, own.upper),
        integer=np.append(problem.integer, own.integer),
        matrix=stacked([[problem.matrix, None], [-spent, envelope.cover], [None, own.matrix]]),
        row_lower=np.concatenate([problem.row_lower, constants, own.row_lower]),
        row_upper=np.concatenate([problem.row_upper, np.full(count, np.inf), own.row_upper]),
        constant=(1 - weight) * problem.constant + weight * program.constant + own.constant,
        cones=(*cones, *(placed(cone, form.width, 0) for cone in own.cones)),
    )
