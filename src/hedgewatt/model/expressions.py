"""The expressions of a hw.Model: linopy's, with arithmetic of our own.

One class serves for sums of variables and of products alike, since a product is a term with one label.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import linopy
import numpy as np
import xarray as xr
from linopy.common import maybe_replace_sign, maybe_replace_signs
from linopy.constants import TERM_DIM
from linopy.expressions import BaseExpression, ScalarLinearExpression
from linopy.types import CONSTANT_TYPES
from linopy.variables import ScalarVariable

from hedgewatt.errors import InputError
from hedgewatt.model import arithmetic, operands
from hedgewatt.model.alignment import aligned, aligned_numbers, axes_of, described, held_variables, warn_of_unused
from hedgewatt.model.constraints import Constraint
from hedgewatt.model.grouping import Groupby, RollingWindows, matched_key
from hedgewatt.model.terms import ABSENT, has_products, with_factors, with_product_labels

_FEW_TERMS = 8
SYMBOLIC = (BaseExpression, linopy.Variable, ScalarVariable, ScalarLinearExpression)
"""The types that hold variables or parameters, as opposed to plain numbers."""
_OPERANDS = (*SYMBOLIC, *CONSTANT_TYPES, list, np.bool_)


def _operator(method: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """Turn a method into an operator, which leaves operands of unknown types to their own class."""

    def operate(self: Any, other: Any) -> Any:
        return method(self, other) if isinstance(other, _OPERANDS) else NotImplemented

    return operate


def _filling(name: str) -> Callable[..., Any]:
    """Wrap a method of xarray that moves entries, which would take a number in `fill_value` for a label."""

    def move(self: "Expression", *args: Any, **kwargs: Any) -> Any:
        args = tuple(expression_of(arg).const if isinstance(arg, SYMBOLIC) else arg for arg in args)
        if name == "shift" and len(args) > 1:
            kwargs["fill_value"] = args[1]
            args = args[:1]
        if np.isscalar(fill := kwargs.get("fill_value", np.nan)):
            kwargs["fill_value"] = {"vars": ABSENT, "coeffs": np.nan, "const": fill}
        return Expression(getattr(self.data, name)(*args, **kwargs), self.model)

    move.__doc__ = f"As `xarray.Dataset.{name}`. New entries are absent, or hold the number `fill_value`."
    return move


class Expression(linopy.LinearExpression):
    """An array of sums, whose terms are variables, parameters, or products of two."""

    __slots__ = ()

    def __init__(self, data: Any, model: Any) -> None:
        super().__init__(with_product_labels(data) if isinstance(data, xr.Dataset) else data, model)
        if isinstance(data, CONSTANT_TYPES):
            operands.warn_of_missing(model, self.const, self.const.isnull().values, self.data, np.add)
        elif (np.isnan(self.coeffs.values) & (self.vars.values != ABSENT)).any():  # as a rule may give
            missing = (self.coeffs.isnull() & (self.vars != ABSENT)).any(TERM_DIM)
            operands.warn_of_missing(model, missing, missing.values, self.data, np.multiply)
            self._data = self.data.assign(coeffs=self.coeffs.fillna(0).variable)

    @classmethod
    def of(cls, data: xr.Dataset, model: Any) -> "Expression":
        """Wrap data that is in linopy's form already, without the milliseconds that its constructor takes to check."""
        expression = object.__new__(cls)
        expression._data = data
        expression._model = model
        expression._csr = None
        return expression

    @property
    def has_products(self) -> bool:
        return has_products(self.data.variables["vars"].values)

    @property
    def type(self) -> str:
        return "QuadraticExpression" if self.has_products else "LinearExpression"

    @property
    def variable_names(self) -> set[str]:
        return {variable.name for variable in held_variables(self.model, [self.data])}

    @property
    def flat(self) -> Any:
        return self._as_quadratic().flat if self.has_products else super().flat

    def to_polars(self) -> Any:
        return self._as_quadratic().to_polars() if self.has_products else super().to_polars()

    def linear_terms(self) -> Any:
        return self._as_quadratic().linear_terms() if self.has_products else super().linear_terms()

    def to_quadexpr(self) -> Any:
        return self

    def _as_quadratic(self) -> linopy.QuadraticExpression:
        """The same expression in linopy's quadratic class, which can list the terms in a table."""
        quadratic = object.__new__(linopy.QuadraticExpression)
        linopy.QuadraticExpression.__init__(quadratic, with_factors(self.data), self.model)
        return quadratic

    def add(self, other: Any, join: Any = None, fill_value: Any = None) -> "Expression":
        if isinstance(other, SYMBOLIC):
            return sum_of([self, other], join)
        return self._add_numbers(operands.numbers(self.model, other, self.data), join, fill_value)

    def sub(self, other: Any, join: Any = None, fill_value: Any = None) -> "Expression":
        if isinstance(other, SYMBOLIC):
            return sum_of([self, -expression_of(other)], join)
        return self._add_numbers(-operands.numbers(self.model, other, self.data), join, fill_value and -fill_value)

    def _add_numbers(self, given: xr.DataArray, join: Any, fill: Any) -> "Expression":
        data, array = self._align(given, join, fill or 0, by_label=False)
        if join is None:
            warn_of_unused(self.model, given, data)
        operands.warn_of_missing(self.model, array, np.isnan(array.values), data, np.add)
        return Expression.of(arithmetic.added([data, arithmetic.of_numbers(array)]), self.model)

    def mul(self, other: Any, join: Any = None, fill_value: Any = None) -> "Expression":
        if not isinstance(other, SYMBOLIC):
            return self.scaled(other, np.multiply, join, fill_value or 0)
        model, (one, two) = _in_one_model([self, other])
        if has_products(one["vars"].values) or has_products(two["vars"].values):
            for constant, rest in ((one, two), (two, one)):
                if (constant["vars"] == ABSENT).all():
                    return Expression.of(rest, model).mul(constant["const"].fillna(0), join)
            raise InputError(
                f"A product of {described(model, one, two)} has three factors. Set a variable equal to two of them."
            )
        return Expression.of(arithmetic.multiplied(*aligned(model, [one, two], join)), model)

    def div(self, other: Any, join: Any = None, fill_value: Any = None) -> "Expression":
        if isinstance(other, SYMBOLIC):
            raise InputError(
                f"A division by {described(other.model, expression_of(other).data)} is not linear. "
                "Multiply both sides by it, or declare its reciprocal as the parameter."
            )
        return self.scaled(other, np.divide, join, np.inf if fill_value is None else fill_value)

    def scaled(
        self, other: Any, operation: np.ufunc, join: Any = None, fill: Any = None, by_label: bool = False
    ) -> "Expression":
        """Multiply or divide by numbers, as `operation` says."""
        data, array = self._align(operands.numbers(self.model, other, self.data), join, fill, by_label)
        operands.warn_of_missing(self.model, array, arithmetic.missing_factors(data, array), data, operation)
        return Expression.of(arithmetic.scaled(data, array, operation), self.model)

    def _align(self, array: xr.DataArray, join: Any, fill: Any, by_label: bool) -> tuple[xr.Dataset, xr.DataArray]:
        """Align the expression's data and the numbers. Numbers that a `join` adds are `fill`."""
        if join is None:
            return self.data, aligned_numbers(self.model, array, self.data, by_label)
        given = arithmetic.of_numbers(array).assign(given=xr.ones_like(array))
        data, given = aligned(self.model, [self.data, given], join)
        return data, given["const"].where(given["given"] == 1, fill).rename(array.name)

    def dot(self, other: Any) -> "Expression":
        other = other if isinstance(other, SYMBOLIC) else operands.numbers(self.model, other, self.data)
        shared = [dim for dim in self.coord_dims if dim in getattr(other, "dims", ())]
        return self.mul(other).sum(shared, drop_zeros=isinstance(other, xr.DataArray))

    def _dot_from_left(self, other: Any) -> "Expression":
        """Compute `other @ self`. A bare matrix is refused: NumPy would sum over its columns, `dot` over its rows."""
        if isinstance(other, np.ndarray | list | tuple) and np.ndim(other) > 1:
            raise InputError("A matrix on the left of @ needs named dimensions. Make it an xarray.DataArray.")
        return self.dot(other)

    def __neg__(self) -> "Expression":
        grid = arithmetic.Grid(self.data)
        coefficients, labels = grid.terms(self.data)
        return Expression.of(grid.dataset(-coefficients, labels, -grid.values(self.const.variable)), self.model)

    __add__ = __radd__ = _operator(add)
    __sub__ = _operator(sub)
    __rsub__ = _operator(lambda self, other: (-self).add(other))
    __mul__ = __rmul__ = _operator(mul)
    __truediv__ = _operator(div)
    __matmul__ = _operator(dot)
    __rmatmul__ = _operator(_dot_from_left)

    def to_constraint(self, sign: Any, rhs: Any, join: Any = None) -> Constraint:
        """Make the constraint `self sign rhs`. A right-hand side of NaN stays NaN, for `add_constraints` to check."""
        if isinstance(rhs, SYMBOLIC):
            difference = self.sub(rhs, join)
            model = difference.model
            data = difference.data
            limit = -difference.const
        else:
            model = self.model
            given = operands.numbers(model, rhs, self.data)
            data, array = self._align(given, join, np.nan, by_label=True)
            if join is None:
                warn_of_unused(model, given, data)
            grid = arithmetic.Grid(data, array)
            data = grid.dataset(*grid.terms(data), grid.values(array.variable) - grid.constant(data))
            limit = data["const"]
        order = [dim for dim in self.data.sizes if dim != TERM_DIM]  # linopy's, which the prices will have
        if list(limit.dims[: len(order)]) != order:
            data = arithmetic.transposed(data, order)
            limit = limit.transpose(*order, ...)
        if isinstance(sign, str):
            signs = xr.DataArray(maybe_replace_sign(sign))
        else:
            signs = maybe_replace_signs(operands.conformed(model, sign, axes_of(data), "The sign"))
        every_sign = (limit.dims, arithmetic.Grid(limit).values(signs.variable).copy())
        arrays = {"coeffs": data["coeffs"].variable, "vars": data["vars"].variable, "sign": every_sign}
        constraint = xr.Dataset({**arrays, "rhs": limit.variable + 0.0}, coords=data.coords)
        return Constraint(constraint, model, skip_broadcast=True)

    def where(self, cond: Any, other: Any = None, **kwargs: Any) -> "Expression":
        """Keep the entries where `cond` holds. Elsewhere they are absent, or those of `other`."""
        cond = operands.condition(self.model, cond, self.data)
        kept = Expression(self.data.where(cond, self._fill_value), self.model)
        if other is not None and other is not np.nan:
            if isinstance(other, SYMBOLIC):
                rest = Expression.of(aligned(self.model, [kept.data, expression_of(other).data])[1], other.model)
                kept += rest.where(~cond)
            else:
                numbers = operands.numbers(self.model, other, kept.data)
                kept += aligned_numbers(self.model, numbers, kept.data).where(~cond, 0)
        return kept.isel(operands.kept_positions(cond)) if kwargs.get("drop") else kept

    def fillna(self, value: Any) -> "Expression":
        """Replace the absent entries by `value`."""
        if isinstance(value, int | float | dict):
            return super().fillna(value)
        return self.where(~self.isnull(), value)

    shift = _filling("shift")
    reindex = _filling("reindex")
    reindex_like = _filling("reindex_like")
    unstack = _filling("unstack")

    def ffill(self, dim: Hashable, limit: int | None = None) -> "Expression":
        """Replace each absent entry by the last present one before it, at most `limit` steps back."""
        steps = xr.DataArray(np.arange(self.sizes[dim]), dims=[dim])
        present = steps.where(~self.isnull(), -1).reset_coords(drop=True)
        source = present.copy(data=np.maximum.accumulate(present.values, axis=present.get_axis_num(dim)))
        reached = (source >= 0) & (steps - source <= (limit or np.inf))
        at = source.where(reached, steps).variable
        moved = {name: self.data.variables[name].isel({dim: at}) for name in ("coeffs", "vars", "const")}
        ordered = {name: array.transpose(*self.data.variables[name].dims) for name, array in moved.items()}
        return Expression(xr.Dataset(ordered, coords=self.coords), self.model)

    def bfill(self, dim: Hashable, limit: int | None = None) -> "Expression":
        """Replace each absent entry by the next present one after it, at most `limit` steps on."""
        backwards = {dim: slice(None, None, -1)}
        return self.isel(backwards).ffill(dim, limit).isel(backwards)

    def groupby(self, group: Any, restore_coord_dims: bool | None = None, **kwargs: Any) -> Groupby:
        key = matched_key(self.model, group, self.data)
        return Groupby(self, key, self.model, {"restore_coord_dims": restore_coord_dims, **kwargs})

    def rolling(self, dim: Any = None, min_periods: Any = None, center: Any = False, **windows: int) -> RollingWindows:
        return RollingWindows(self.data.rolling(dim, min_periods, center, **windows), self.model, min_periods)

    def cumsum(self, dim: Any = None, **kwargs: Any) -> Any:
        """Running sums, along each of the dimensions in turn."""
        dims = [dim] if isinstance(dim, str) else dim
        sums = self
        for along in self.coord_dims if dims in (None, ...) else dims:
            sums = sums.rolling({along: self.sizes[along]}).sum()
        return sums

    def simplify(self) -> "Expression":
        """Merge the terms of an entry that have one label.

        linopy counts up to the largest label, and those of products are huge, so the labels are renumbered for it.
        """
        labels, numbers = np.unique(np.append(ABSENT, self.vars.values), return_inverse=True)
        numbered = self.assign(vars=self.vars.copy(data=numbers[1:].reshape(self.shape) - 1))
        simple = linopy.LinearExpression.simplify(numbered)
        return simple.assign(vars=simple.vars.copy(data=labels[simple.vars.values + 1]))  # type: ignore[no-any-return]


