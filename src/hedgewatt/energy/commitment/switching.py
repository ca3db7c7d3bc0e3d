"""Switching units on and off.

The constraints on minimum up and down times describe their convex hull (Rajan and Takriti 2005):

    sum of start over the last min_up hours  <= on
    sum of stop over the last min_down hours <= 1 - on
"""

import numpy as np
import xarray as xr
from linopy import Variable

from hedgewatt.energy.algebra import at_first, lagged
from hedgewatt.labels import Labels
from hedgewatt.model.model import Model


def add_on(m: Model, units: xr.Dataset, hour: Labels) -> Variable:
    """Add the binary `on`, fixed where a unit must run or has not yet completed its minimum up or down time."""
    age = units.initial_hours + xr.DataArray(np.arange(len(hour)), coords=[hour])
    stays_on = (units.must_run == 1) | ((units.initial_on == 1) & (age < units.min_up))
    stays_off = (units.initial_on == 0) & (age < units.min_down)
    return m.add_variables(1 * stays_on, 1 * ~stays_off, coords=[units.indexes["unit"], hour], name="on", binary=True)


def add_switching(m: Model, units: xr.Dataset, on: Variable) -> tuple[Variable, Variable]:
    """Add the binaries `start` and `stop`. A unit whose initial state is unknown does neither in the first hour."""
    first = at_first(on.indexes["hour"])
    known = units.initial_on.notnull() | ~first
    start, stop = (m.add_variables(0, 1 * known, name=name, binary=True) for name in ("start", "stop"))
    change = on - lagged(on, "hour") - start + stop
    m.add_constraints(change == units.initial_on.fillna(0) * first, name="switch", mask=known)
    m.add_constraints(lagged(start, "hour", 0, units.min_up.clip(min=1) - 1) - on <= 0, name="min_up")
    m.add_constraints(lagged(stop, "hour", 0, units.min_down.clip(min=1) - 1) + on <= 1, name="min_down")
    return start, stop
