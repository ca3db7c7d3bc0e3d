"""The lower levels of a bilevel model: checking each follower's linear program, and linearising its payments.

A payment is a follower's price times one of its variables. At the follower's optimum each row i and each variable j
satisfy an identity (complementary slackness):

    price_i (A_i y) = price_i b_i,      y_j (A_j' price) = c_j y_j - (its bounds times their multipliers).

The right sides are linear unless the leader's decisions enter b_i or c_j. With weights u_i and v_j, the left sides add
up to the sum of A_ij (u_i - v_j) price_i y_j. So payments are linear if such weights exist that are zero wherever the
leader enters. They are potentials on the graph of A, which a spanning tree gives. Ruiz and Conejo (2009) derive the
case of a producer's revenue.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spsolve_triangular

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, count_matrix, entry_rows, selection_matrix, sparse, stacked
from hedgewatt.errors import InputError
from hedgewatt.model.terms import TermList
from hedgewatt.program.program import Followers, Payments, Program
from hedgewatt.program.transforms import add_bounds_as_rows

_BATCH_NUMBERS = 2_000_000
"""The most numbers in one dense array of potentials."""

_ROUNDOFF = 1e-11
"""Potentials and mismatches below this share of the largest difference count as zero."""


@dataclass(frozen=True, eq=False)
class DeclaredLowerLevel:
    """One follower's linear program, by positions in the whole program.

    `prices[k]` is the column that stands for the dual of `rows[k]`, or -1. The cost of a column is
    cost + cost_slopes p + cost_matrix x, and these three have a row for every column of the program.
    """

    name: str
    columns: Ints
    rows: Ints
    prices: Ints
    cost: Floats
    cost_slopes: Sparse
    cost_matrix: Sparse


def is_payment(terms: TermList, levels: list[DeclaredLowerLevel]) -> Bools:
    """For each product of two columns, whether one factor is a follower's price."""
    prices = np.concatenate([np.empty(0, dtype=np.int64), *(level.prices for level in levels)])
    return np.isin(terms.first, prices) | np.isin(terms.second, prices)


def with_followers(program: Program, levels: list[DeclaredLowerLevel], products: TermList) -> Program:
    """Check the lower levels and add them to the program. `products` are the payments, price times quantity."""
    for level in levels:
        _check_linear_program(program, level, levels)
        _check_information(program, level)
    rows = np.concatenate([level.rows for level in levels])
    prices = np.concatenate([level.prices for level in levels])
    priced_first = np.isin(products.first, prices)
    price, quantity = np.where(priced_first, [products.first, products.second], [products.second, products.first])
    if len(inside := products.rows[np.isin(products.rows, rows)]):
        raise InputError(f"{program.row_name(inside[0])} is a follower's constraint, and holds a price. Leave it out.")
    program, limits = _with_price_bounds(program, prices[prices >= 0])
    followers = Followers(
        columns=np.concatenate([level.columns for level in levels]),
        rows=rows,
        prices=prices,
        cost=np.concatenate([level.cost[level.columns] for level in levels]),
        cost_slopes=stacked([[level.cost_slopes[level.columns]] for level in levels]),
        cost_matrix=stacked([[level.cost_matrix[level.columns]] for level in levels]),
        limits=limits,
        payments=Payments(products.rows, price, quantity, products.coefficients),
        row_weights=sp.csr_array((0, 0)),
        column_weights=sp.csr_array((0, 0)),
    )
    row_weights, column_weights = _payment_weights(program, followers)
    return replace(program, followers=replace(followers, row_weights=row_weights, column_weights=column_weights))


