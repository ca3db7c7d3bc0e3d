"""The variables and parameters of a hw.Model: linopy's variables, which here make our expressions."""

from typing import Any

import linopy
import numpy as np
import xarray as xr
from linopy.common import format_coord
from linopy.constants import STASHED_LOWER, STASHED_UPPER
from linopy.variables import ScalarVariable

from hedgewatt.errors import InputError
from hedgewatt.model import arithmetic, operands
from hedgewatt.model.alignment import aligned, axes_of
from hedgewatt.model.entries import EntryIndexer
from hedgewatt.model.expressions import SYMBOLIC, Expression
from hedgewatt.model.terms import ABSENT, factors, has_products, integer_labels


def _filling(name: str) -> Any:
    """Wrap a method of xarray that moves entries. With a number for `fill_value`, the result is an expression."""

    def move(self: "Variable", *args: Any, **kwargs: Any) -> Any:
        if np.isscalar(kwargs.get("fill_value")) or (name == "shift" and len(args) > 1):
            return getattr(self.to_linexpr(), name)(*args, **kwargs)
        return getattr(linopy.Variable, name)(self, *args, **kwargs)

    move.__doc__ = getattr(Expression, name).__doc__
    return move


class Variable(linopy.Variable):
    """An array of variables, or an uncertain parameter."""

    __slots__ = ()

    @property
    def is_parameter(self) -> bool:
        return self.name in self.model._notes.distributions  # type: ignore[attr-defined]

    @property
    def at(self) -> EntryIndexer:
        return EntryIndexer(self)

    def __repr__(self) -> str:
        if not self.is_parameter:
            return super().__repr__()
        title, _, *entries = super().__repr__().split("\n")
        title = title.replace("Variable", "Parameter", 1)
        return "\n".join([title, "-" * len(title), *(entry.partition(" ∈ ")[0] for entry in entries)])

    def to_linexpr(self, coefficient: Any = 1, *, _warn_absence: bool = True) -> Expression:
        plain = Expression.of(arithmetic.of_variable(self.labels), self.model)
        if isinstance(coefficient, int) and coefficient == 1:
            return plain
        return plain.scaled(coefficient, np.multiply, by_label=True)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, linopy.LinearExpression):  # linopy puts the dimensions of the expression first
            product = self.to_linexpr().mul(other)
            return Expression.of(arithmetic.transposed(product.data, other.coord_dims), product.model)
        if isinstance(other, SYMBOLIC):
            return self.to_linexpr().mul(other)
        try:
            return self.to_linexpr(other)
        except TypeError:
            return NotImplemented

    def __rmatmul__(self, other: Any) -> Any:
        return self.to_linexpr().__rmatmul__(other)

    def __pow__(self, other: int) -> Any:
        return self.to_linexpr() ** other

    def __div__(self, other: Any) -> Any:
        return self.to_linexpr().div(other)

    def where(self, cond: Any, other: Any = None, **kwargs: Any) -> Any:
        """Keep the entries where `cond` holds. Elsewhere they are absent, or those of `other`."""
        cond = operands.condition(self.model, cond, self.data)
        if isinstance(other, linopy.Variable):
            own, data = aligned(self.model, [self.data, other.data])
            if own is not self.data or set(own) != set(data):
                return self.to_linexpr().where(cond, other, **kwargs)
            other = Variable(data, self.model, other.name)
        elif other is not None and not isinstance(other, ScalarVariable | dict | xr.Dataset):
            return self.to_linexpr().where(cond, other, **kwargs)
        kept = super().where(cond, other)
        return kept.isel(operands.kept_positions(cond)) if kwargs.get("drop") else kept

    def isnull(self) -> xr.DataArray:
        return integer_labels(self.labels) == ABSENT

    def fillna(self, fill_value: Any) -> Any:
        """Replace the absent entries by `fill_value`."""
        return self.where(~self.isnull(), fill_value)

    shift = _filling("shift")
    reindex = _filling("reindex")
    reindex_like = _filling("reindex_like")
    unstack = _filling("unstack")

    def update(self, *, lower: Any = None, upper: Any = None) -> linopy.Variable:
        """Set the bounds to these numbers. Each replaces any uncertain bound on its side."""
        self._require_changeable()
        bounds = {"lower": lower, "upper": upper}
        given = {side: self._bound(bound, side) for side, bound in bounds.items() if bound is not None}
        super().update(**given)
        for side in given:
            if (constraint := bound_name(self.name, side)) in self.model._notes.bounds:  # type: ignore[attr-defined]
                self.model.remove_constraints(constraint)
        return self

    def fix(self, value: Any = None, decimals: int | None = None, overwrite: bool = True) -> None:
        """Set both bounds to `value`, until `unfix`. An uncertain bound still holds."""
        self._require_changeable()
        if value is None:
            raise InputError(f'{self.name} needs a value to be fixed at. Pass one, such as plan["{self.name}"].')
        if self.fixed and not overwrite:
            raise InputError(f"{self.name} is fixed already. Pass overwrite=True.")
        value = self._bound(value, "fixed")
        digits = 0 if self.attrs["integer"] or self.attrs["binary"] else decimals
        rounded = value if digits is None else value.round(digits)
        if self.attrs["binary"] and (self.mask & ~rounded.isin([0, 1])).any():
            raise InputError(f"{self.name} is binary. Fix it at 0 or 1.")
        notes = self.model._notes  # type: ignore[attr-defined]
        if decimals is None and (moved := self.mask & (abs(rounded - value) > 1e-5)).any():
            notes.warn(f"{self.name} is an integer, so its fixed value is rounded{operands.entries_named(moved)}.")
        self.unfix()
        if (outside := self.mask & ((rounded < self.lower) | (rounded > self.upper))).any():
            notes.warn(f"{self.name} is fixed outside its bounds{operands.entries_named(outside)}, which give way.")
        self._data = self.data.assign({STASHED_LOWER: self.lower.variable, STASHED_UPPER: self.upper.variable})
        super().update(lower=rounded, upper=rounded)

    def unfix(self) -> None:
        if self.fixed:
            self._require_changeable()
            super().update(lower=self.data[STASHED_LOWER], upper=self.data[STASHED_UPPER])
            self._data = self.data.drop_vars([STASHED_LOWER, STASHED_UPPER])

    def relax(self) -> None:
        if not self.is_parameter:
            self._require_changeable()
            super().relax()

    def _bound(self, value: Any, side: str) -> xr.DataArray:
        if isinstance(value, SYMBOLIC):
            raise InputError(f"The {side} bound of {self.name} can be updated to numbers only. Add a constraint.")
        array = operands.conformed(self.model, value, axes_of(self.data), f"The {side} bound of {self.name}")
        return array.astype(float).reset_coords(drop=True)

    def _require_changeable(self) -> None:
        """Refuse to change a parameter, or a selection of a variable, which the model would not notice."""
        if self.is_parameter:
            raise InputError(f"{self.name} is a parameter, and its uncertainty says where it lies. See add_support.")
        if self.model.variables.data.get(self.name) is not self:
            raise InputError(f"This is a selection of {self.name}, and the model would not change. Add a constraint.")


def bound_name(variable: str, side: str) -> str:
    """The name of the constraint that stands for an uncertain bound."""
    return f"{variable}_{side}_bound"


class Variables(linopy.Variables):
    """The variables and parameters of a model. Removing one also removes what the model noted about it."""

    def remove(self, name: str) -> None:
        super().remove(name)
        self.model._notes.forget_variable(name)  # type: ignore[attr-defined]

    def get_label_position(self, values: Any) -> Any:
        """Find the name and coordinates of each label, for printing. A product is named by both its factors."""
        labels = np.asarray(values)
        if labels.ndim != 1 or not has_products(labels):
            return super().get_label_position(values)
        right, left = (linopy.Variables.get_label_position(self, entries) for entries in factors(labels))
        pairs: Any = zip(left, right, strict=True)
        return [
            last if name is None else (f"{name}{format_coord(at)} {last[0]}", last[1]) for (name, at), last in pairs
        ]
