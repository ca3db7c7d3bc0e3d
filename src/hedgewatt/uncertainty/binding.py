"""Reading the values of one declaration against the dimensions of its parameter."""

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
from hedgewatt.tables.shapes import Wanted
from hedgewatt.tables.values import Value, origin, own_dims, to_array
from hedgewatt.uncertainty.distributions import Distribution


@dataclass(frozen=True)
class Target:
    """The parameter that a declaration is about. With `wanted` None, its values give the dimensions too."""

    name: str
    wanted: Wanted | None
    partial: Collection[str] = ()

    @property
    def coords(self) -> tuple[Labels, ...]:
        return tuple(labels.rename(dim) for dim, labels in (self.wanted or {}).items() if labels is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords)

    def over(self, array: xr.DataArray) -> "Target":
        return Target(self.name, {str(labels.name): labels for labels in coords_of(array)})

    def dims_from(self, values: Mapping[str, Value]) -> Wanted:
        if self.wanted is not None:
            return self.wanted
        return {dim: None for field, value in values.items() for dim in own_dims(value, self.called(field))}

    def settled(self, values: Mapping[str, Value]) -> "Target":
        """With every label known: open ones come from the first of `values` that is more than a number."""
        wanted = self.dims_from(values)
        tables = [field for field, value in values.items() if not isinstance(value, int | float | np.number | None)]
        if tables and (self.partial or any(labels is None for labels in wanted.values())):
            what = self.called(tables[0])
            return self.over(to_array(values[tables[0]], wanted, what, partial=self.partial, infinite=True))
        if unknown := [dim for dim, labels in wanted.items() if labels is None]:
            raise InputError(f"{self.name}: nothing gives the labels of {listing(unknown)}. Give a table over them.")
        return replace(self, wanted=wanted, partial=())

    def called(self, field: str) -> str:
        return self.name if field == "values" else f"{self.name}.{field}"

    def axis(self, dim: str, field: str) -> int:
        dims = list(self.wanted or {})
        if dim not in dims:
            raise InputError(f'{self.called(field)}: {self.name} has no dimension "{dim}". {suggestion(dim, dims)}')
        return dims.index(dim)

    def read(self, value: Value, field: str, default: float | None = None) -> Floats:
        """One number per entry. A field with a default is a limit, and may be infinite."""
        value = default if value is None else value
        return to_array(value, self.wanted or {}, self.called(field), infinite=default is not None).values.ravel()

    def limits(self, lower: Value, upper: Value) -> tuple[Floats, Floats]:
        low, high = self.read(lower, "lower", -np.inf), self.read(upper, "upper", np.inf)
        fault = "lower is {:g}, above upper, which is {:g}. Swap or correct them"
        blamed = lower if origin(lower, "") else upper
        self.refuse((low > high) | (low == np.inf) | (high == -np.inf), blamed, fault, low, high)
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
    """What is known about one parameter."""

    kind: ClassVar[str]

    @abstractmethod
    def _bind(self, target: Target) -> tuple[Target, Distribution]:
        """The target with all its labels, and the law over its entries."""


def bind(uncertainty: Uncertainty, target: Target) -> tuple[tuple[Labels, ...], Distribution]:
    if not isinstance(uncertainty, Uncertainty):
        raise InputError(
            f"{target.name} is given a {type(uncertainty).__name__}. Say what is known about it with "
            "hw.Scenarios, hw.Normal, hw.Bounded, hw.Autoregressive or hw.ForecastErrors."
        )
    target, law = uncertainty._bind(target)
    return target.coords, law
