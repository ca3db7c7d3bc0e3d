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
from hedgewatt.model import arithmetic, grouping, operands
from hedgewatt.model.constraints import Constraint
from hedgewatt.model.matching import described, held_variables, joined
from hedgewatt.model.terms import ABSENT, has_products, with_factors, with_product_labels

_FEW_TERMS = 8
SYMBOLIC = (BaseExpression, linopy.Variable, ScalarVariable, ScalarLinearExpression)


def _operator(method: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    def operate(self: Any, other: Any) -> Any:
        known = isinstance(other, (*SYMBOLIC, *CONSTANT_TYPES, list, np.bool_))
        return method(self, other) if known else NotImplemented

    return operate


def _filling(name: str) -> Callable[..., Any]:
    """One of xarray's ways to move entries. It would take a number in `fill_value` for the label of a variable."""

    def move(self: "Expression", *args: Any, **kwargs: Any) -> Any:
        args = tuple(expression_of(arg).const if isinstance(arg, SYMBOLIC) else arg for arg in args)
        if name == "shift" and len(args) > 1:
            args, kwargs["fill_value"] = args[:1], args[1]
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
            operands.warn_of_holes(model, self.const, self.const.isnull().values, self.data, "added to")
        elif (np.isnan(self.coeffs.values) & (self.vars.values != ABSENT)).any():  # as a rule may give
            holes = (self.coeffs.isnull() & (self.vars != ABSENT)).any(TERM_DIM)
            operands.warn_of_holes(model, holes, holes.values, self.data, "multiplying")
            self._data = self.data.assign(coeffs=self.coeffs.fillna(0).variable)

    @classmethod
    def of(cls, data: xr.Dataset, model: Any) -> "Expression":
        """From data that is in linopy's form already. Its own constructor takes milliseconds to make sure."""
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
        """For linopy's tables of terms."""
        quadratic = object.__new__(linopy.QuadraticExpression)
        linopy.QuadraticExpression.__init__(quadratic, with_factors(self.data), self.model)
        return quadratic

    def add(self, other: Any, join: Any = None, fill_value: Any = None) -> "Expression":
        if isinstance(other, SYMBOLIC):
            return total([self, other], join)
        return self._plus(operands.numbers(self.model, other, self.data), join, fill_value)

    def sub(self, other: Any, join: Any = None, fill_value: Any = None) -> "Expression":
        if isinstance(other, SYMBOLIC):
            return total([self, -expression_of(other)], join)
        return self._plus(-operands.numbers(self.model, other, self.data), join, fill_value and -fill_value)

    def _plus(self, given: xr.DataArray, join: Any, fill: Any) -> "Expression":
        data, array = self._beside(given, join, fill or 0)
        if join is None:
            operands.warn_of_unused(self.model, given, data)
        operands.warn_of_holes(self.model, array, np.isnan(array.values), data, "added to")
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
        return Expression.of(arithmetic.multiplied(*joined(model, [one, two], join)), model)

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
        data, array = self._beside(operands.numbers(self.model, other, self.data), join, fill, by_label)
        role = "dividing" if operation is np.divide else "multiplying"
        operands.warn_of_holes(self.model, array, arithmetic.holes_that_count(data, array), data, role)
        return Expression.of(arithmetic.scaled(data, array, operation), self.model)

    def _beside(
        self, array: xr.DataArray, join: Any, fill: Any, by_label: bool = False
    ) -> tuple[xr.Dataset, xr.DataArray]:
        """Its data and the numbers, with the same labels. Numbers that a `join` adds are `fill`."""
        if join is None:
            return self.data, operands.placed(self.model, array, self.data, by_label)
        given = arithmetic.of_numbers(array).assign(given=xr.ones_like(array))
        data, given = joined(self.model, [self.data, given], join)
        return data, given["const"].where(given["given"] == 1, fill).rename(array.name)

    def dot(self, other: Any) -> "Expression":
        other = other if isinstance(other, SYMBOLIC) else operands.numbers(self.model, other, self.data)
        shared = [dim for dim in self.coord_dims if dim in getattr(other, "dims", ())]
        return self.mul(other).sum(shared, drop_zeros=isinstance(other, xr.DataArray))

    def _dot_from_left(self, other: Any) -> "Expression":
        """NumPy would sum over a matrix's columns, and `dot` over its rows."""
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
        """A right-hand side of NaN stays NaN, for `add_constraints` to judge."""
        if isinstance(rhs, SYMBOLIC):
            difference = self.sub(rhs, join)
            data, limit = difference.data, -difference.const
            model = difference.model
        else:
            model = self.model
            given = operands.numbers(model, rhs, self.data)
            data, array = self._beside(given, join, np.nan, by_label=True)
            if join is None:
                operands.warn_of_unused(model, given, data)
            grid = arithmetic.Grid(data, array)
            data = grid.dataset(*grid.terms(data), grid.values(array.variable) - grid.constant(data))
            limit = data["const"]
        order = [dim for dim in self.data.sizes if dim != TERM_DIM]  # linopy's, which the prices will have
        if list(limit.dims[: len(order)]) != order:
            data, limit = arithmetic.transposed(data, order), limit.transpose(*order, ...)
        if isinstance(sign, str):
            signs = xr.DataArray(maybe_replace_sign(sign))
        else:
            signs = maybe_replace_signs(operands.conformed(model, sign, operands.axes_of(data), "The sign"))
        spread = (limit.dims, arithmetic.Grid(limit).values(signs.variable).copy())
        arrays = {"coeffs": data["coeffs"].variable, "vars": data["vars"].variable, "sign": spread}
        rows = xr.Dataset({**arrays, "rhs": limit.variable + 0.0}, coords=data.coords)
        return Constraint(rows, model, skip_broadcast=True)

    def where(self, cond: Any, other: Any = None, **kwargs: Any) -> "Expression":
        """Its own entries where `cond` holds. Elsewhere they are absent, or those of `other`."""
        cond = operands.condition(self.model, cond, self.data)
        kept = Expression(self.data.where(cond, self._fill_value), self.model)
        if other is not None and other is not np.nan:
            if isinstance(other, SYMBOLIC):
                rest = Expression.of(joined(self.model, [kept.data, expression_of(other).data])[1], other.model)
                kept += rest.where(~cond)
            else:
                filling = operands.placed(self.model, operands.numbers(self.model, other, kept.data), kept.data)
                kept += filling.where(~cond, 0)
        return kept.isel(operands.remaining(cond)) if kwargs.get("drop") else kept

    def fillna(self, value: Any) -> "Expression":
        """With `value` in place of the entries that are absent."""
        if isinstance(value, int | float | dict):
            return super().fillna(value)
        return self.where(~self.isnull(), value)

    shift = _filling("shift")
    reindex = _filling("reindex")
    reindex_like = _filling("reindex_like")
    unstack = _filling("unstack")

    def ffill(self, dim: Hashable, limit: int | None = None) -> "Expression":
        """With each absent entry replaced by the last one before it."""
        steps = xr.DataArray(np.arange(self.sizes[dim]), dims=[dim])
        own = steps.where(~self.isnull(), -1).reset_coords(drop=True)
        source = own.copy(data=np.maximum.accumulate(own.values, axis=own.get_axis_num(dim)))
        found = (source >= 0) & (steps - source <= (limit or np.inf))
        at = source.where(found, steps).variable
        moved = {name: self.data.variables[name].isel({dim: at}) for name in ("coeffs", "vars", "const")}
        ordered = {name: array.transpose(*self.data.variables[name].dims) for name, array in moved.items()}
        return Expression(xr.Dataset(ordered, coords=self.coords), self.model)

    def bfill(self, dim: Hashable, limit: int | None = None) -> "Expression":
        """With each absent entry replaced by the next one after it."""
        backwards = {dim: slice(None, None, -1)}
        return self.isel(backwards).ffill(dim, limit).isel(backwards)

    def groupby(self, group: Any, restore_coord_dims: bool | None = None, **kwargs: Any) -> grouping.Groups:
        key = grouping.matched_key(self.model, group, self.data)
        return grouping.Groups(self, key, self.model, {"restore_coord_dims": restore_coord_dims, **kwargs})

    def rolling(
        self, dim: Any = None, min_periods: Any = None, center: Any = False, **windows: int
    ) -> grouping.Windows:
        return grouping.Windows(self.data.rolling(dim, min_periods, center, **windows), self.model, min_periods)

    def cumsum(self, dim: Any = None, **kwargs: Any) -> Any:
        """Running sums, along each of the dimensions in turn."""
        sums = self
        for along in [dim] if isinstance(dim, str) else self.coord_dims if dim in (None, ...) else dim:
            sums = sums.rolling({along: self.sizes[along]}).sum()
        return sums

    def simplify(self) -> "Expression":
        """With each label once in each entry. linopy counts up to the largest label, so it is given small ones."""
        labels, numbers = np.unique(np.append(ABSENT, self.vars.values), return_inverse=True)
        numbered = self.assign(vars=self.vars.copy(data=numbers[1:].reshape(self.shape) - 1))
        simple = linopy.LinearExpression.simplify(numbered)
        return simple.assign(vars=simple.vars.copy(data=labels[simple.vars.values + 1]))  # type: ignore[no-any-return]


def expression_of(item: Any) -> Expression:
    if isinstance(item, Expression):
        return item
    if isinstance(item, BaseExpression):
        return Expression.of(with_product_labels(item.data), item.model)
    return expression_of(item.to_linexpr())


def total(items: Sequence[Any], join: str | None = None) -> Expression:
    """The sum of variables and expressions."""
    model, parts = _in_one_model(items)
    matched = joined(model, parts, join)
    if len(parts) == 2 and join is None and _takes_from_itself(parts, matched):
        model._notes.warn(
            f"In a difference of {described(model, parts[1])}, each entry is taken from itself, as labels in another "
            'order are matched by label. To pair them by position, use a.sub(b, join="override") or plain roll.'
        )
    if join is None:  # linopy orders the dimensions of a sum by those of a product in it
        matched.sort(key=lambda part: not has_products(part.variables["vars"].values))
    return Expression.of(arithmetic.added(matched), model)


def _takes_from_itself(parts: list[xr.Dataset], matched: list[xr.Dataset]) -> bool:
    """As `level - level.sel(hour=[24, 1, 2, ...])` does, which was surely meant to close a cycle."""
    if matched[0] is not parts[0] or matched[1] is parts[1] or parts[1].sizes[TERM_DIM] > _FEW_TERMS:
        return False
    return parts[1]["vars"].shape == matched[1]["vars"].shape and arithmetic.offset_each_other(*matched)


def concatenated(items: Sequence[Any], dim: Hashable, join: str | None = None) -> Expression:
    """Variables and expressions, end to end along `dim`."""
    model, parts = _in_one_model(items)
    parts = arithmetic.padded(joined(model, parts, join, but=dim))
    data = xr.concat(parts, dim, data_vars="all", coords="minimal", compat="override", join="exact")
    selected = dim in parts[0].coords and dim not in parts[0].dims  # linopy then puts it first
    return Expression(arithmetic.transposed(data, [dim]) if selected else data, model)


def _in_one_model(items: Sequence[Any]) -> tuple[Any, list[xr.Dataset]]:
    """Their data, and a model that has all their variables. A copy of a model has those of the original."""
    models: list[Any] = list({id(item.model): item.model for item in items if isinstance(item, SYMBOLIC)}.values())
    expressions = [expression_of(item) if isinstance(item, SYMBOLIC) else Expression(item, models[0]) for item in items]
    parts = [expression.data for expression in expressions]
    for model in models:
        if hasattr(model, "_notes") and not any(model._strangers(item.model, item.data) for item in expressions):
            return model, parts
    raise InputError("An expression holds variables of two models. Take them all from one.")
