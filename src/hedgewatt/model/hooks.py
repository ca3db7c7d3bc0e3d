"""Patches that make linopy use our expressions for a hw.Model. Other models pass straight through.

linopy names its own classes wherever it makes an expression, and so do users, as in `LinearExpression(data, model)`.
And `linopy.merge` is a function, which no subclass can override. Without these hooks either would lead back to
linopy's arithmetic halfway through a formula. They keep no state.
"""

import functools
from collections.abc import Sequence
from typing import Any

import linopy
import xarray as xr
from linopy import expressions
from linopy.constants import TERM_DIM

from hedgewatt.model.expressions import SYMBOLIC, Expression, concatenated, sum_of


def install(ours: type) -> None:
    """Patch linopy and xarray for the models of the class `ours`."""
    merge_sparse = expressions._try_csr_merge
    merge_any = expressions.merge
    dot = xr.DataArray.__matmul__

    def new(cls: Any, /, *args: Any, **kwargs: Any) -> Any:
        if isinstance(args[1] if len(args) > 1 else kwargs.get("model"), ours):
            if cls is linopy.LinearExpression:
                return object.__new__(Expression)
            if cls is linopy.QuadraticExpression:
                return Expression(*args, **kwargs)  # Python initialises only instances of `cls`
        return object.__new__(cls)

    def merge(exprs: Any, dim: Any, join: Any, fill_value: Any, kwargs: Any) -> Any:
        """Replace linopy's sparse merge, which it tries first, whichever way `linopy.merge` was imported."""
        if not isinstance(exprs[0].model, ours):
            return merge_sparse(exprs, dim=dim, join=join, fill_value=fill_value, kwargs=kwargs)
        return sum_of(exprs, join) if dim == TERM_DIM else concatenated(exprs, dim, join)

    @functools.wraps(merge_any)
    def merge_as(exprs: Any, *args: Any, **kwargs: Any) -> Any:
        """Drop a request for linopy's quadratic class, since our one class of expression holds products too."""
        first = exprs[0] if isinstance(exprs, Sequence) and exprs else exprs
        if kwargs.get("cls") is linopy.QuadraticExpression and isinstance(getattr(first, "model", None), ours):
            del kwargs["cls"]
        return merge_any(exprs, *args, **kwargs)

    @functools.wraps(dot)
    def dot_or_yield(array: xr.DataArray, other: Any) -> Any:
        """Leave `array @ expression` to the expression. linopy arranges that for every other operator."""
        return NotImplemented if isinstance(other, SYMBOLIC) and isinstance(other.model, ours) else dot(array, other)

    xr.DataArray.__matmul__ = dot_or_yield  # type: ignore[method-assign]
    linopy.merge = expressions.merge = merge_as
    expressions.BaseExpression.__new__ = staticmethod(new)  # type: ignore[assignment]
    expressions._try_csr_merge = merge
