"""A program in units that suit the tolerances of the algorithms. The parameters keep the user's."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from hedgewatt.arrays import Floats, Ints, entry_rows, rescaled, rows_times
from hedgewatt.program.program import COST, Curvature, Followers, Program, ProgramUnits
from hedgewatt.solvers.magnitudes import NO_COLUMN, Magnitudes, Nonzeros
from hedgewatt.solvers.scaling import money_unit, quantity_units

_SCALED: WeakKeyDictionary[Program, Program | None] = WeakKeyDictionary()
"""Methods and every step of an evaluation ask about the same program."""


def scaled(program: Program, typical: Floats | None = None) -> Program:
    """The same program if its units are harmless. `typical` has the size of each parameter, if that is at hand."""
    if program not in _SCALED:
        units = units_of(program, typical)
        _SCALED[program] = replace(_in_units(program, units), scaled_by=units) if units.changes_anything else None
    return _SCALED[program] or program


def unscaled(program: Program) -> Program:
    """In the user's units again, to the last digit."""
    if program.scaled_by is None:
        return program
    units = program.units
    inverse = ProgramUnits(1 / units.columns, 1 / units.rows, 1 / units.money, 1 / units.follower_money)
    return replace(_in_units(program, inverse), scaled_by=None)


def units_of(program: Program, typical: Floats | None = None) -> ProgramUnits:
    typical = program.knowledge.sizes if typical is None else typical
    quantities, sizes = quantity_units(_magnitudes(program, typical))
    columns, rows = quantities.columns, quantities.rows[:-1]
    follower_money = float(quantities.rows[-1])

    # A square is scaled through its root, which must be a power of two as well.
    curvature = program.curvature
    squared = np.empty(0, dtype=np.int64) if curvature is None else curvature.rows[~curvature.norm]
    rows[squared[squared != COST]] = _power_of_four(rows[squared[squared != COST]])

    if (followers := program.followers) is None:
        follower_money = 1.0
    else:  # a price is a dual, and so its unit follows from the others
        priced = followers.prices >= 0
        columns[followers.prices[priced]] = follower_money / rows[followers.rows[priced]]

    cost = _cost_terms(program, typical)
    spends = 2 ** cost.sizes(np.log2(sizes))
    money = money_unit(spends * (columns / sizes)[cost.left], spends)
    if COST in squared:
        money = float(_power_of_four(np.array(money)))
    return ProgramUnits(columns, rows, money, follower_money)


def _power_of_four(units: Floats) -> Floats:
    return np.asarray(4 ** np.floor(np.log2(units) / 2))


def _magnitudes(program: Program, typical: Floats) -> Magnitudes:
    """With one more row, which stands for the followers' objective."""
    products, height = program.products, program.rows.size
    nonlinear = _nonlinear_terms(program)
    parts = [
        Nonzeros.linear(program.matrix),
        _linear(products.rows, products.columns, np.asarray(abs(products.slopes) @ typical)),
        nonlinear.only(nonlinear.rows != COST),
    ]
    shifts = np.append(np.asarray(abs(program.row_slopes) @ typical), 0)
    if (curvature := program.curvature) is not None:
        constants = np.abs(curvature.offset) + abs(curvature.slopes) @ typical
        rows, powers = curvature.rows[curvature.owners], 2 - curvature.norm[curvature.owners]
        np.maximum.at(shifts, rows[rows != COST], (constants**powers)[rows != COST])
    if program.followers is not None:
        parts += _follower_terms(program, program.followers, typical, height)
    lower, upper = np.append(program.row_lower, 0), np.append(program.row_upper, 0)
    return Magnitudes(Nonzeros.joined(*parts), lower, upper, shifts, *_soft_bounds(program, typical), program.integer)


