"""Scaling of a program to units that suit the tolerances of the algorithms.

    x = columns * x',    row' = row / rows,    objective' = objective / money

The factors are powers of two, so scaling is exact. The parameters keep the user's units.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from hedgewatt.arrays import Floats, Ints, entry_rows, rescaled, scale_rows
from hedgewatt.program.program import COST, Curvature, Followers, Program, ProgramUnits
from hedgewatt.solvers.magnitudes import NO_COLUMN, Magnitudes, Nonzeros
from hedgewatt.solvers.scaling import money_unit, quantity_units

_SCALED: WeakKeyDictionary[Program, Program | None] = WeakKeyDictionary()
"""The scaled form of each program, or None if it needs none. Methods and each step of an evaluation ask for it."""


def scaled(program: Program, typical: Floats | None = None) -> Program:
    """Return the scaled program, or the program itself if it is well scaled.

    `typical` has the magnitude of each parameter entry. By default that comes from the distribution.
    """
    if program not in _SCALED:
        units = units_of(program, typical)
        _SCALED[program] = replace(_in_units(program, units), scaled_by=units) if units.changes_anything else None
    return _SCALED[program] or program


def unscaled(program: Program) -> Program:
    """Return the program in the user's units, with no rounding error."""
    if program.scaled_by is None:
        return program
    units = program.units
    inverse = ProgramUnits(1 / units.columns, 1 / units.rows, 1 / units.money, 1 / units.follower_money)
    return replace(_in_units(program, inverse), scaled_by=None)


def units_of(program: Program, typical: Floats | None = None) -> ProgramUnits:
    """Choose the scaling factors of the columns, the rows and the objective."""
    typical = program.knowledge.magnitudes if typical is None else typical
    nonlinear = _nonlinear_terms(program)
    quantities, sizes = quantity_units(_magnitudes(program, nonlinear, typical))
    columns, rows = quantities.columns, quantities.rows[:-1]
    follower_money = float(quantities.rows[-1]) if program.followers else 1.0

    # A square is scaled through its root, which must be a power of two as well.
    curvature = program.curvature
    squared = np.empty(0, dtype=np.int64) if curvature is None else curvature.rows[~curvature.norm]
    rows[squared[squared != COST]] = _power_of_four(rows[squared[squared != COST]])

    if followers := program.followers:  # a price is a dual, so its unit follows from the others
        priced = followers.prices >= 0
        columns[followers.prices[priced]] = follower_money / rows[followers.rows[priced]]

    cost = _cost_terms(program, nonlinear, typical)
    term_sizes = 2 ** cost.sizes(np.log2(sizes))
    money = money_unit(term_sizes * (columns / sizes)[cost.left], term_sizes)
    if COST in squared:
        money = float(_power_of_four(np.array(money)))
    return ProgramUnits(columns, rows, money, follower_money)


def _power_of_four(units: Floats) -> Floats:
    return np.asarray(4 ** np.floor(np.log2(units) / 2))


def _magnitudes(program: Program, nonlinear: Nonzeros, typical: Floats) -> Magnitudes:
    """Collect the magnitudes of the constraints, with one more row for the lower level's objective."""
    parts = [
        Nonzeros.linear(program.matrix),
        _linear(program.products.rows, program.products.columns, np.asarray(abs(program.products.slopes) @ typical)),
        nonlinear.only(nonlinear.rows != COST),
    ]
    shifts = np.append(np.asarray(abs(program.row_slopes) @ typical), 0)
    if (curvature := program.curvature) is not None:
        constants = np.abs(curvature.offset) + abs(curvature.slopes) @ typical
        rows = curvature.rows[curvature.owners]
        powers = 2 - curvature.norm[curvature.owners]
        np.maximum.at(shifts, rows[rows != COST], (constants**powers)[rows != COST])
    if program.followers is not None:
        parts += _follower_terms(program, program.followers, typical, program.rows.size)
    lower, upper = np.append(program.row_lower, 0), np.append(program.row_upper, 0)
    terms = Nonzeros.concatenated(*parts)
    return Magnitudes(terms, lower, upper, shifts, *_soft_bounds(program, typical), program.integer)


def _soft_bounds(program: Program, typical: Floats) -> tuple[Floats, Floats]:
    """Return the bounds, with each infinite one replaced by where a square in the objective outgrows any gain."""
    if (curvature := program.curvature) is None:
        return program.lower, program.upper
    squared = ((curvature.rows == COST) & ~curvature.norm)[curvature.owners]
    squares = abs(scale_rows(1.0 * squared, curvature.matrix))
    constants = np.abs(curvature.offset) + abs(curvature.slopes) @ typical
    gains = (np.abs(program.cost) + abs(program.cost_slopes) @ typical) / 2 + constants @ squares
    quadratic: Floats = np.asarray(squares.multiply(squares).sum(axis=0))
    limit = np.divide(gains, quadratic, out=np.full(len(gains), np.inf), where=(gains > 0) & (quadratic > 0))
    lower = np.where(np.isinf(program.lower), np.minimum(-limit, program.upper), program.lower)
    return lower, np.where(np.isinf(program.upper), np.maximum(limit, program.lower), program.upper)