def expression_of(item: Any) -> Expression:
    """Convert a variable, a single entry or any of linopy's expressions to an `Expression`."""
    if isinstance(item, Expression):
        return item
    if isinstance(item, BaseExpression):
        return Expression.of(with_product_labels(item.data), item.model)
    return expression_of(item.to_linexpr())


def sum_of(items: Sequence[Any], join: str | None = None) -> Expression:
    """The sum of variables and expressions."""
    model, parts = _in_one_model(items)
    matched = aligned(model, parts, join)
    if len(parts) == 2 and join is None and _cancels_itself(parts, matched):
        model._notes.warn(
            f"In a difference of {described(model, parts[1])}, each entry is taken from itself, as labels in another "
            'order are matched by label. To pair them by position, use a.sub(b, join="override") or plain roll.'
        )
    if join is None:  # linopy orders the dimensions of a sum by those of a product in it
        matched.sort(key=lambda part: not has_products(part.variables["vars"].values))
    return Expression.of(arithmetic.added(matched), model)


def _cancels_itself(parts: list[xr.Dataset], matched: list[xr.Dataset]) -> bool:
    """Whether alignment makes a difference cancel in every entry.

    `level - level.sel(hour=[24, 1, 2, ...])` does so, though it was surely meant to close a cycle.
    """
    if matched[0] is not parts[0] or matched[1] is parts[1] or parts[1].sizes[TERM_DIM] > _FEW_TERMS:
        return False
    return parts[1]["vars"].shape == matched[1]["vars"].shape and arithmetic.terms_cancel(*matched)


def concatenated(items: Sequence[Any], dim: Hashable, join: str | None = None) -> Expression:
    """Concatenate variables and expressions along `dim`."""
    model, parts = _in_one_model(items)
    parts = arithmetic.padded(aligned(model, parts, join, but=dim))
    data = xr.concat(parts, dim, data_vars="all", coords="minimal", compat="override", join="exact")
    selected = dim in parts[0].coords and dim not in parts[0].dims  # linopy then puts it first
    return Expression(arithmetic.transposed(data, [dim]) if selected else data, model)


def _in_one_model(items: Sequence[Any]) -> tuple[Any, list[xr.Dataset]]:
    """Find a model that has all the items' variables, as a copy has the original's. Return it and their data."""
    models: list[Any] = list({id(item.model): item.model for item in items if isinstance(item, SYMBOLIC)}.values())
    expressions = [expression_of(item) if isinstance(item, SYMBOLIC) else Expression(item, models[0]) for item in items]
    parts = [expression.data for expression in expressions]
    for model in models:
        if hasattr(model, "_notes") and not any(model._foreign_names(item.model, item.data) for item in expressions):
            return model, parts
    raise InputError("An expression holds variables of two models. Take them all from one.")
