"""The objective of a hw.Model: linopy's, which here may hold a constant and products."""

from typing import Any

import linopy

from hedgewatt.errors import InputError
from hedgewatt.model.expressions import SYMBOLIC, Expression, expression_of
from hedgewatt.model.notes import ONE


class Objective(linopy.Objective):
    """The objective. Its constant is the coefficient of the variable `ONE`, since linopy's cannot hold one."""

    __slots__ = ()

    @property
    def expression(self) -> Any:
        return self._expression

    @expression.setter
    def expression(self, value: Any) -> None:
        model: Any = self.model
        value = model.linexpr(*value) if isinstance(value, list | tuple) else value
        if not isinstance(value, SYMBOLIC):
            raise InputError(f"The objective is a {type(value).__name__}. Write an expression.")
        value = model._adopt(expression_of(value), "The objective")
        value = value.sum() if value.coord_dims else value
        if constant := float(value.const.fillna(0)):
            one = model.variables[ONE] if ONE in model.variables else model.add_variables(1, 1, name=ONE)
            value = value.reset_const() + constant * one
        self._expression = Expression.of(value.data.assign_attrs(name=self.name), model)

    @property
    def is_linear(self) -> bool:
        return not self.is_quadratic

    @property
    def is_quadratic(self) -> bool:
        return bool(self.expression.has_products)

    def __add__(self, other: Any) -> "Objective":
        return self._with(self.expression + _summed(other))

    def __sub__(self, other: Any) -> "Objective":
        return self._with(self.expression - _summed(other))

    def _with(self, expression: Any) -> "Objective":
        return Objective(expression, self.model, self.sense, self.scaling)


def _summed(item: Any) -> Any:
    """Sum an array before it joins the objective. Added as it is, it would repeat the objective for each entry."""
    item = item.expression if isinstance(item, linopy.Objective) else item
    return item.sum() if isinstance(item, linopy.Variable | linopy.LinearExpression) else item
