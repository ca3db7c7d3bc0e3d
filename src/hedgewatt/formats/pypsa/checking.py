"""Comparing the affine model that probing found with the model that PyPSA builds at a real outcome.

Probing sees only made-up values, so it would miss whatever PyPSA or a hook does differently at real ones.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.formats.pypsa.built import SPILL
from hedgewatt.labels import Block, Layout
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Discrete, Distribution, Gaussian
from hedgewatt.uncertainty.spread import standard_deviations

_TOLERANCE = 1e-9
"""How far two numbers may differ, relative to the terms that make them up."""

_DEVIATIONS = 4
"""How many standard deviations from its mean an entry without a bound is checked."""


class Mismatch(NamedTuple):
    """Where two programs differ, in words, and the name of the constraint if it is in one."""

    description: str
    constraint: str = ""


def extremes(distribution: Distribution) -> Floats:
    """The least value of each entry, and the greatest. A threshold that any outcome crosses lies between them."""
    if isinstance(distribution, Discrete):
        values = distribution.values
        if distribution.held_out is not None:
            values = np.vstack([values, distribution.held_out.values])
        return np.array([values.min(axis=0), values.max(axis=0)])
    limits = np.array([distribution.lower, distribution.upper])
    reach = np.array([[-_DEVIATIONS], [_DEVIATIONS]])
    if isinstance(distribution, Gaussian | AutoregressiveProcess):
        return np.asarray(np.clip(distribution.mean + reach * standard_deviations(distribution), *limits))
    covariance = distribution.covariance
    deviation = np.abs(distribution.mean) if covariance is None else np.sqrt(np.diag(covariance))
    return np.where(np.isfinite(limits), limits, np.clip(distribution.mean + reach * deviation, *limits))


def first_mismatch(program: Program, outcome: Floats, real: Program, extreme: bool) -> Mismatch | None:
    """The first place where the program at this outcome differs from `real`, which has no uncertainty; or None.

    PyPSA leaves out the spill where there is no inflow, and constraints whose coefficients are all zero. It does so
    even if they then cannot be met, which is a difference unless the outcome is only an `extreme`.
    """
    columns = _places(real.columns, program.columns)
    if (at := _first(columns < 0)) is not None:
        return Mismatch(f"the variable {real.columns.name_of(at)}, which it has only there")
    lacking = ~np.isin(np.arange(program.columns.size), columns)
    if SPILL in program.columns.names:
        lacking[program.columns[SPILL].span] = False
    if (at := _first(lacking)) is not None:
        return Mismatch(f"the variable {program.columns.name_of(at)}, which it lacks there")
    same = (program.lower[columns] == real.lower) & (program.upper[columns] == real.upper)
    if (at := _first(~same | (program.integer[columns] != real.integer))) is not None:
        return Mismatch(f"the bounds of {real.columns.name_of(at)}")
    return _in_constraints(program, outcome, real, columns, extreme) or _in_objective(program, outcome, real, columns)


def _in_constraints(program: Program, outcome: Floats, real: Program, columns: Ints, extreme: bool) -> Mismatch | None:
    """The first difference in the constraints. `columns` has the program's position of each column of `real`."""
    matrix = program.matrix_at(outcome)[:, columns]
    products = program.products
    varying = sparse(abs(products.slopes) @ np.abs(outcome), products.rows, products.columns, program.matrix.shape)
    noise = _TOLERANCE * (abs(program.matrix) + varying)[:, columns]
    limits = np.array([program.row_lower, program.row_upper]) - program.row_slopes @ outcome
    limit_sizes = abs(program.row_slopes) @ np.abs(outcome)

    rows = _places(real.rows, program.rows)
    real_limits = np.array([real.row_lower, real.row_upper])
    if (at := _first((rows < 0) & _restrictive(abs(real.matrix), real_limits, 0.0))) is not None:
        return Mismatch(f"the constraint {real.rows.name_of(at)}, which it has only there", real.rows.name_of(at))
    lacking = ~np.isin(np.arange(program.rows.size), rows)
    if (at := _first(lacking & _restrictive(abs(matrix) - noise, limits, _TOLERANCE * limit_sizes))) is not None:
        return Mismatch(f"the constraint {program.rows.name_of(at)}, which it lacks there", program.rows.name_of(at))

    shared = np.flatnonzero(rows >= 0)
    rows = rows[shared]
    excess = sp.coo_array(abs(matrix[rows] - real.matrix[shared]) - noise[rows])
    if (at := _first(excess.data > 0)) is not None:
        row = real.rows.name_of(shared[excess.row[at]])
        return Mismatch(f"the coefficient of {real.columns.name_of(excess.col[at])} in {row}", row)
    below, above = _differ(limits[:, rows], real_limits[:, shared], limit_sizes[rows])
    left_out = (np.diff(real.matrix.indptr) == 0) & np.isinf(real_limits).all(axis=0)
    if (at := _first((below | above) & ~(extreme & left_out[shared]))) is not None:
        return Mismatch(f"the right-hand side of {real.rows.name_of(shared[at])}", real.rows.name_of(shared[at]))
    return None


