"""Labelled numbers that a plan keeps beside its decisions: tables and charts."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from hedgewatt.arrays import Floats
from hedgewatt.labels import Labels, coords_of

ChartKind: TypeAlias = Literal["stack", "lines", "heatmap", "steps"]


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table of a plan: a labelled array in a form that can be saved."""

    coords: tuple[Labels, ...]
    values: Floats

    @classmethod
    def of(cls, array: xr.DataArray) -> "Sheet":
        return cls(coords_of(array), np.asarray(array, dtype=float))

    def labelled(self, name: str) -> xr.DataArray:
        return xr.DataArray(self.values, coords=[(index.name, index) for index in self.coords], name=name)


@dataclass(frozen=True, eq=False)
class Chart:
    """The data of a chart that a report draws, with its kind and the unit of its values."""

    kind: ChartKind
    unit: str
    coords: tuple[Labels, ...]
    values: Floats
