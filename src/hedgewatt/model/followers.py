"""A follower's linear program inside a model: which columns and rows are its own, and what it pays.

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

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, marks, picking, sparse, stacked, summing
from hedgewatt.errors import InputError
from hedgewatt.model.terms import Terms
from hedgewatt.program.program import Followers, Payments, Program
from hedgewatt.program.transforms import add_bounds_as_rows


@dataclass(frozen=True, eq=False)
class Declared:
    """One follower, by position. Its costs have a row for every column of the program."""

    name: str
    columns: Ints
    rows: Ints
    prices: Ints
    cost: Floats
    cost_slopes: Sparse
    cost_matrix: Sparse


def is_payment(terms: Terms, declared: list[Declared]) -> Bools:
    """Of products of two columns: those that hold a price."""
    prices = np.concatenate([np.empty(0, dtype=np.int64), *(one.prices for one in declared)])
    return np.isin(terms.first, prices) | np.isin(terms.second, prices)


def with_followers(program: Program, declared: list[Declared], products: Terms) -> Program:
    for one in declared:
        _check_own(program, one, declared)
        _check_timing(program, one)
    columns, rows, prices = (
        np.concatenate([getattr(one, field) for one in declared]) for field in ("columns", "rows", "prices")
    )
    priced_first = np.isin(products.first, prices)
    price, quantity = np.where(priced_first, [products.first, products.second], [products.second, products.first])
    if len(inside := products.rows[np.isin(products.rows, rows)]):
        raise InputError(f"{program.rows.name_of(inside[0])} is a follower's row, and holds a price. Leave it out.")
    program, limits = _with_price_bounds(program, prices[prices >= 0])
    none = sp.csr_array((0, 0))
    followers = Followers(
        columns=columns,
        rows=rows,
        prices=prices,
        cost=np.concatenate([one.cost[one.columns] for one in declared]),
        cost_slopes=stacked([[one.cost_slopes[one.columns]] for one in declared]),
        cost_matrix=stacked([[one.cost_matrix[one.columns]] for one in declared]),
        limits=limits,
        payments=Payments(products.rows, price, quantity, products.coefficients),
        row_weights=none,
        column_weights=none,
    )
    row_weights, column_weights = _weights(program, followers)
    return replace(program, followers=replace(followers, row_weights=row_weights, column_weights=column_weights))


def _check_own(program: Program, one: Declared, everyone: list[Declared]) -> None:
    """Its rows and costs may hold its own variables, linearly, and the leader's."""
    rows, columns = program.rows.name_of, program.columns.name_of
    own, barred = np.zeros((2, program.columns.size), dtype=bool)
    own[one.columns] = True
    for other in everyone:
        barred[other.prices[other.prices >= 0]] = True
        barred[other.columns] |= other is not one
    curved = one.rows[:0] if program.curvature is None else program.curvature.rows
    prices = one.prices[one.prices >= 0]
    chosen = np.append(one.columns, prices)
    uncertain = own[program.products.columns] & np.isin(program.products.rows, one.rows)
    unfit = [
        (columns, chosen[program.integer[chosen]], "is an integer. A follower's program must be continuous"),
        (columns, one.columns[barred[one.columns]], "is also a price or another follower's. Give it one role"),
        (rows, np.intersect1d(one.rows, curved), "is not linear. Write it with linear rows"),
        (rows, one.rows[(np.isinf(program.row_lower) & np.isinf(program.row_upper))[one.rows]], "is free. Mask it"),
        (rows, np.intersect1d(one.rows, program.averaged), "holds only on average. Make it a row of the leader"),
        (rows, one.rows[~program.rows_holding(own)[one.rows]], "holds none of its variables. Mask it"),
        (rows, one.rows[program.rows_holding(barred)[one.rows]], "holds a price or another follower's variable"),
        (rows, program.products.rows[uncertain], "has an uncertain coefficient on one of its variables. Fix that"),
        (columns, np.flatnonzero(abs(one.cost_matrix) @ (own | barred)), "has a cost that is not linear to it"),
    ]
    for name_of, found, fault in unfit:
        if len(found):
            raise InputError(f"The follower {one.name}: {name_of(found[0])} {fault}.")
    every = np.concatenate([other.prices for other in everyone])
    if len(twice := prices[np.bincount(every[every >= 0], minlength=len(own))[prices] > 1]):
        raise InputError(f"The follower {one.name}: {columns(twice[0])} is the price of two rows. Give each its own.")


def _check_timing(program: Program, one: Declared) -> None:
    """Variables that share a row are chosen together, with its price, and knowing all that enters it."""
    name_of, sees, observes = program.columns.name_of, program.information, program.observes
    entries = program.matrix[one.rows][:, one.columns].tocoo()
    leading = np.empty(len(one.rows), dtype=np.int64)
    leading[entries.row] = one.columns[entries.col]
    priced = one.prices >= 0
    first, second = (
        np.append(leading[entries.row], leading[priced]),
        np.append(one.columns[entries.col], one.prices[priced]),
    )
    if len(apart := np.flatnonzero(observes[first] != observes[second])):
        raise InputError(
            f"The follower {one.name} sets {name_of(first[apart[0]])} and {name_of(second[apart[0]])} together, "
            "but they observe different things. Give them the same observes."
        )
    held = stacked([[program.pattern[one.rows]], [abs(one.cost_matrix[one.columns])]])
    direct = stacked([[program.row_parameters[one.rows]], [abs(one.cost_slopes[one.columns])]])
    chooser = np.append(leading, one.columns)
    needs = sees.unions(held @ picking(observes, len(sees)), direct)
    if len(blind := np.flatnonzero(~needs.is_subset(sees[observes[chooser]]))):
        column = chooser[blind[0]]
        unseen = np.argmax(needs.mask(blind[0]) & ~sees.mask(observes[column]))
        raise InputError(
            f"The follower {one.name} needs {program.parameters.name_of(unseen)} to choose "
            f"{name_of(column)}, which does not observe it. Add it to observes."
        )


