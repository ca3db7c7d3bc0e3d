"""The extensive form: one problem that holds every scenario.

Two scenarios share a copy of a column exactly when all that it observes is equal in both. They share a
copy of a row when they share its columns and agree on its parameters. Two stages, trees and fans all
follow from that one rule. Mean-CVaR adds the rows of Rockafellar and Uryasev (2000).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Hashes, Ints, Sparse, hash_entries, row_entries, scramble, sparse
from hedgewatt.labels import Layout, keys
from hedgewatt.methods.risk import CVaR, value_at_risk
from hedgewatt.model.program import Program
from hedgewatt.plans.plan import Decisions
from hedgewatt.solvers.protocol import Problem
from hedgewatt.uncertainty.knowledge import Outcomes


@dataclass(frozen=True, eq=False)
class Copies:
    """Copy k is of `source[k]`, first needed in `scenario[k]`. Scenario s uses copy `used[s, j]` of j."""

    source: Ints
    scenario: Ints
    used: Ints

    @classmethod
    def of(cls, kinds: Ints, signatures: Hashes) -> "Copies":
        """Item j is shared by the scenarios that agree in row `kinds[j]` of `signatures`."""
        leaders = _first_equal(signatures).T[:, kinds]
        leads = leaders == np.arange(len(leaders))[:, None]
        scenario, source = np.nonzero(leads)
        numbers = np.cumsum(leads).reshape(leads.shape) - 1
        return cls(source, scenario, np.take_along_axis(numbers, leaders, axis=0))

    def total(self, values: Floats) -> Floats:
        """For each copy, the sum of `values` over the scenarios that use it."""
        weights = np.broadcast_to(values, self.used.shape).ravel()
        return np.asarray(np.bincount(self.used.ravel(), weights, len(self.source)), dtype=float)


@dataclass(frozen=True, eq=False)
class Extensive:
    """The problem's first columns and rows are the copies; any others belong to the risk measure."""

    program: Program
    outcomes: Outcomes
    problem: Problem
    columns: Copies
    rows: Copies
    risk: CVaR | None = None

    def values_of(self, decisions: Decisions) -> Floats:
        """The problem's columns for a plan of these scenarios."""
        values, used, later = np.zeros(len(self.problem.cost)), self.columns.used, self.program.later
        values[used[:, ~later]], values[used[:, later]] = decisions.now, decisions.later
        if self.risk is not None:
            costs = (self.problem.row_lower - self.problem.matrix @ values)[len(self.rows.source) :]
            threshold = value_at_risk(self.risk, costs, self.outcomes.probabilities)
            values[len(self.columns.source) :] = np.append(threshold, np.maximum(costs - threshold, 0))
        return values

    def names(self) -> tuple[list[str], list[str]]:
        """What has several copies is named after the first scenario to use each: `output[unit=G1]@dry`."""
        labels = keys(self.outcomes.labels).tolist()

        def named(layout: Layout, copies: Copies) -> list[str]:
            names, several = [layout.name_of(at) for at in range(layout.size)], np.bincount(copies.source) > 1
            pairs = zip(copies.source.tolist(), copies.scenario.tolist(), strict=True)
            return [f"{names[at]}@{labels[scenario]}" if several[at] else names[at] for at, scenario in pairs]

        columns, rows = named(self.program.columns, self.columns), named(self.program.rows, self.rows)
        if self.risk is not None:
            columns += ["value_at_risk", *(f"excess@{label}" for label in labels)]
            rows += [f"tail@{label}" for label in labels]
        return columns, rows


def extensive_form(program: Program, outcomes: Outcomes, risk: CVaR | None = None) -> Extensive:
    entry_hashes = np.ascontiguousarray(hash_entries(outcomes.values).T)
    set_hashes = _summed(program.information, entry_hashes)
    columns = Copies.of(program.observes, set_hashes)
    rows = Copies.of(*_row_signatures(program, set_hashes, entry_hashes))

    shift = np.asarray(program.row_slopes @ outcomes.values.T)[rows.source, rows.scenario]
    costs = program.costs_at(outcomes.values)
    problem = Problem(
        cost=columns.total(outcomes.probabilities[:, None] * costs),
        lower=program.lower[columns.source],
        upper=program.upper[columns.source],
        integer=program.integer[columns.source],
        matrix=_matrix(program, outcomes, columns, rows),
        row_lower=program.row_lower[rows.source] - shift,
        row_upper=program.row_upper[rows.source] - shift,
        constant=float(outcomes.probabilities @ program.constants_at(outcomes.values)),
    )
    form = Extensive(program, outcomes, problem, columns, rows)
    return form if risk is None or risk.weight == 0 else replace(form, problem=_with_cvar(form, costs, risk), risk=risk)


