"""Compiling a Model into a Program: from linopy's labelled arrays to sparse matrices.

To linopy, decisions and uncertain parameters are both variables. Here they are numbered apart, and each term goes to
the matrix for its kind. Nothing after this step depends on linopy.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.labels import Block, Layout, broadcast_values, coords_of, match
from hedgewatt.model import curvature
from hedgewatt.model.auxiliaries import with_helper_observations
from hedgewatt.model.followers import DeclaredLowerLevel, is_payment, with_followers
from hedgewatt.model.model import Model
from hedgewatt.model.notes import ONE, Notes
from hedgewatt.model.observation import information_sets
from hedgewatt.model.terms import ABSENT, TermList, terms_of
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import COST, Curvature, Products, Program
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.support import Support


@dataclass(frozen=True)
class Numbering:
    """Positions for some of linopy's labels. Every other label, ABSENT too, has the position -1."""

    layout: Layout
    labels: Mapping[str, xr.DataArray]
    positions: Ints

    @classmethod
    def of(cls, labels: Mapping[str, xr.DataArray], count: int) -> "Numbering":
        """Number the entries of these arrays that are not masked. `count` is how many labels linopy has issued."""
        layout = Layout.of({name: (coords_of(array), array.values != ABSENT) for name, array in labels.items()})
        positions = np.full(count + 1, -1)
        for block in layout:
            positions[labels[block.name].values[block.active]] = block.positions
        return cls(layout, labels, positions)

    def gather(self, arrays: Mapping[str, xr.DataArray]) -> np.ndarray:
        """Flatten an array for each name into one value for each position."""
        parts = [
            broadcast_values(arrays[block.name], self.labels[block.name].sizes)[block.active] for block in self.layout
        ]
        return np.concatenate(parts) if parts else np.empty(0)

    def within(self, names: Container[str]) -> Bools:
        """For each position, whether its array has one of these names."""
        return np.isin(self.layout.owners, [at for at, name in enumerate(self.layout.names) if name in names])


@dataclass(frozen=True)
class SplitTerms:
    """Terms split by their factors: a column (`matrix`), a parameter (`slopes`), one of each, or two columns."""

    matrix: Sparse
    slopes: Sparse
    products: Products
    quadratic: TermList


