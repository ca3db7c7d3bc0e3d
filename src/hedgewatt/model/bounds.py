"""The bounds of a new variable, which may be expressions of parameters."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from linopy.alignment import _coords_to_dict, as_dataarray

from hedgewatt.errors import InputError, listing
from hedgewatt.labels import Labels
from hedgewatt.model import operands
from hedgewatt.model.alignment import aligned, held_variables, labels_of
from hedgewatt.model.expressions import SYMBOLIC, Expression, expression_of
from hedgewatt.model.variables import Variable, bound_name

LABELLED = (pd.Series, pd.DataFrame, xr.DataArray)


def declared_axes(coords: Any, bounds: list[Any], dims: Any) -> dict[Hashable, Labels]:
    """The dimensions that the variable will have: those of `coords`, or else those of its bounds."""
    if coords is not None:
        return {dim: _index(labels, dim) for dim, labels in _coords_to_dict(coords, dims).items()}
    axes: dict[Hashable, Labels] = {}
    for bound in bounds:
        if isinstance(bound, (*SYMBOLIC, *LABELLED)):
            array = expression_of(bound).const if isinstance(bound, SYMBOLIC) else as_dataarray(bound, dims=dims)
            for dim in array.dims:
                axes.setdefault(dim, labels_of(array, dim))
    return axes


def _index(labels: Any, dim: Hashable) -> Labels:
    index = labels.to_index() if isinstance(labels, xr.DataArray) else labels
    return index if isinstance(index, pd.Index) else pd.Index(index, name=dim)


def uncertain_bound(model: Any, bound: Any, axes: Mapping[Hashable, Labels], what: str) -> Expression:
    """Check that a bound holds only parameters and fits the variable's `axes`, and return it as an expression."""
    expression = model._adopt(expression_of(bound), what)
    held = held_variables(model, [expression.data])
    if decisions := [variable.name for variable in held if variable.name not in model._notes.distributions]:
        raise InputError(f"{what} holds the decision {listing(decisions)}. Write it as a constraint.")
    if extra := [dim for dim in expression.coord_dims if dim not in axes]:
        raise InputError(f"{what} has the dimension {listing(extra)}, which is not among the coords. Add it there.")
    operands.conformed(model, expression.const, axes, what)
    return expression  # type: ignore[no-any-return]


def add_bound(variable: Variable, side: str, bound: Expression) -> None:
    """Add an uncertain bound as a constraint, which must hold in every outcome like any other."""
    model: Any = variable.model
    lhs = variable.to_linexpr()
    rhs = Expression.of(aligned(model, [lhs.data, bound.data], "left")[1], model)
    constraint = lhs.to_constraint(">=" if side == "lower" else "<=", rhs)
    added = model.add_constraints(constraint, name=bound_name(variable.name, side), mask=variable.mask)
    model._notes.bounds[added.name] = variable.name
