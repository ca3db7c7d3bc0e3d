"""Adapting the arguments of linopy's piecewise linear curves to a hw.Model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import xarray as xr
from linopy import piecewise

from hedgewatt.errors import InputError
from hedgewatt.model import arithmetic, operands
from hedgewatt.model.alignment import aligned, axes_of
from hedgewatt.model.expressions import SYMBOLIC, Expression, expression_of


def matched_curves(model: Any, pairs: tuple[Any, ...], options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The arguments of `add_piecewise_formulation`, all with the labels of the first expression."""
    if not pairs or not all(isinstance(pair, tuple) and len(pair) > 1 for pair in pairs):
        return pairs, options  # linopy says what is wrong
    if any(isinstance(pair[1], SYMBOLIC) for pair in pairs):
        raise InputError("The breakpoints of add_piecewise_formulation must be numbers, and cannot be uncertain.")
    given = [model._adopt(expression_of(pair[0]), "A piecewise curve").data for pair in pairs]
    parts = arithmetic.padded(aligned(model, given))
    axes = {dim: labels for part in parts for dim, labels in axes_of(part).items()}

    def conform(value: Any) -> Any:
        labelled = isinstance(value, xr.DataArray)
        return operands.conformed(model, value, axes, "A piecewise curve") if labelled else value

    matched = []
    for (item, points, *sign), part in zip(pairs, parts, strict=True):
        named = isinstance(item, linopy.Variable) and part.equals(item.to_linexpr().data)  # its name labels the link
        matched.append((item if named else Expression.of(part, model), conform(points), *sign))
    return tuple(matched), {name: conform(value) for name, value in options.items()}


@contextmanager
def notice_muted() -> Iterator[None]:
    """Mute linopy's notice that its curves are new. It is given once in a process, and is left for plain models."""
    emitted = piecewise._emitted_evolving_warnings
    muted: Any = {"add_piecewise_formulation"} - emitted
    emitted |= muted
    try:
        yield
    finally:
        emitted -= muted