def compile_model(model: Model) -> Program:
    """Check a model and compile it. A maximised objective is negated, so that the program always minimises."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a hw.Model, and got a {type(model).__module__}.{type(model).__name__}.")
    _refuse_unsupported(model)
    notes = model._notes
    decisions = {name: v for name, v in model.variables.items() if name not in notes.distributions and name != ONE}
    columns = Numbering.of({name: variable.labels for name, variable in decisions.items()}, model._xCounter)
    parameters = Numbering.of({name: model.variables[name].labels for name in notes.distributions}, model._xCounter)
    if not columns.layout.size:
        raise InputError("The model has nothing to decide. Add variables to it.")

    names = [name for name in model.constraints if name not in notes.support]
    rows, row_lower, row_upper, body = _constraints(model, names, columns, parameters)
    lower = columns.gather({name: variable.lower for name, variable in decisions.items()}).astype(float)
    upper = columns.gather({name: variable.upper for name, variable in decisions.items()}).astype(float)
    _check_bounds(columns.layout, lower, upper)
    integers = {name for name, variable in decisions.items() if variable.attrs["integer"] or variable.attrs["binary"]}
    observes, information = _information(notes, columns, parameters)
    sign = -1 if model.objective.sense == "max" else 1
    objective, constant = _objective(model, sign, columns, parameters)
    support = _support(model, columns, parameters)
    joint = JointDistribution(parameters.layout, dict(notes.distributions), support).checked()

    levels = [_lower_level(name, notes, rows, columns, parameters) for name in notes.followers]
    in_cost = replace(objective.quadratic, rows=objective.quadratic.rows + COST)
    quadratic = TermList.concatenated([body.quadratic, in_cost])
    payments = is_payment(quadratic, levels)
    program = Program(
        sign=sign,
        columns=columns.layout,
        lower=lower,
        upper=upper,
        integer=columns.within(integers),
        auxiliary=columns.within(notes.auxiliary),
        observes=observes,
        information=information,
        rows=rows.layout,
        row_lower=row_lower,
        row_upper=row_upper,
        matrix=body.matrix,
        row_slopes=body.slopes,
        products=body.products,
        cost=objective.matrix.toarray()[0],
        cost_slopes=_cost_slopes(objective, columns.layout.size),
        constant=constant,
        constant_slopes=objective.slopes.toarray()[0],
        knowledge=joint,
        shortfalls=dict(notes.shortfalls),
        curvature=_curvature(notes, quadratic[~payments], (row_lower, row_upper), rows, columns, parameters),
        averaged=np.flatnonzero(rows.within(notes.averaged)),
    )
    for slack, row in notes.penalties.items():
        if row in rows.labels and (program.cost[columns.layout[slack].span] <= 0).all():
            notes.warn(f"The objective was replaced without the penalty of {row}, so breaking it is free. Add {slack}.")
    if notes.helper_variables and parameters.layout.size:
        helpers = columns.within(notes.helper_variables)
        program = with_helper_observations(program, helpers, rows.within(notes.helper_constraints))
    return with_followers(program, levels, quadratic[payments]) if levels else program


def _lower_level(
    name: str, notes: Notes, rows: Numbering, columns: Numbering, parameters: Numbering
) -> DeclaredLowerLevel:
    """Translate a follower's names and labels into positions in the program."""
    follower = notes.followers[name]
    # A follower keeps to the bounds of its variables, also to those that are written as constraints.
    bounds = [row for row, variable in notes.bounds.items() if variable in follower.variables]
    constraints = [*follower.constraints, *(row for row in bounds if row not in follower.constraints)]
    missing = [row for row in constraints if row not in rows.labels]
    missing += [item for item in (*follower.variables, *follower.prices.values()) if item not in columns.labels]
    if missing:
        raise InputError(f"The follower {name} has {listing(missing)}, which is no longer in the model.")
    own_columns = np.concatenate([columns.layout[variable].positions for variable in follower.variables])
    own_rows = np.concatenate([rows.layout[constraint].positions for constraint in constraints])
    if not len(own_columns) or not len(own_rows):
        raise InputError(f"All variables or all constraints of the follower {name} are masked. Leave it out.")
    prices = _price_columns(follower.prices, rows, columns)[own_rows]

    width = columns.layout.size
    cost = _split_terms(follower.cost, _scalar_layout(f"the cost of {name}"), columns, parameters)
    # In a product of two columns, each factor that is the follower's has the other in its cost.
    pairs = np.array([cost.quadratic.first, cost.quadratic.second])
    factors, cofactors = pairs.ravel(), pairs[::-1].ravel()
    own = np.isin(factors, own_columns)
    matrix = sparse(np.tile(cost.quadratic.coefficients, 2)[own], factors[own], cofactors[own], (width, width))
    slopes = _cost_slopes(cost, width)
    return DeclaredLowerLevel(name, own_columns, own_rows, prices, cost.matrix.toarray()[0], slopes, matrix)


def _price_columns(prices: Mapping[str, str], rows: Numbering, columns: Numbering) -> Ints:
    """For each row, the column that stands for its dual, or -1. The last element takes the masked rows."""
    price_of_row = np.full(rows.layout.size + 1, -1)
    for constraint, variable in prices.items():
        row, price = rows.labels[constraint], columns.labels[variable]
        where = f"{variable}, the price of {constraint}"
        if set(row.dims) != set(price.dims):
            raise InputError(f"{where}, has the dimensions {price.dims}. Give it {row.dims}.")
        price = price.isel({dim: match(price.get_index(dim), row.get_index(dim), where) for dim in row.dims})
        at_rows, at_columns = rows.positions[row.values], columns.positions[broadcast_values(price, row.sizes)]
        if ((at_rows < 0) & (at_columns >= 0)).any():
            raise InputError(f"{where}, has entries where that constraint is masked. Give it the same mask.")
        price_of_row[at_rows] = at_columns
    return price_of_row


