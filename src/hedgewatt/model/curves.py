"""What linopy's piecewise curves need in a hw.Model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import xarray as xr
from linopy import piecewise

from hedgewatt.errors import InputError
from hedgewatt.model import arithmetic, operands
from hedgewatt.model.expressions import SYMBOLIC, Expression, expression_of
from hedgewatt.model.matching import joined


def matched_curves(model: Any, pairs: tuple[Any, ...], options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The arguments of `add_piecewise_formulation`, all with the labels of the first expression."""
    if not pairs or not all(isinstance(pair, tuple) and len(pair) > 1 for pair in pairs):
        return pairs, options  # linopy says what is wrong
    if any(isinstance(pair[1], SYMBOLIC) for pair in pairs):
        raise InputError("The breakpoints of add_piecewise_formulation must be numbers, and cannot be uncertain.")
    given = [model._own(expression_of(pair[0]), "A piecewise curve").data for pair in pairs]
    parts = arithmetic.padded(joined(model, given))
    axes = {dim: labels for part in parts for dim, labels in operands.axes_of(part).items()}

    def placed(value: Any) -> Any:
        labelled = isinstance(value, xr.DataArray)
        return operands.conformed(model, value, axes, "A piecewise curve") if labelled else value

    matched = []
    for (item, points, *sign), part in zip(pairs, parts, strict=True):
        named = isinstance(item, linopy.Variable) and part.equals(item.to_linexpr().data)  # its name labels the link
        matched.append((item if named else Expression.of(part, model), placed(points), *sign))
    return tuple(matched), {name: placed(value) for name, value in options.items()}


@contextmanager
def without_notice() -> Iterator[None]:
    """linopy says once in a process that its curves are new. That is left for its own models to say."""
    said = piecewise._emitted_evolving_warnings
    unsaid: Any = {"add_piecewise_formulation"} - said
    said |= unsaid
    try:
        yield
    finally:
        said -= unsaid
