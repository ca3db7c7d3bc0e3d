"""Random formulas, written once with a model's variables and once with plain xarray numbers in their place."""

import operator

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hedgewatt as hw
from hedgewatt.model.compile import compile_model

HOUR = pd.Index([1, 2, 3, 4], name="hour")
SITE = pd.Index(["north", "south", "west"], name="site")
SHAPES = [(), (HOUR,), (SITE,), (HOUR, SITE), (SITE, HOUR), (HOUR, SITE)]


class Formulas:
    """Each method gives a pair: an expression, and its value at a random point. Absent entries have the value 0."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.model = hw.Model()
        self.values = {}

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def shuffled(self, index):
        return index[self.rng.permutation(len(index))] if self.rng.random() < 0.5 else index

    def numbers(self, indexes):
        indexes = [self.shuffled(index) for index in indexes]
        return xr.DataArray(self.rng.uniform(0.5, 2, [len(index) for index in indexes]), coords=indexes)

    def numbers_for(self, value):
        return self.numbers([value.get_index(dim) for dim in value.dims if self.rng.random() < 0.7][::-1])

    def as_typed(self, array):
        """The same numbers as a user may hold them."""
        if array.ndim == 0:
            return array.item()
        return array.to_pandas() if array.ndim <= 2 and self.rng.random() < 0.4 else array

    def leaf(self, kind):
        name = f"{kind}{len(self.values)}"
        value = self.values[name] = self.numbers(self.pick(SHAPES))
        coords = [value.get_index(dim) for dim in value.dims]
        if kind == "parameter":
            return self.model.add_uncertain(hw.Bounded(0, 2), coords, name=name), value
        if not coords or self.rng.random() < 0.7:
            return self.model.add_variables(coords=coords or None, name=name), value
        mask = self.numbers(coords) > 0.8
        return self.model.add_variables(coords=coords, name=name, mask=self.as_typed(mask)), kept(value, mask)

    def step(self, item, value):
        """One operation that keeps every label."""
        given = self.numbers_for(value)
        typed = self.as_typed(given)
        steps = [
            lambda: (typed * item, given * value),
            lambda: (item / typed, value / given),
            lambda: (item + typed, value + given),
            lambda: (typed - item, given - value),
            lambda: (-item, -value),
            lambda: (item.fillna(0), value),
            lambda: (item.where(typed > 1), kept(value, given > 1)),
            lambda: (item.where(given > 1, 3), kept(value, given > 1) + 3 * (given <= 1)),
            lambda: (item.where(given > 1, 2 * item), kept(value, given > 1) + kept(2 * value, given <= 1)),
        ]
        if value.dims:
            dim = self.pick(value.dims)
            by = {dim: self.pick([-1, 1, 2])}
            labels = self.shuffled(value.get_index(dim))
            some = labels[:2]
            steps += 2 * [
                lambda: (item.shift(by), value.shift(by, fill_value=0)),
                lambda: (item.shift(by, fill_value=5), value.shift(by, fill_value=5)),
                lambda: (item.roll(by), value.roll(by)),
                lambda: (item.cumsum(dim), value.cumsum(dim)),
                lambda: (item.rolling({dim: 2}).sum(), value.rolling({dim: 2}, min_periods=1).sum()),
                lambda: (item.diff(dim), value - value.shift({dim: 1}, fill_value=0)),
                lambda: (item.sel({dim: labels}), value.sel({dim: labels})),
                lambda: (item.isel({dim: slice(None, None, -1)}), value.isel({dim: slice(None, None, -1)})),
                lambda: (
                    item.sel({dim: some}).reindex({dim: labels}),
                    value.sel({dim: some}).reindex({dim: labels}, fill_value=0),
                ),
                lambda: (item.sum(dim), value.sum(dim)),
                lambda: (item.sel({dim: labels[0]}), value.sel({dim: labels[0]}, drop=True)),
                lambda: (item @ given, (value * given).sum(given.dims)),
                lambda: self.grouped(item, value, labels),
            ]
        if value.ndim == 2:
            steps.append(lambda: self.stacked(item, value))
        if "copy" not in value.dims and value.ndim < 2:
            steps.append(lambda: (item.expand_dims(copy=[0, 1]), value.expand_dims(copy=[0, 1])))
        item, value = self.pick(steps)()
        return item, laid_like(value, item)

    def grouped(self, item, value, labels):
        key = xr.DataArray(
            self.rng.permutation(len(labels)) % 2, coords=[labels], name=f"group{self.rng.integers(1e9)}"
        )
        own = key.sel({labels.name: value.get_index(labels.name)})
        return item.groupby(self.as_typed(key)).sum(), value.groupby(own).sum()

    def stacked(self, item, value):
        weights = self.numbers([value.get_index(dim) for dim in value.dims])
        item = item.stack(both=value.dims) * weights.stack(both=value.dims)
        value = (value * weights.reindex_like(value)).stack(both=value.dims)
        return item.shift(both=1).unstack("both"), value.shift(both=1, fill_value=0).unstack("both")

    def steps(self, item, value):
        for _ in range(self.rng.integers(3)):
            item, value = self.step(item, value)
        return item, value

    def plus(self, one, other):
        join = self.pick([operator.add, operator.sub, None])
        item = linopy.merge([one[0], other[0]]) if join is None else join(one[0], other[0])
        return item, laid_like((join or operator.add)(one[1], other[1]), item)

    def linear(self, kind):
        found = self.steps(*self.leaf(kind))
        return self.steps(*self.plus(found, self.steps(*self.leaf(kind)))) if self.rng.random() < 0.4 else found

    def formula(self):
        factors = [self.linear("parameter"), self.linear("variable")]
        (one, a), (other, b) = factors[:: self.pick([1, -1])]
        product = one * other
        return self.steps(*self.plus(self.steps(product, laid_like(a * b, product)), self.linear("variable")))

    def point(self, layout):
        return np.concatenate([self.values[block.name].values[block.active] for block in layout])[None]


def kept(value, condition):
    return value * condition


def laid_like(value, item):
    """Which operand's order a result takes is no part of its meaning, but a later shift depends on it."""
    assert set(value.dims) == set(item.coord_dims)
    assert all(set(value.get_index(dim)) == set(item.indexes[dim]) for dim in value.dims)
    return value.sel({dim: item.indexes[dim] for dim in value.dims}).transpose(*item.coord_dims)


def check(seed):
    formulas = Formulas(seed)
    m = formulas.model
    item, value = formulas.formula()
    limit = formulas.numbers_for(value)
    typed = formulas.as_typed(limit)
    m.add_constraints(formulas.pick([lambda: item >= typed, lambda: typed <= item])(), name="row")
    m.add_objective(item.sum() + m.add_variables(name="spare"))
    formulas.values["spare"] = xr.DataArray(0.0)

    program = compile_model(m)
    point = formulas.point(program.columns), formulas.point(program.parameters)
    slack = program.rows["row"].labelled(program.activity(*point)[0] - program.row_lower)
    assert slack.values == pytest.approx(laid_like(value - limit, item).values, abs=1e-9)
    assert program.total_cost(*point) == pytest.approx(value.sum().item(), abs=1e-9)


@pytest.mark.parametrize("seed", range(80))
def test_a_random_formula_has_the_value_that_xarray_gives_it(seed):
    check(seed)