def _scalar_layout(name: str) -> Layout:
    return Layout.of({name: ((), np.array(True))})


def _cost_slopes(cost: SplitTerms, width: int) -> Sparse:
    """The uncertain part of a cost, by column and parameter entry."""
    slopes = cost.products.slopes.tocoo()
    return sparse(slopes.data, cost.products.columns[slopes.row], slopes.col.astype(np.int64), (width, slopes.shape[1]))


def _curvature(
    notes: Notes, terms: TermList, limits: Sequence[Floats], rows: Numbering, columns: Numbering, parameters: Numbering
) -> Curvature | None:
    """The quadratic `terms` and the model's norms, as convex terms. `limits` are the rows' lower and upper bounds."""
    parts = []
    if len(terms.rows):
        # A row with no lower bound must be convex (1), as must the cost, which is last. A row with only a lower bound
        # must be concave (-1), and a row with both must be linear (0).
        signs = np.append(np.select(list(~np.isfinite(limits)), [1.0, -1.0], 0.0), 1)
        parts.append(curvature.squares(terms, signs, rows.layout, columns.layout, parameters.layout.size))
    for name, norm in notes.norms.items():
        vectors = _split_terms(norm.terms, Layout((Block.numbered(name, len(norm.rows)),)), columns, parameters)
        parts.append(curvature.norms(rows.positions[norm.rows], vectors.matrix, vectors.slopes, norm.offset))
    return curvature.concatenated(parts, rows.layout)


def _refuse_unsupported(model: Model) -> None:
    unsupported = {
        "semi-continuous variables": list(model.semi_continuous),
        "special ordered sets": list(model.variables.sos),
        "indicator constraints": list(model.indicator_constraints),
    }
    for what, names in unsupported.items():
        if names:
            raise InputError(f"{listing(names)}: {what} are not supported. Write them with binary variables.")