def _soft_bounds(program: Program, typical: Floats) -> tuple[Floats, Floats]:
    """Where a column has no bound, a square in the objective stands for one, where it outgrows any gain."""
    if (curvature := program.curvature) is None:
        return program.lower, program.upper
    squared = ((curvature.rows == COST) & ~curvature.norm)[curvature.owners]
    lines = abs(rows_times(1.0 * squared, curvature.matrix))
    constants = np.abs(curvature.offset) + abs(curvature.slopes) @ typical
    gains = (np.abs(program.cost) + abs(program.cost_slopes) @ typical) / 2 + constants @ lines
    bends: Floats = np.asarray(lines.multiply(lines).sum(axis=0))
    turns = np.divide(gains, bends, out=np.full(len(gains), np.inf), where=(gains > 0) & (bends > 0))
    lower = np.where(np.isinf(program.lower), np.minimum(-turns, program.upper), program.lower)
    return lower, np.where(np.isinf(program.upper), np.maximum(turns, program.lower), program.upper)


def _cost_terms(program: Program, typical: Floats) -> Nonzeros:
    nonlinear = _nonlinear_terms(program)
    costs = np.abs(program.cost) + abs(program.cost_slopes) @ typical
    linear = _linear(np.full(len(costs), COST), np.arange(len(costs)), costs * (program.lower < program.upper))
    return Nonzeros.joined(linear, nonlinear.only(nonlinear.rows == COST))


def _nonlinear_terms(program: Program) -> Nonzeros:
    parts = [_linear(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))]
    if (curvature := program.curvature) is not None:
        lines, owners = curvature.matrix, curvature.owners[entry_rows(curvature.matrix)]
        norm, columns = curvature.norm[owners], lines.indices.astype(np.int64)
        values = np.where(norm, lines.data, lines.data**2)
        parts.append(Nonzeros(curvature.rows[owners], columns, np.where(norm, NO_COLUMN, columns), values))
    if program.followers is not None:
        paid = program.followers.payments
        parts.append(Nonzeros(paid.rows, paid.prices, paid.quantities, paid.values))
    return Nonzeros.joined(*parts)


def _follower_terms(program: Program, followers: Followers, typical: Floats, row: int) -> list[Nonzeros]:
    """What their columns cost them, at fixed prices or at the leader's, and what the rows' prices pay for them."""
    own, bids = followers.columns, followers.cost_matrix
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
    columns, rows, money, products = units.columns, units.rows, units.money, program.products
    return replace(
        program,
        lower=program.lower / columns,
        upper=program.upper / columns,
        row_lower=program.row_lower / rows,
        row_upper=program.row_upper / rows,
        matrix=rescaled(program.matrix, 1 / rows, columns),
        row_slopes=rows_times(1 / rows, program.row_slopes),
        products=replace(products, slopes=rows_times(columns[products.columns] / rows[products.rows], products.slopes)),
        cost=program.cost * columns / money,
        cost_slopes=rows_times(columns / money, program.cost_slopes),
        constant=program.constant / money,
        constant_slopes=program.constant_slopes / money,
        curvature=None if program.curvature is None else _curvature_in(program.curvature, units),
        followers=None if program.followers is None else _followers_in(program.followers, units),
    )


def _curvature_in(curvature: Curvature, units: ProgramUnits) -> Curvature:
    of_terms = np.append(units.rows, units.money)[curvature.rows]
    factors = 1 / np.where(curvature.norm, of_terms, np.sqrt(of_terms))[curvature.owners]
    return replace(
        curvature,
        matrix=rescaled(curvature.matrix, factors, units.columns),
        slopes=rows_times(factors, curvature.slopes),
        offset=factors * curvature.offset,
    )


def _followers_in(followers: Followers, units: ProgramUnits) -> Followers:
    rows, paid = np.append(units.rows, units.money), followers.payments
    factors = units.columns[followers.columns] / units.follower_money
    payments = paid.values * units.columns[paid.prices] * units.columns[paid.quantities] / rows[paid.rows]
    return replace(
        followers,
        cost=factors * followers.cost,
        cost_slopes=rows_times(factors, followers.cost_slopes),
        cost_matrix=rescaled(followers.cost_matrix, factors, units.columns),
        payments=replace(paid, values=payments),
        row_weights=rows_times(units.follower_money / rows, followers.row_weights),
        column_weights=rows_times(units.follower_money / rows, followers.column_weights),
    )
