"""Binding a declared uncertainty to its parameter: reading its values against the parameter's dimensions."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import xarray as xr

from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import Labels, coords_of, entry_name
from hedgewatt.options import Checked
from hedgewatt.tables.shapes import WantedDims
from hedgewatt.tables.values import Value, origin, own_dims, to_array
from hedgewatt.uncertainty.distributions import Distribution


@dataclass(frozen=True)
class Target:
    """The parameter that a declaration is about.

    `wanted` has its dimensions, with None for labels that the values must give. If `wanted` itself is None, the values
    give the dimensions too. Along the dimensions in `partial`, the values may lack some labels.
    """

    name: str
    wanted: WantedDims | None
    partial: Collection[str] = ()

    @property
    def coords(self) -> tuple[Labels, ...]:
        return tuple(labels.rename(dim) for dim, labels in (self.wanted or {}).items() if labels is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords)

    def over(self, array: xr.DataArray) -> "Target":
        """The same parameter with the dimensions and labels of `array`."""
        return Target(self.name, {str(labels.name): labels for labels in coords_of(array)})

    def dims_from(self, values: Mapping[str, Value]) -> WantedDims:
        """The wanted dimensions, or else those of the values, which are keyed by their field."""
        if self.wanted is not None:
            return self.wanted
        return {dim: None for field, value in values.items() for dim in own_dims(value, self.field_name(field))}

    def with_labels(self, values: Mapping[str, Value]) -> "Target":
        """The target with every label known. Open ones come from the first value that is more than a number."""
        wanted = self.dims_from(values)
        tables = [field for field, value in values.items() if not isinstance(value, int | float | np.number | None)]
        if tables and (self.partial or any(labels is None for labels in wanted.values())):
            what = self.field_name(tables[0])
            return self.over(to_array(values[tables[0]], wanted, what, partial=self.partial, infinite=True))
        if unknown := [dim for dim, labels in wanted.items() if labels is None]:
            raise InputError(f"{self.name}: nothing gives the labels of {listing(unknown)}. Give a table over them.")
        return replace(self, wanted=wanted, partial=())

    def field_name(self, field: str) -> str:
        """The name of a field of the declaration in messages, such as `wind.mean`."""
        return self.name if field == "values" else f"{self.name}.{field}"

    def axis(self, dim: str, field: str) -> int:
        """The position of the dimension that `field` names."""
        dims = list(self.wanted or {})
        if dim not in dims:
            raise InputError(f'{self.field_name(field)}: {self.name} has no dimension "{dim}". {suggestion(dim, dims)}')
        return dims.index(dim)

    def read(self, value: Value, field: str, default: float | None = None) -> Floats:
        """Read a value as one number per entry. A field with a default is a bound, and may be infinite."""
        value = default if value is None else value
        return to_array(value, self.wanted or {}, self.field_name(field), infinite=default is not None).values.ravel()

    def limits(self, lower: Value, upper: Value) -> tuple[Floats, Floats]:
        """Read the lower and upper bound of every entry, and refuse an empty range."""
        low = self.read(lower, "lower", -np.inf)
        high = self.read(upper, "upper", np.inf)
        fault = "lower is {:g}, above upper, which is {:g}. Swap or correct them"
        source = lower if origin(lower, "") else upper
        self.refuse((low > high) | (low == np.inf) | (high == -np.inf), source, fault, low, high)
        return low, high

    def refuse(self, where: Bools, value: Value, fault: str, *numbers: Floats) -> None:
        """Refuse the first entry at which `where` holds. `fault` is formatted with that entry of `numbers`."""
        if where.any():
            at = int(np.argmax(where))
            entry = entry_name(self.name, self.coords, np.unravel_index(at, self.shape))
            column = f"column {value['column']}" if isinstance(value, Mapping) and "column" in value else ""
            place = ", ".join(part for part in (origin(value, ""), column, entry) if part)
            raise InputError(f"{place}: {fault.format(*(array[at] for array in numbers))}.")


class Uncertainty(Checked, ABC):
    """The base of the declarations of one uncertain parameter. `kind` is a subclass's name in a study."""

    kind: ClassVar[str]

    @abstractmethod
    def _bind(self, target: Target) -> tuple[Target, Distribution]:
        """Return the target with all its labels, and the distribution of its entries."""


def bind(uncertainty: Uncertainty, target: Target) -> tuple[tuple[Labels, ...], Distribution]:
    """Turn a declaration into the parameter's labels and the distribution of its entries."""
    if not isinstance(uncertainty, Uncertainty):
        raise InputError(
            f"{target.name} is given a {type(uncertainty).__name__}. Say what is known about it with "
            "hw.Scenarios, hw.Normal, hw.Bounded, hw.Autoregressive or hw.ForecastErrors."
        )
    target, dist = uncertainty._bind(target)
    return target.coords, dist
