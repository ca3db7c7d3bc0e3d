"""Switching units on and off. The rows for least up and down times are their convex hull (Rajan and Takriti 2005)."""

import numpy as np
import xarray as xr
from linopy import Variable

from hedgewatt.energy.parts import at_first, earlier
from hedgewatt.labels import Labels
from hedgewatt.model.model import Model


def add_on(m: Model, units: xr.Dataset, hour: Labels) -> Variable:
    """`on`, fixed where a unit must run or has yet to serve out its least time up or down."""
    age = units.initial_hours + xr.DataArray(np.arange(len(hour)), coords=[hour])
    stays_on = (units.must_run == 1) | ((units.initial_on == 1) & (age < units.min_up))
    stays_off = (units.initial_on == 0) & (age < units.min_down)
    return m.add_variables(1 * stays_on, 1 * ~stays_off, coords=[units.indexes["unit"], hour], name="on", binary=True)


def add_switching(m: Model, units: xr.Dataset, on: Variable) -> tuple[Variable, Variable]:
    """`start` and `stop`. A unit whose state before the first hour is unknown does neither in that hour."""
    first = at_first(on.indexes["hour"])
    known = units.initial_on.notnull() | ~first
    start, stop = (m.add_variables(0, 1 * known, name=name, binary=True) for name in ("start", "stop"))
    change = on - earlier(on, "hour") - start + stop
    m.add_constraints(change == units.initial_on.fillna(0) * first, name="switch", mask=known)
    m.add_constraints(earlier(start, "hour", 0, units.min_up.clip(min=1) - 1) - on <= 0, name="min_up")
    m.add_constraints(earlier(stop, "hour", 0, units.min_down.clip(min=1) - 1) + on <= 1, name="min_down")
    return start, stop
