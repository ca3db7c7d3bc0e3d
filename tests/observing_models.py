"""Random models with every kind of observation, and what each variable sees by the definition."""

import numpy as np
import pandas as pd
import xarray as xr

import hedgewatt as hw

HOURS, SITES, FUELS = (
    pd.RangeIndex(6, name="hour"),
    pd.Index(["north", "south"], name="site"),
    pd.Index(["gas", "coal"], name="fuel"),
)


def cells(array):
    """Each entry that is not masked, as its linopy label and its coordinates."""
    for at in np.ndindex(array.shape):
        if array.values[at] >= 0:
            yield int(array.values[at]), {dim: array.get_index(dim)[i] for dim, i in zip(array.dims, at, strict=True)}


def is_visible(item, variable, own, theirs):
    clock = list(max(item.parameter.labels.get_index(item.dim), variable.labels.get_index(item.dim), key=len))
    age = clock.index(own[item.dim]) - clock.index(theirs[item.dim]) - item.lag
    return 0 <= age < (item.window or np.inf) and all(own[dim] == theirs[dim] for dim in item.same)


def observing_model(seed, penalties=False):
    """A model, and for each of its variables' entries the set of linopy labels that it observes."""
    rng, m = np.random.default_rng(seed), hw.Model()

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def coords():
        chosen = [pick(HOURS, HOURS, HOURS[::2]), *pick([], [SITES], [SITES[:1]], [SITES[::-1], FUELS])]
        return [chosen[at] for at in rng.permutation(len(chosen))]

    def mask(axes):
        return pick(None, xr.DataArray(rng.random([*map(len, axes)]) < 0.8, coords=axes))

    def observed(axes):
        parameter = pick(*parameters)
        if rng.random() < 0.25:
            return parameter.isel(hour=pick(1, slice(None), slice(None, None, 2), [2, 0]))
        if rng.random() < 0.2:
            parameter = parameter.where(parameter.labels % 3 > 0)
        shared = [axis.name for axis in axes if axis.name in parameter.dims and axis.name != "hour"]
        same = [dim for dim in shared if rng.random() < 0.6]
        return hw.past(parameter, "hour", lag=pick(0, 0, 1, 2, 9), window=pick(None, None, 1, 2, 20), same=same)

    parameters = [m.add_uncertain(hw.Bounded(0, pick(0, 1, 1)), coords(), name=f"p{at}") for at in range(pick(1, 2, 3))]
    expected, variables = [], []
    for at in range(pick(1, 2, 3)):
        axes = coords()
        items = [observed(axes) for _ in range(pick(1, 1, 2, 3))]
        variables.append(m.add_variables(0, 1, coords=axes, name=f"x{at}", mask=mask(axes), observes=items))
        for _, own in cells(variables[-1].labels):
            seen = set()
            for item in items:
                if hasattr(item, "lag"):
                    found = cells(item.parameter.labels)
                    seen |= {label for label, theirs in found if is_visible(item, variables[-1], own, theirs)}
                else:
                    seen |= {label for label, _ in cells(item.labels)}
            expected.append(seen)
    m.add_objective(sum(variable.sum() for variable in variables) + m.add_variables(0, 1, name="capacity"))
    if penalties:
        x = pick(*variables)
        m.add_constraints(pick(x, x + x.shift(hour=1), x.sum("hour")) >= 0.5, name="floor", penalty=1)
    return m, [*expected, set()]
