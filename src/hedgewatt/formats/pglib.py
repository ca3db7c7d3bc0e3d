"""The JSON files of pglib-uc (Knueven, Ostrowski and Watson 2020), checked field by field."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, ValidationError, model_validator

from hedgewatt.errors import InputError, listing, warn
from hedgewatt.options import Count, NonNegative, NonNegativeInt, Number
from hedgewatt.tables.files import read_text

_TOLERANCE = 1e-6


class Startup(BaseModel):
    """The cost of starting after at least `lag` hours off."""

    lag: NonNegativeInt
    cost: Number


class CostPoint(BaseModel):
    """A breakpoint of the piecewise-linear production cost."""

    mw: NonNegative
    cost: Number


class Thermal(BaseModel):
    """A thermal generator. The fields ending in `_t0` give its state before the first hour."""

    must_run: Literal[0, 1]
    power_output_minimum: NonNegative
    power_output_maximum: NonNegative
    ramp_up_limit: NonNegative
    ramp_down_limit: NonNegative
    ramp_startup_limit: NonNegative
    ramp_shutdown_limit: NonNegative
    time_up_minimum: NonNegativeInt
    time_down_minimum: NonNegativeInt
    power_output_t0: NonNegative
    unit_on_t0: Literal[0, 1]
    time_up_t0: NonNegativeInt
    time_down_t0: NonNegativeInt
    startup: Annotated[list[Startup], Field(min_length=1)]
    piecewise_production: Annotated[list[CostPoint], Field(min_length=1)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        points = self.piecewise_production
        low, high = self.power_output_minimum, self.power_output_maximum
        if low > high:
            raise ValueError("power_output_minimum should not be above power_output_maximum")
        if self.unit_on_t0 and not low * (1 - _TOLERANCE) <= self.power_output_t0 <= high * (1 + _TOLERANCE):
            raise ValueError("power_output_t0 should be from the minimum output to the maximum, as the unit is on")
        if abs(points[0].mw - low) > _TOLERANCE * (1 + low) or abs(points[-1].mw - high) > _TOLERANCE * (1 + high):
            raise ValueError("piecewise_production should run from the minimum output to the maximum")
        if any(b.mw < a.mw or (b.mw == a.mw and b.cost != a.cost) for a, b in pairwise(points)):
            raise ValueError("piecewise_production should be in rising order of mw")
        # Published costs are rounded to cents, which can bend a straight line by that much.
        for a, b, c in zip(points, points[1:], points[2:], strict=False):
            if c.mw > a.mw and b.cost > a.cost + (c.cost - a.cost) * (b.mw - a.mw) / (c.mw - a.mw) + 0.01:
                raise ValueError(f"piecewise_production should be convex, and is not at {b.mw:g} mw")
        if any(b.lag <= a.lag or b.cost < a.cost for a, b in pairwise(self.startup)):
            raise ValueError("startup should be in rising order of lag, with costs that do not fall")
        return self


class Renewable(BaseModel):
    """A renewable generator, with the range of its output in each hour."""

    power_output_minimum: list[NonNegative]
    power_output_maximum: list[NonNegative]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for hour, (low, high) in enumerate(zip(self.power_output_minimum, self.power_output_maximum, strict=False), 1):
            if low > high:
                raise ValueError(f"power_output_minimum should not be above power_output_maximum in hour {hour}")
        return self


class System(BaseModel, extra="allow"):
    """A unit commitment instance: the content of one file."""

    time_periods: Count
    demand: list[Number]
    reserves: list[NonNegative]
    thermal_generators: Annotated[dict[str, Thermal], Field(min_length=1)]
    renewable_generators: dict[str, Renewable] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        series = {"demand": self.demand, "reserves": self.reserves}
        for name, unit in self.renewable_generators.items():
            series |= {f"{field} of {name}": values for field, values in unit}
        for name, values in series.items():
            if len(values) != self.time_periods:
                raise ValueError(f"{name} should have time_periods = {self.time_periods} values, not {len(values)}")
        return self


def read_system(path: Path) -> System:
    """Read and check a pglib-uc file. The first fault is reported with the path of its field."""

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(table := dict(pairs)) < len(pairs):
            names = [name for name, _ in pairs]
            raise InputError(f'{path}: the key "{max(names, key=names.count)}" appears twice. Rename or remove one.')
        return table

    try:
        system = System.model_validate(json.loads(read_text(path), object_pairs_hook=without_repeats))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: this is not JSON. {error.msg}.") from None
    except ValidationError as error:
        fault = error.errors()[0]
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
        found = "" if isinstance(fault["input"], dict | list) else f" is {fault['input']!r}"
        reason = "this field is missing. Add it" if fault["type"] == "missing" else fault["msg"]
        raise InputError(f"{path}, {place or 'top level'}{found}: {reason.removeprefix('Value error, ')}.") from None
    if system.model_extra:
        warn(f"{path}: {listing(system.model_extra)} is not part of the pglib-uc format, and was not used.")
    _warn_of_stuck_units(system, path)
    return system


def _warn_of_stuck_units(system: System, path: Path) -> None:
    """Warn of units whose ramp limits keep them from ever starting, stopping or changing their output.

    A limit that never comes into play, as on the stop of a unit that must run, is no mistake.
    """
    stuck: dict[str, list[str]] = {}
    for name, unit in system.thermal_generators.items():
        low = unit.power_output_minimum * (1 - _TOLERANCE)
        if unit.ramp_startup_limit < low and not (unit.must_run and unit.unit_on_t0):
            stuck.setdefault("start, as ramp_startup_limit is below power_output_minimum", []).append(name)
        if unit.ramp_shutdown_limit < low and not unit.must_run:
            stuck.setdefault("stop, as ramp_shutdown_limit is below power_output_minimum", []).append(name)
        if unit.power_output_minimum < unit.power_output_maximum:
            if not unit.ramp_up_limit:
                stuck.setdefault("raise its output, as ramp_up_limit is 0", []).append(name)
            if not unit.ramp_down_limit:
                stuck.setdefault("lower its output, as ramp_down_limit is 0", []).append(name)
    for fault, names in stuck.items():
        warn(f"{path}: thermal generator {listing(names)} can never {fault}. Raise that limit.")