def _in_objective(program: Program, outcome: Floats, real: Program, columns: Ints) -> Mismatch | None:
    """The first difference in the objective. Quadratic costs are compared at one random point."""
    if program.sign != real.sign:
        return Mismatch("the sense of the objective")
    sizes = np.abs(program.cost) + abs(program.cost_slopes) @ np.abs(outcome)
    if (at := _first(_differ(program.costs_at(outcome[None])[0, columns], real.cost, sizes[columns]))) is not None:
        return Mismatch(f"the cost of {real.columns.name_of(at)}")
    size = abs(program.constant) + np.abs(program.constant_slopes) @ np.abs(outcome)
    if _differ(program.constants_at(outcome[None]), np.array(real.constant), size).any():
        return Mismatch("the objective's constant")
    point = np.zeros(program.columns.size)
    point[columns] = 1 + np.random.default_rng(0).random(len(columns))
    if _differ(_quadratic_cost(program, point), _quadratic_cost(real, point[columns]), 0.0).any():
        return Mismatch("the quadratic costs")
    return None


def _quadratic_cost(program: Program, point: Floats) -> Floats:
    """The quadratic part of the cost at this point."""
    curved = program.curvature
    return np.zeros(1) if curved is None else curved.at(point[None], np.zeros((1, program.parameters.size))).sum(axis=1)


def _restrictive(coefficients: Sparse, limits: Floats, noise: Floats | float) -> Bools:
    """The rows that rule anything out. Only positive entries of `coefficients` count."""
    holds_columns = (coefficients > 0).sum(axis=1) > 0
    excludes_zero = (limits[0] > noise) | (limits[1] < -noise)
    return np.asarray((holds_columns & np.isfinite(limits).any(axis=0)) | excludes_zero)


def _differ(ours: Floats, theirs: Floats, sizes: Floats | float) -> Bools:
    return ~np.isclose(ours, theirs, rtol=_TOLERANCE, atol=_TOLERANCE * sizes)


def _first(found: Bools) -> int | None:
    return int(np.argmax(found)) if found.any() else None


def _places(layout: Layout, other: Layout) -> Ints:
    """Where the other layout has each position, or -1.

    Unlike in `Layout.positions_in`, the two may hold different entries. Names are compared only where labels differ.
    """
    places = np.full(layout.size, -1)
    for block in layout:
        if block.name in other.names:
            theirs = other[block.name]
            if block.dims == theirs.dims and all(map(pd.Index.equals, block.coords, theirs.coords)):
                positions = np.full(theirs.active.shape, -1)
                positions[theirs.active] = theirs.positions
                places[block.span] = positions[block.active]
            else:
                named = dict(zip(_entry_names(theirs), theirs.positions, strict=True))
                places[block.span] = [named.get(name, -1) for name in _entry_names(block)]
    return places


def _entry_names(block: Block) -> list[str]:
    return Layout(()).extended([block]).entry_names()