def _with_price_bounds(program: Program, prices: Ints) -> tuple[Program, Ints]:
    """Bounds on a price restrict the leader, and another outcome can break them. As rows, evaluation checks them."""
    bounded = np.isin(np.arange(program.columns.size), prices) & np.isfinite([program.lower, program.upper]).any(axis=0)
    return add_bounds_as_rows(program, bounded, "bounds of "), program.rows.size + np.arange(bounded.sum())


def _weights(program: Program, followers: Followers) -> tuple[Sparse, Sparse]:
    """For each row of the program and last for the cost: u by row, and v by column."""
    payments, height = followers.payments, len(followers.rows)
    matrix = program.matrix[followers.rows][:, followers.columns]
    edges = np.column_stack([entry_rows(matrix), height + matrix.indices])
    others = ~np.isin(np.arange(program.columns.size), followers.columns)
    pinned = np.append(program.rows_holding(others)[followers.rows], np.diff(followers.cost_matrix.indptr) > 0)

    node = np.full(program.columns.size, -1)
    node[followers.columns] = height + np.arange(len(followers.columns))
    node[followers.prices[followers.prices >= 0]] = np.flatnonzero(followers.prices >= 0)
    count = len(pinned)
    numbers = sparse(np.arange(1.0, len(edges) + 1), edges[:, 0], edges[:, 1], (count, count))
    ends = node[payments.prices], node[payments.quantities]
    edge = np.where(ends[1] >= height, numbers[ends].astype(int) - 1, -1) if len(payments.rows) else payments.rows
    if (edge < 0).any():
        raise _not_linear(program, payments, int(np.argmin(edge)))
    targets, target = np.unique(payments.rows, return_inverse=True)
    wanted = sparse(payments.values / matrix.data[edge], edge, target, (len(edges), len(targets)))

    tree, steps, order = _spanning(numbers, pinned)
    found = [sp.csr_array((count, 0))]
    for start in range(0, len(targets), width := max(2_000_000 // max(len(edges), count), 1)):
        rises, potentials = (
            wanted[:, start : start + width].toarray(),
            np.empty((count, min(width, len(targets) - start))),
        )
        potentials[order] = spsolve_triangular(tree, steps @ rises, unit_diagonal=True).reshape(count, -1)
        noise = 1e-11 * np.abs(rises).max(axis=0)
        if (wrong := (np.abs(potentials[edges[:, 0]] - potentials[edges[:, 1]] - rises) > noise).any(axis=0)).any():
            raise _not_linear(program, payments, int(np.argmax(target == start + np.argmax(wrong))))
        found.append(sp.csr_array(np.where(np.abs(potentials) > noise, potentials, 0)))
    size = program.rows.size + 1
    weights = summing(targets % size, size)
    weights = sp.csr_array(weights @ stacked([found]).T)
    return weights[:, :height], weights[:, height:]


def _spanning(numbers: Sparse, pinned: Bools) -> tuple[Sparse, Sparse, Ints]:
    """A forest whose roots are the pinned nodes, or any one where a component has none. With its nodes in the order
    returned, first matrix @ potentials = second matrix @ (u - v by edge). `numbers` counts the edges from 1."""
    count, signed = len(pinned), sp.csr_array(numbers - numbers.T)
    _, component = connected_components(numbers, directed=False)
    _, firsts = np.unique(component, return_index=True)
    roots = np.append(np.flatnonzero(pinned), firsts[np.bincount(component, pinned) == 0])
    ground = marks(np.zeros_like(roots), roots, (1, count))
    graph = stacked([[abs(signed), sp.csr_array((count, 1))], [ground, None]])
    reached, parents = breadth_first_order(graph, count)
    order = reached[1:].astype(np.int64)
    place, children = np.argsort(order), order[parents[order] != count]
    links = marks(place[children], place[parents[children]], (count, count))
    edge = np.asarray(signed[children, parents[children]]) if len(children) else np.empty(0)
    steps = sparse(np.sign(edge), place[children], np.abs(edge).astype(int) - 1, (count, numbers.nnz))
    return sp.csr_array(sp.eye_array(count) - links), steps, order


def _not_linear(program: Program, payments: Payments, at: int) -> InputError:
    where = program.row_name(payments.rows[at])
    price, quantity = (program.columns.name_of(columns[at]) for columns in (payments.prices, payments.quantities))
    return InputError(
        f"{where} holds {price} times {quantity}, and the follower's optimality does not make that linear. "
        "Write what is paid at the follower's prices to all of its variables that the leader sets a cost or a limit "
        "for, each at the price of its own row and all with one weight."
    )