def sees_ahead(program: Program, outcomes: Outcomes) -> bool:
    """Whether decisions can tell the whole outcome from the part of it that they observe.

    Paths drawn one by one always allow that. Listed scenarios do when most of them stand alone on such
    a part, as in a fan, where a few may still tie by rounding. In a tree they share it.
    """
    _, distinct = np.unique(hash_entries(outcomes.values).sum(axis=1), return_index=True)
    values, information = outcomes.values[distinct], program.information[np.unique(program.observes[program.later])]
    varies = (values != values[0]).any(axis=0)
    seen = information @ varies.astype(float)
    partial = information[np.flatnonzero((seen > 0) & (seen < varies.sum()))]
    nodes = _first_equal(_summed(partial, hash_entries(values).T))
    return any(outcomes.drawn or (np.bincount(row) == 1).sum() > len(row) / 2 for row in nodes)


def size_at_most(program: Program, scenarios: int) -> tuple[int, int, int]:
    """Columns, rows and coefficients of the extensive form, if no two scenarios share more than today's."""
    repeated = program.uncertain_rows | program.rows_holding(program.later)
    entries = int(np.diff(program.pattern.indptr)[repeated].sum())
    return (
        program.columns.size + (scenarios - 1) * int(program.later.sum()),
        program.rows.size + (scenarios - 1) * int(repeated.sum()),
        program.pattern.nnz + (scenarios - 1) * entries,
    )


def _summed(pattern: Sparse, hashes: Hashes) -> Hashes:
    """For each row of the pattern, the sum of the rows of `hashes` at its entries, wrapping around."""
    ones = sp.csr_array((np.ones(pattern.nnz, dtype=np.uint64), pattern.indices, pattern.indptr), shape=pattern.shape)
    return np.asarray(ones @ hashes)


def _first_equal(signatures: Hashes) -> Ints:
    """For each entry, the first position in its row that has the same value."""
    order = np.argsort(signatures, axis=1, kind="stable")
    ranked = np.take_along_axis(signatures, order, axis=1)
    begins = np.ones(ranked.shape, dtype=bool)
    begins[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    run_starts = np.maximum.accumulate(begins * np.arange(ranked.shape[1]), axis=1)
    first = np.empty_like(order)
    np.put_along_axis(first, order, np.take_along_axis(order, run_starts, axis=1), axis=1)
    return first


def _row_signatures(program: Program, set_hashes: Hashes, entry_hashes: Hashes) -> tuple[Ints, Hashes]:
    """Rows that hold the same information sets and parameters are of one kind, and are hashed once."""
    count, sets = program.columns.size, len(set_hashes)
    set_of_column = sparse(np.ones(count), np.arange(count), program.observes, (count, sets))
    held = sp.hstack([program.pattern @ set_of_column, program.row_parameters], format="csr")
    tags = scramble(np.arange(held.shape[1], dtype=np.uint64))
    _, examples, kinds = np.unique(_summed(held, tags), return_index=True, return_inverse=True)
    return kinds, _summed(held[examples], np.vstack([scramble(set_hashes ^ tags[:sets, None]), entry_hashes]))


def _matrix(program: Program, outcomes: Outcomes, columns: Copies, rows: Copies) -> Sparse:
    shape = (len(rows.source), len(columns.source))

    def copied(source: Sparse, values: Floats | None = None) -> Sparse:
        entries, starts = row_entries(source, rows.source)
        scenario = np.repeat(rows.scenario, np.diff(starts))
        data = source.data[entries] if values is None else values[scenario, entries]
        return sp.csr_array((data, columns.used[scenario, source.indices[entries]], starts), shape=shape)

    products = program.products
    if not len(products.rows):
        return copied(program.matrix)
    places = sparse(np.ones(len(products.rows)), products.rows, products.columns, program.matrix.shape)
    return copied(program.matrix) + copied(places, products.at(outcomes.values))


def _with_cvar(form: Extensive, costs: Floats, risk: CVaR) -> Problem:
    """Add the value at risk v, and for each scenario its excess e >= cost - v.

    Today's certain costs are the same in every scenario, so they stay out of these rows.
    """
    problem, program, probabilities = form.problem, form.program, form.outcomes.probabilities
    count = len(probabilities)
    varies = program.later | (np.diff(program.cost_slopes.indptr) > 0)
    scenario, column = np.nonzero(costs * varies)
    spent = sparse(costs[scenario, column], scenario, form.columns.used[scenario, column], (count, len(problem.cost)))
    covered = sp.hstack([sp.csr_array(np.ones((count, 1))), sp.eye_array(count)], format="csr")
    mean_part = np.where(varies[form.columns.source], 1 - risk.weight, 1) * problem.cost
    return Problem(
        cost=np.concatenate([mean_part, [risk.weight], risk.weight * probabilities / risk.tail]),
        lower=np.concatenate([problem.lower, [-np.inf], np.zeros(count)]),
        upper=np.append(problem.upper, np.full(count + 1, np.inf)),
        integer=np.append(problem.integer, np.zeros(count + 1, dtype=bool)),
        matrix=sp.block_array([[problem.matrix, None], [-spent, covered]], format="csr"),
        row_lower=np.append(problem.row_lower, program.constants_at(form.outcomes.values) - program.constant),
        row_upper=np.append(problem.row_upper, np.full(count, np.inf)),
        constant=(1 - risk.weight) * problem.constant + risk.weight * program.constant,
    )