def _cost_terms(program: Program, nonlinear: Nonzeros, typical: Floats) -> Nonzeros:
    """Return the terms of the objective, without the linear costs of fixed columns."""
    costs = np.abs(program.cost) + abs(program.cost_slopes) @ typical
    linear = _linear(np.full(len(costs), COST), np.arange(len(costs)), costs * (program.lower < program.upper))
    return Nonzeros.concatenated(linear, nonlinear.only(nonlinear.rows == COST))


def _nonlinear_terms(program: Program) -> Nonzeros:
    """Return the terms of the norms, squares and payments, in the rows and in the objective."""
    parts = [_linear(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))]
    if (curvature := program.curvature) is not None:
        owners = curvature.owners[entry_rows(curvature.matrix)]
        norm = curvature.norm[owners]
        columns = curvature.matrix.indices.astype(np.int64)
        values = np.where(norm, curvature.matrix.data, curvature.matrix.data**2)
        parts.append(Nonzeros(curvature.rows[owners], columns, np.where(norm, NO_COLUMN, columns), values))
    if program.followers is not None:
        payments = program.followers.payments
        parts.append(Nonzeros(payments.rows, payments.prices, payments.quantities, payments.values))
    return Nonzeros.concatenated(*parts)


def _follower_terms(program: Program, followers: Followers, typical: Floats, row: int) -> list[Nonzeros]:
    """Return the terms of the lower level's objective: its costs, the leader's bids, and the payments at its prices."""
    own = followers.columns
    bids = followers.cost_matrix
    priced = followers.prices >= 0
    paid = program.matrix[followers.rows[priced]][:, own]
    return [
        _linear(np.full(len(own), row), own, np.abs(followers.cost) + abs(followers.cost_slopes) @ typical),
        Nonzeros(np.full(bids.nnz, row), bids.indices.astype(np.int64), own[entry_rows(bids)], bids.data),
        Nonzeros(np.full(paid.nnz, row), followers.prices[priced][entry_rows(paid)], own[paid.indices], paid.data),
    ]


def _linear(rows: Ints, columns: Ints, values: Floats) -> Nonzeros:
    return Nonzeros(rows, columns, np.full(len(rows), NO_COLUMN), values)


def _in_units(program: Program, units: ProgramUnits) -> Program:
    """Divide the program's numbers by these units."""
    columns, rows = units.columns, units.rows
    products = program.products
    return replace(
        program,
        lower=program.lower / columns,
        upper=program.upper / columns,
        row_lower=program.row_lower / rows,
        row_upper=program.row_upper / rows,
        matrix=rescaled(program.matrix, 1 / rows, columns),
        row_slopes=scale_rows(1 / rows, program.row_slopes),
        products=replace(products, slopes=scale_rows(columns[products.columns] / rows[products.rows], products.slopes)),
        cost=program.cost * columns / units.money,
        cost_slopes=scale_rows(columns / units.money, program.cost_slopes),
        constant=program.constant / units.money,
        constant_slopes=program.constant_slopes / units.money,
        curvature=program.curvature and _curvature_in(program.curvature, units),
        followers=program.followers and _followers_in(program.followers, units),
    )


def _curvature_in(curvature: Curvature, units: ProgramUnits) -> Curvature:
    of_terms = np.append(units.rows, units.money)[curvature.rows]
    factors = 1 / np.where(curvature.norm, of_terms, np.sqrt(of_terms))[curvature.owners]
    matrix = rescaled(curvature.matrix, factors, units.columns)
    slopes = scale_rows(factors, curvature.slopes)
    return replace(curvature, matrix=matrix, slopes=slopes, offset=factors * curvature.offset)


def _followers_in(followers: Followers, units: ProgramUnits) -> Followers:
    rows = np.append(units.rows, units.money)
    paid = followers.payments
    factors = units.columns[followers.columns] / units.follower_money
    payments = paid.values * units.columns[paid.prices] * units.columns[paid.quantities] / rows[paid.rows]
    return replace(
        followers,
        cost=factors * followers.cost,
        cost_slopes=scale_rows(factors, followers.cost_slopes),
        cost_matrix=rescaled(followers.cost_matrix, factors, units.columns),
        payments=replace(paid, values=payments),
        row_weights=scale_rows(units.follower_money / rows, followers.row_weights),
        column_weights=scale_rows(units.follower_money / rows, followers.column_weights),
    )
