"""Sums over groups and over moving windows."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr
from linopy.expressions import LinearExpressionGroupby, LinearExpressionRolling
from linopy.semantics import legacy_warnings_muted

from hedgewatt.model import operands
from hedgewatt.model.alignment import axes_of, is_reordered

_KEY = "The key of groupby"


def matched_key(model: Any, key: Any, data: xr.Dataset) -> Any:
    """The key of `groupby` in the order of the expression's labels."""
    axes = axes_of(data)
    if isinstance(key, xr.DataArray):
        return operands.conformed(model, key, axes, _KEY)
    if not isinstance(key, pd.Series | pd.DataFrame):
        return key
    dim = key.index.name or next((dim for dim, labels in axes.items() if is_reordered(labels, key.index)), None)
    if dim not in axes or isinstance(key.index, pd.MultiIndex):
        return key
    order = operands.conformed(model, pd.Series(range(len(key)), key.index), {dim: axes[dim]}, _KEY)
    return key.iloc[order.values].set_axis(axes[dim].rename(dim))


class Groupby(LinearExpressionGroupby):
    """The result of `groupby`, whose sum gives none of linopy's warnings about legacy semantics."""

    def sum(self, *args: Any, **kwargs: Any) -> Any:
        with legacy_warnings_muted():
            return super().sum(*args, **kwargs)


@dataclass
class RollingWindows(LinearExpressionRolling):
    """The result of `rolling`."""

    min_periods: int | None

    def sum(self, **kwargs: Any) -> Any:
        """Sum each window. One that an end cuts short counts what it has, unless that is less than `min_periods`."""
        total = super().sum(**kwargs)
        if self.min_periods is None:
            return total
        windows = dict(zip(self.rolling.dim, self.rolling.window, strict=True))
        centred = dict(zip(self.rolling.dim, self.rolling.center, strict=True))
        counts = xr.ones_like(total.const).rolling(windows, 1, centred).count()
        return total.where(counts >= self.min_periods)
