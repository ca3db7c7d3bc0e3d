"""From a Model to a Program. linopy goes no further than this."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.labels import Block, Layout, coords_of, match, spread
from hedgewatt.model import curvature, followers
from hedgewatt.model.auxiliaries import with_helpers_waiting
from hedgewatt.model.model import Model
from hedgewatt.model.notes import ONE, Follower
from hedgewatt.model.observation import information_sets
from hedgewatt.model.terms import ABSENT, Terms, terms_of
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
        layout = Layout.of({name: (coords_of(array), array.values != ABSENT) for name, array in labels.items()})
        positions = np.full(count + 1, -1)
        for block in layout:
            positions[labels[block.name].values[block.active]] = block.positions
        return cls(layout, labels, positions)

    def gather(self, arrays: Mapping[str, xr.DataArray]) -> np.ndarray:
        """One value per position, from an array for each name."""
        parts = [spread(arrays[b.name], self.labels[b.name].sizes)[b.active] for b in self.layout]
        return np.concatenate(parts) if parts else np.empty(0)

    def within(self, names: Container[str]) -> Bools:
        """For each position, whether its array has one of these names."""
        return np.isin(self.layout.owners, [at for at, name in enumerate(self.layout.names) if name in names])


@dataclass(frozen=True)
class Sorted:
    """Terms sorted by what they hold: a column, a parameter, one of each, or two columns."""

    matrix: Sparse
    slopes: Sparse
    products: Products
    quadratic: Terms


def compile_model(model: Model) -> Program:
    if not isinstance(model, Model):
        raise InputError(f"Expected a hw.Model, and got a {type(model).__module__}.{type(model).__name__}.")
    _refuse_unsupported(model)
    notes, variables = model._notes, dict(model.variables.items())
    decisions = {name: variable for name, variable in variables.items() if name not in notes.laws and name != ONE}
    columns = Numbering.of({name: variable.labels for name, variable in decisions.items()}, model._xCounter)
    parameters = Numbering.of({name: variables[name].labels for name in notes.laws}, model._xCounter)
    if not columns.layout.size:
        raise InputError("The model has nothing to decide. Add variables to it.")

    names = list(model.constraints)
    rows, row_lower, row_upper, body = _rows(model, [n for n in names if n not in notes.support], columns, parameters)
    lower = columns.gather({name: variable.lower for name, variable in decisions.items()}).astype(float)
    upper = columns.gather({name: variable.upper for name, variable in decisions.items()}).astype(float)
    _check_bounds(columns.layout, lower, upper)
    whole = {name: xr.DataArray(bool(v.attrs["integer"] or v.attrs["binary"])) for name, v in decisions.items()}
    observes, information = _timing(model, columns, parameters)
    sign = -1 if model.objective.sense == "max" else 1
    objective, constant = _objective(model, sign, columns, parameters)

    knowledge = JointDistribution(parameters.layout, dict(notes.laws), _support(model, columns, parameters)).checked()
    declared = [
        _follower(name, _with_bounds(one, notes.bounds), rows, columns, parameters)
        for name, one in notes.followers.items()
    ]
    products = Terms.joined([body.quadratic, replace(objective.quadratic, rows=objective.quadratic.rows + COST)])
    paid = followers.is_payment(products, declared)
    program = Program(
        sign=sign,
        columns=columns.layout,
        lower=lower,
        upper=upper,
        integer=columns.gather(whole),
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
        knowledge=knowledge,
        shortfalls=dict(notes.shortfalls),
        curvature=_curvature(model, rows, row_lower, row_upper, products[~paid], columns, parameters),
        averaged=np.flatnonzero(rows.within(notes.averaged)),
    )
    for slack, row in notes.penalties.items():
        if row in rows.labels and (program.cost[columns.layout[slack].span] <= 0).all():
            notes.warn(f"The objective was replaced without the penalty of {row}, so breaking it is free. Add {slack}.")
    if notes.helpers and parameters.layout.size:
        program = with_helpers_waiting(program, columns.within(notes.helpers), rows.within(notes.helped))
    return followers.with_followers(program, declared, products[paid]) if declared else program


def _with_bounds(follower: Follower, bounds: Mapping[str, str]) -> Follower:
    """A follower keeps to the bounds of its variables, also to those that are written as constraints."""
    rows = [row for row, name in bounds.items() if name in follower.variables and row not in follower.constraints]
    return replace(follower, constraints=[*follower.constraints, *rows])


def _follower(
    name: str, follower: Follower, rows: Numbering, columns: Numbering, parameters: Numbering
) -> followers.Declared:
    wanted = [(follower.constraints, rows), ([*follower.variables, *follower.prices.values()], columns)]
    if gone := [item for items, numbering in wanted for item in items if item not in numbering.labels]:
        raise InputError(f"The follower {name} has {listing(gone)}, which is no longer in the model.")
    own, held = (
        np.concatenate([layout[item].positions for item in items])
        for layout, items in ((columns.layout, follower.variables), (rows.layout, follower.constraints))
    )
    if not len(own) or not len(held):
        raise InputError(f"All variables or all rows of the follower {name} are masked. Leave it out.")
    prices = np.full(rows.layout.size + 1, -1)
    for constraint, variable in follower.prices.items():
        row, price = rows.labels[constraint], columns.labels[variable]
        where = f"{variable}, the price of {constraint}"
        if set(row.dims) != set(price.dims):
            raise InputError(f"{where}, has the dimensions {price.dims}. Give it {row.dims}.")
        price = price.isel({dim: match(price.get_index(dim), row.get_index(dim), where) for dim in row.dims})
        at, column = rows.positions[row.values], columns.positions[spread(price, row.sizes)]
        if ((at < 0) & (column >= 0)).any():
            raise InputError(f"{where}, has entries where that row is masked. Give it the same mask.")
        prices[at] = column

    width = columns.layout.size
    cost = _sorted(follower.cost, Layout.of({f"the cost of {name}": ((), np.array(True))}), columns, parameters)
    pairs, values = np.array([cost.quadratic.first, cost.quadratic.second]), np.tile(cost.quadratic.coefficients, 2)
    mine = np.isin(pairs.ravel(), own)
    matrix = sparse(values[mine], pairs.ravel()[mine], pairs[::-1].ravel()[mine], (width, width))
    linear = cost.matrix.toarray()[0]
    return followers.Declared(name, own, held, prices[held], linear, _cost_slopes(cost, width), matrix)


def _cost_slopes(cost: Sorted, width: int) -> Sparse:
    slopes = cost.products.slopes.tocoo()
    return sparse(slopes.data, cost.products.columns[slopes.row], slopes.col.astype(np.int64), (width, slopes.shape[1]))


def _curvature(
    model: Model,
    rows: Numbering,
    lower: Floats,
    upper: Floats,
    terms: Terms,
    columns: Numbering,
    parameters: Numbering,
) -> Curvature | None:
    parts = []
    if len(terms.rows):
        signs = np.append(np.where(np.isfinite(lower), np.where(np.isfinite(upper), 0.0, -1.0), 1.0), 1)
        parts.append(curvature.squares(terms, signs, rows.layout, columns.layout, parameters.layout.size))
    for name, norm in model._notes.norms.items():
        lines = Layout((Block.numbered(name, len(norm.rows)),))
        vectors = _sorted(norm.terms, lines, columns, parameters)
        parts.append(curvature.norms(rows.positions[norm.rows], vectors.matrix, vectors.slopes, norm.offset))
    return curvature.joined(parts, rows.layout)


def _refuse_unsupported(model: Model) -> None:
    found = {
        "semi-continuous variables": list(model.semi_continuous),
        "special ordered sets": list(model.variables.sos),
        "indicator constraints": list(model.indicator_constraints),
    }
    for what, names in found.items():
        if names:
            raise InputError(f"{listing(names)}: {what} are not supported. Write them with binary variables.")


def _check_bounds(columns: Layout, lower: Floats, upper: Floats) -> None:
    if (bad := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        at = np.argmax(bad)
        raise InputError(
            f"{columns.name_of(at)} has the lower bound {lower[at]:g} and the upper bound {upper[at]:g}. "
            "Both must be numbers, and lower not above upper."
        )


def _rows(
    model: Model, names: list[str], columns: Numbering, parameters: Numbering
) -> tuple[Numbering, Floats, Floats, Sorted]:
    data = {name: model.constraints[name].data for name in names}
    rows = Numbering.of({name: constraint["labels"] for name, constraint in data.items()}, model._cCounter)
    rhs = rows.gather({name: constraint["rhs"] for name, constraint in data.items()}).astype(float)
    signs = rows.gather({name: constraint["sign"] for name, constraint in data.items()}).astype(str)
    if (unmet := np.isnan(rhs) | ((rhs == np.inf) & (signs != "<=")) | ((rhs == -np.inf) & (signs != ">="))).any():
        at = np.argmax(unmet)
        raise InputError(f"The right-hand side of {rows.layout.name_of(at)} is {rhs[at]:g}. Give a number, or mask it.")
    terms = Terms.joined([terms_of(row, row["labels"]) for row in data.values()])
    terms = Terms(rows.positions[terms.rows], terms.first, terms.second, terms.coefficients)
    body = _sorted(terms[terms.rows >= 0], rows.layout, columns, parameters)
    return rows, np.where(signs == "<=", -np.inf, rhs), np.where(signs == ">=", np.inf, rhs), body


def _support(model: Model, columns: Numbering, parameters: Numbering) -> Support:
    names = [name for name in model.constraints if name in model._notes.support]
    rows, lower, upper, body = _rows(model, names, columns, parameters)
    entries, products, quadratic = body.matrix.tocoo(), body.products, body.quadratic
    for at, held in ((entries.row, entries.col), (products.rows, products.columns), (quadratic.rows, quadratic.first)):
        if len(at):
            raise InputError(
                f"{rows.layout.name_of(at[0])} holds the decision {columns.layout.name_of(held[0])}. "
                "add_support takes parameters only; use add_constraints."
            )
    return Support(body.slopes, lower, upper)


def _objective(model: Model, sign: int, columns: Numbering, parameters: Numbering) -> tuple[Sorted, float]:
    terms = terms_of(model.objective.expression.data, xr.DataArray(0))
    if not len(terms.rows):
        warn("The model has no objective, so any plan that satisfies its rows is optimal.")
    terms = Terms(terms.rows, terms.first, terms.second, sign * terms.coefficients)
    constant = terms.first == (int(model.variables[ONE].labels) if ONE in model.variables else ABSENT)
    row = Layout.of({"the objective": ((), np.array(True))})
    return _sorted(terms[~constant], row, columns, parameters), float(terms.coefficients[constant].sum())


def _sorted(terms: Terms, rows: Layout, columns: Numbering, parameters: Numbering) -> Sorted:
    if not (finite := np.isfinite(terms.coefficients)).all():
        row = rows.name_of(terms.rows[np.argmin(finite)])
        raise InputError(f"A coefficient in {row} is NaN or infinite. Check the data that multiplies its variables.")
    placed = replace(terms, first=columns.positions[terms.first], second=columns.positions[terms.second])
    decided = (placed.first >= 0) & (placed.second >= 0)
    quadratic, terms = placed[decided], terms[~decided]
    column = np.maximum(columns.positions[terms.first], columns.positions[terms.second])
    parameter = np.maximum(parameters.positions[terms.first], parameters.positions[terms.second])
    product = terms.second != ABSENT
    if (unfit := (column >= 0).astype(int) + (parameter >= 0) != 1 + product).any():
        raise InputError(_unfit(terms[unfit], rows, parameters))

    def part(chosen: np.ndarray, across: Ints, width: int) -> Sparse:
        matrix = sparse(terms.coefficients[chosen], terms.rows[chosen], across[chosen], (rows.size, width))
        matrix.eliminate_zeros()
        return matrix

    width, entries, both = columns.layout.size, parameters.layout.size, terms[product]
    return Sorted(
        part(parameter < 0, column, width),
        part(column < 0, parameter, entries),
        Products.of(both.rows, column[product], parameter[product], both.coefficients, (width, entries)),
        quadratic,
    )


def _unfit(terms: Terms, rows: Layout, parameters: Numbering) -> str:
    row, positions = rows.name_of(terms.rows[0]), parameters.positions[[terms.second[0], terms.first[0]]]
    if positions.min() < 0:
        return f"{row} holds a variable that is no longer in the model. Remove the row too."
    one, other = map(parameters.layout.name_of, positions)
    return (
        f"{row} holds {one} times {other}, a product of two parameters. "
        "To square an expression that holds a parameter, set a variable equal to it first."
    )


def _timing(model: Model, columns: Numbering, parameters: Numbering) -> tuple[Ints, InformationSets]:
    observations, observes = model._notes.sights, np.zeros(columns.layout.size, dtype=np.int64)
    sets, numbers = information_sets(list(observations.values()), parameters.positions, parameters.layout.size)
    for name, own in zip(observations, numbers, strict=True):
        block = columns.layout[name]
        observes[block.span] = own[block.active.ravel()]
    return observes, sets