def _check_linear_program(program: Program, level: DeclaredLowerLevel, levels: list[DeclaredLowerLevel]) -> None:
    """Refuse a lower level that is not a continuous linear program in its own variables, given the leader's."""
    row, column = program.rows.name_of, program.columns.name_of
    own, barred = np.zeros((2, program.columns.size), dtype=bool)
    own[level.columns] = True
    for other in levels:
        barred[other.prices[other.prices >= 0]] = True
        barred[other.columns] |= other is not level
    nonlinear = level.rows[:0] if program.curvature is None else program.curvature.rows
    free = np.isinf(program.row_lower) & np.isinf(program.row_upper)
    prices = level.prices[level.prices >= 0]
    chosen = np.append(level.columns, prices)
    uncertain = own[program.products.columns] & np.isin(program.products.rows, level.rows)
    every_price = np.concatenate([other.prices for other in levels])
    times_priced = np.bincount(every_price[every_price >= 0], minlength=len(own))
    checks = [
        (column, chosen[program.integer[chosen]], "is an integer. A follower's program must be continuous"),
        (column, level.columns[barred[level.columns]], "is also a price or another follower's. Give it one role"),
        (row, np.intersect1d(level.rows, nonlinear), "is not linear. Write it with linear constraints"),
        (row, level.rows[free[level.rows]], "is free. Mask it"),
        (row, np.intersect1d(level.rows, program.averaged), "holds only on average. Make it the leader's constraint"),
        (row, level.rows[~program.rows_containing(own)[level.rows]], "holds none of its variables. Mask it"),
        (row, level.rows[program.rows_containing(barred)[level.rows]], "holds a price or another follower's variable"),
        (row, program.products.rows[uncertain], "has an uncertain coefficient on one of its variables. Fix that"),
        (column, np.flatnonzero(abs(level.cost_matrix) @ (own | barred)), "has a cost that is not linear to it"),
        (column, prices[times_priced[prices] > 1], "is the price of two constraints. Give each its own"),
    ]
    for name_of, offenders, fault in checks:
        if len(offenders):
            raise InputError(f"The follower {level.name}: {name_of(offenders[0])} {fault}.")


def _check_information(program: Program, level: DeclaredLowerLevel) -> None:
    """Require that the variables of a constraint and its price observe the same, and all that enters it."""
    name_of = program.columns.name_of
    sets, observes = program.information, program.observes
    entries = program.matrix[level.rows][:, level.columns].tocoo()
    representative = np.empty(len(level.rows), dtype=np.int64)  # any one of the follower's columns in each row
    representative[entries.row] = level.columns[entries.col]
    priced = level.prices >= 0
    first = np.append(representative[entries.row], representative[priced])
    second = np.append(level.columns[entries.col], level.prices[priced])
    if len(apart := np.flatnonzero(observes[first] != observes[second])):
        raise InputError(
            f"The follower {level.name} sets {name_of(first[apart[0]])} and {name_of(second[apart[0]])} together, "
            "but they observe different things. Give them the same observes."
        )
    # What each of its rows, and then each of its costs, depends on: through other columns, and directly.
    through = stacked([[program.pattern[level.rows]], [abs(level.cost_matrix[level.columns])]])
    direct = stacked([[program.row_parameters[level.rows]], [abs(level.cost_slopes[level.columns])]])
    needs = sets.unions(through @ selection_matrix(observes, len(sets)), direct)
    dependents = np.append(representative, level.columns)
    if len(unmet := np.flatnonzero(~needs.is_subset(sets[observes[dependents]]))):
        column = dependents[unmet[0]]
        unobserved = np.argmax(needs.mask(unmet[0]) & ~sets.mask(observes[column]))
        raise InputError(
            f"The follower {level.name} needs {program.parameters.name_of(unobserved)} to choose "
            f"{name_of(column)}, which does not observe it. Add it to observes."
        )


def _with_price_bounds(program: Program, prices: Ints) -> tuple[Program, Ints]:
    """Repeat the bounds of the prices as rows, and return those rows too.

    Such bounds restrict the leader, and another outcome can break them. As rows, they are checked in evaluation.
    """
    bounded = np.isin(np.arange(program.columns.size), prices) & np.isfinite([program.lower, program.upper]).any(axis=0)
    return add_bounds_as_rows(program, bounded, "bounds of "), program.rows.size + np.arange(bounded.sum())