def _check_bounds(columns: Layout, lower: Floats, upper: Floats) -> None:
    if (bad := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        at = np.argmax(bad)
        raise InputError(
            f"{columns.name_of(at)} has the lower bound {lower[at]:g} and the upper bound {upper[at]:g}. "
            "Both must be numbers, and lower not above upper."
        )


def _constraints(
    model: Model, names: list[str], columns: Numbering, parameters: Numbering
) -> tuple[Numbering, Floats, Floats, SplitTerms]:
    """The rows of these constraints, with their lower and upper bounds and their terms."""
    data = {name: model.constraints[name].data for name in names}
    rows = Numbering.of({name: constraint["labels"] for name, constraint in data.items()}, model._cCounter)
    rhs = rows.gather({name: constraint["rhs"] for name, constraint in data.items()}).astype(float)
    signs = rows.gather({name: constraint["sign"] for name, constraint in data.items()}).astype(str)
    invalid = np.isnan(rhs) | ((rhs == np.inf) & (signs != "<=")) | ((rhs == -np.inf) & (signs != ">="))
    if invalid.any():
        at = np.argmax(invalid)
        raise InputError(f"The right-hand side of {rows.layout.name_of(at)} is {rhs[at]:g}. Give a number, or mask it.")
    terms = TermList.concatenated([terms_of(row, row["labels"]) for row in data.values()])
    terms = replace(terms, rows=rows.positions[terms.rows])
    body = _split_terms(terms[terms.rows >= 0], rows.layout, columns, parameters)
    return rows, np.where(signs == "<=", -np.inf, rhs), np.where(signs == ">=", np.inf, rhs), body


def _support(model: Model, columns: Numbering, parameters: Numbering) -> Support:
    """The polyhedron that the constraints of `add_support` confine the parameters to."""
    names = [name for name in model.constraints if name in model._notes.support]
    rows, lower, upper, body = _constraints(model, names, columns, parameters)
    linear = body.matrix.tocoo()
    at_rows = np.concatenate([linear.row, body.products.rows, body.quadratic.rows])
    at_columns = np.concatenate([linear.col, body.products.columns, body.quadratic.first])
    if len(at_rows):
        raise InputError(
            f"{rows.layout.name_of(at_rows[0])} holds the decision {columns.layout.name_of(at_columns[0])}. "
            "add_support takes parameters only; use add_constraints."
        )
    return Support(body.slopes, lower, upper)


def _objective(model: Model, sign: int, columns: Numbering, parameters: Numbering) -> tuple[SplitTerms, float]:
    """The terms and the constant of the objective, times `sign`."""
    terms = terms_of(model.objective.expression.data, xr.DataArray(0))
    if not len(terms.rows):
        warn("The model has no objective, so any plan that satisfies its constraints is optimal.")
    terms = replace(terms, coefficients=sign * terms.coefficients)
    is_constant = terms.first == (int(model.variables[ONE].labels) if ONE in model.variables else ABSENT)
    objective = _split_terms(terms[~is_constant], _scalar_layout("the objective"), columns, parameters)
    return objective, float(terms.coefficients[is_constant].sum())


def _split_terms(terms: TermList, rows: Layout, columns: Numbering, parameters: Numbering) -> SplitTerms:
    """Split terms by their factors, and refuse any that a program cannot hold. Their rows are positions in `rows`."""
    if not (finite := np.isfinite(terms.coefficients)).all():
        row = rows.name_of(terms.rows[np.argmin(finite)])
        raise InputError(f"A coefficient in {row} is NaN or infinite. Check the data that multiplies its variables.")
    by_column = replace(terms, first=columns.positions[terms.first], second=columns.positions[terms.second])
    is_quadratic = (by_column.first >= 0) & (by_column.second >= 0)
    terms = terms[~is_quadratic]
    column = np.maximum(columns.positions[terms.first], columns.positions[terms.second])
    parameter = np.maximum(parameters.positions[terms.first], parameters.positions[terms.second])
    bilinear = terms.second != ABSENT
    # A linear term must be one column or one parameter, and a product one of each.
    invalid = (column >= 0).astype(int) + (parameter >= 0) != 1 + bilinear
    if invalid.any():
        raise InputError(_invalid_term_message(terms[invalid], rows, parameters))

    def linear(chosen: Bools, across: Ints, width: int) -> Sparse:
        matrix = sparse(terms.coefficients[chosen], terms.rows[chosen], across[chosen], (rows.size, width))
        matrix.eliminate_zeros()
        return matrix

    width, entries = columns.layout.size, parameters.layout.size
    mixed = terms[bilinear]
    return SplitTerms(
        matrix=linear(parameter < 0, column, width),
        slopes=linear(column < 0, parameter, entries),
        products=Products.of(mixed.rows, column[bilinear], parameter[bilinear], mixed.coefficients, (width, entries)),
        quadratic=by_column[is_quadratic],
    )


def _invalid_term_message(terms: TermList, rows: Layout, parameters: Numbering) -> str:
    """Say why the first of these terms is refused: a factor was removed from the model, or both are parameters."""
    row = rows.name_of(terms.rows[0])
    positions = parameters.positions[[terms.second[0], terms.first[0]]]
    if positions.min() < 0:
        return f"{row} holds a variable that is no longer in the model. Remove the constraint too."
    one, other = map(parameters.layout.name_of, positions)
    return (
        f"{row} holds {one} times {other}, a product of two parameters. "
        "To square an expression that holds a parameter, set a variable equal to it first."
    )


def _information(notes: Notes, columns: Numbering, parameters: Numbering) -> tuple[Ints, InformationSets]:
    """The number of the information set that each column observes, and the sets."""
    sets, numbers = information_sets(list(notes.observations.values()), parameters.positions, parameters.layout.size)
    observes = np.zeros(columns.layout.size, dtype=np.int64)
    for name, of_entries in zip(notes.observations, numbers, strict=True):
        block = columns.layout[name]
        observes[block.span] = of_entries[block.active.ravel()]
    return observes, sets
