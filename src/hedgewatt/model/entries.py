"""Single entries, as `x.at[label]` gives them, and the rule functions that are written with them.

linopy keeps a sum of entries as tuples, which is quick, but has no room for a constant, a product or an array.
Where one of those comes in, the sum becomes an ordinary expression.
"""

from collections.abc import Callable
from typing import Any

import linopy
import numpy as np
from linopy.constraints import AnonymousScalarConstraint
from linopy.expressions import ScalarLinearExpression
from linopy.variables import AtIndexer, ScalarVariable

from hedgewatt.errors import InputError, listing
from hedgewatt.model.expressions import expression_of

_NUMBERS = (int, float, np.number)
_ENTRIES = (ScalarVariable, ScalarLinearExpression)


def _operator(name: str, quick: tuple[type, ...]) -> Callable[[Any, Any], Any]:
    """Make the operator `name`. It uses linopy's tuples if the other operand is of a `quick` type."""

    def operate(self: Any, other: Any) -> Any:
        if not isinstance(other, quick):
            return getattr(expression_of(self), name)(other)
        terms = self.to_scalar_linexpr() if isinstance(self, ScalarVariable) else self
        result = getattr(ScalarLinearExpression, name)(terms, other)
        if isinstance(result, ScalarLinearExpression):
            return EntrySum(result.coeffs, result.vars, self.model)
        return result

    return operate


class _Arithmetic:
    """The operators that single entries and their sums share."""

    __slots__ = ()

    __add__ = _operator("__add__", _ENTRIES)
    __sub__ = _operator("__sub__", _ENTRIES)
    __rsub__ = _operator("__rsub__", ())
    __mul__ = __rmul__ = _operator("__mul__", _NUMBERS)
    __truediv__ = _operator("__truediv__", _NUMBERS)
    __pow__ = _operator("__pow__", ())
    __le__ = _operator("__le__", _NUMBERS)
    __ge__ = _operator("__ge__", _NUMBERS)
    __eq__ = _operator("__eq__", _NUMBERS)

    def __radd__(self, other: Any) -> Any:
        """Add from the right, and pass over the 0 from which Python's `sum` starts."""
        return self if isinstance(other, _NUMBERS) and other == 0 else self + other

    def __neg__(self) -> Any:
        return self * -1


class VariableEntry(_Arithmetic, ScalarVariable):
    """One entry of a variable."""

    __slots__ = ()


class EntrySum(_Arithmetic, ScalarLinearExpression):
    """A linear combination of single entries."""

    __slots__ = ()


class EntryIndexer(AtIndexer):
    """What `variable.at` returns."""

    __slots__ = ()

    def __getitem__(self, keys: Any) -> VariableEntry:
        return VariableEntry(super().__getitem__(keys).label, self.object.model)


def scalar_rule(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a rule function so that its result comes in the tuples that linopy expects of a rule."""

    def apply(*args: Any) -> Any:
        result = rule(*args)
        if isinstance(result, linopy.Constraint):
            return AnonymousScalarConstraint(_as_tuples(result), result.sign.item(), result.rhs.item())
        if isinstance(result, linopy.Variable | linopy.LinearExpression | ScalarVariable):
            expression = expression_of(result)
            if expression.const.fillna(0).any():
                raise InputError("The rule of an expression returns a constant term. Add the constants afterwards.")
            return _as_tuples(expression)
        return result

    return apply


def _as_tuples(item: Any) -> ScalarLinearExpression:
    if item.coord_dims:
        raise InputError(f"A rule returns an array over {listing(item.coord_dims)}. Select one entry, or sum them.")
    return ScalarLinearExpression(tuple(item.coeffs.values), tuple(item.vars.values), item.model)