def _payment_weights(program: Program, followers: Followers) -> tuple[Sparse, Sparse]:
    """The weights u (by follower's row) and v (by follower's column), for each row of the program and then the cost."""
    # The graph of A has a node for each row and then each column, and an edge for each nonzero.
    payments = followers.payments
    height = len(followers.rows)
    matrix = program.matrix[followers.rows][:, followers.columns]
    tails, heads = entry_rows(matrix), height + matrix.indices.astype(np.int64)
    others = ~np.isin(np.arange(program.columns.size), followers.columns)
    pinned = np.append(program.rows_containing(others)[followers.rows], np.diff(followers.cost_matrix.indptr) > 0)
    count = len(pinned)
    edge_numbers = sparse(np.arange(1.0, len(tails) + 1), tails, heads, (count, count))

    # Each payment fixes the difference u_i - v_j along one edge, in the row that holds the payment.
    node = np.full(program.columns.size, -1)
    node[followers.columns] = height + np.arange(len(followers.columns))
    node[followers.prices[followers.prices >= 0]] = np.flatnonzero(followers.prices >= 0)
    ends = node[payments.prices], node[payments.quantities]
    edge = np.where(ends[1] >= height, edge_numbers[ends].astype(int) - 1, -1) if len(payments.rows) else payments.rows
    if (edge < 0).any():
        raise _not_linear(program, payments, int(np.argmin(edge)))
    targets, target = np.unique(payments.rows, return_inverse=True)
    required = sparse(payments.values / matrix.data[edge], edge, target, (len(tails), len(targets)))

    # The edges of a spanning forest determine the potentials, and all the other edges must agree with them.
    tree, steps, order = _spanning_forest(edge_numbers, pinned)
    batch = max(_BATCH_NUMBERS // max(len(tails), count), 1)
    solved = [sp.csr_array((count, 0))]
    for start in range(0, len(targets), batch):
        differences = required[:, start : start + batch].toarray()
        potentials = np.empty((count, differences.shape[1]))
        potentials[order] = spsolve_triangular(tree, steps @ differences, unit_diagonal=True).reshape(count, -1)
        noise = _ROUNDOFF * np.abs(differences).max(axis=0)
        inconsistent = (np.abs(potentials[tails] - potentials[heads] - differences) > noise).any(axis=0)
        if inconsistent.any():
            raise _not_linear(program, payments, int(np.argmax(target == start + np.argmax(inconsistent))))
        solved.append(sp.csr_array(np.where(np.abs(potentials) > noise, potentials, 0)))
    size = program.rows.size + 1
    to_rows = selection_matrix(targets % size, size).T.tocsr()
    weights = sp.csr_array(to_rows @ stacked([solved]).T)
    return weights[:, :height], weights[:, height:]


def _spanning_forest(edge_numbers: Sparse, pinned: Bools) -> tuple[Sparse, Sparse, Ints]:
    """A spanning forest as a triangular system: tree @ potentials[order] = steps @ (u - v by edge).

    Returns tree, steps and order. The roots, whose potential is zero, are the pinned nodes, or any one node where a
    component has none. `edge_numbers` counts the edges from 1.
    """
    count = len(pinned)
    signed = sp.csr_array(edge_numbers - edge_numbers.T)
    _, component = connected_components(edge_numbers, directed=False)
    _, firsts = np.unique(component, return_index=True)
    roots = np.append(np.flatnonzero(pinned), firsts[np.bincount(component, pinned) == 0])
    # One search from an extra node that is joined to every root reaches all the components.
    to_roots = count_matrix(np.zeros_like(roots), roots, (1, count))
    graph = stacked([[abs(signed), sp.csr_array((count, 1))], [to_roots, None]])
    reached, parents = breadth_first_order(graph, count)
    order = reached[1:].astype(np.int64)
    place = np.argsort(order)
    children = order[parents[order] != count]
    links = count_matrix(place[children], place[parents[children]], (count, count))
    edge = np.asarray(signed[children, parents[children]]) if len(children) else np.empty(0)
    steps = sparse(np.sign(edge), place[children], np.abs(edge).astype(int) - 1, (count, edge_numbers.nnz))
    return sp.csr_array(sp.eye_array(count) - links), steps, order


def _not_linear(program: Program, payments: Payments, at: int) -> InputError:
    """The error for payment number `at`, which no weights make linear."""
    where = program.row_name(payments.rows[at])
    price, quantity = (program.columns.name_of(columns[at]) for columns in (payments.prices, payments.quantities))
    return InputError(
        f"{where} holds {price} times {quantity}, and the follower's optimality does not make that linear. "
        "Write what is paid at the follower's prices to all of its variables that the leader sets a cost or a limit "
        "for, each at the price of its own constraint and all with one weight."
    )
