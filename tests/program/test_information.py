"""Information sets against Python's own sets."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from observing_models import observing_model

from hedgewatt.model.auxiliaries import _smallest_supersets
from hedgewatt.model.compile import compile_model
from hedgewatt.program.information import InformationSets


def plain(sets):
    """As Python's sets, after a check that the runs are in their one valid form."""
    empty = InformationSets.from_masks([np.zeros(sets.width, dtype=bool)], sets.order)
    InformationSets.joined([empty, sets]).validate(sets.width, np.arange(len(sets)))
    return [set(np.flatnonzero(sets.mask(number)).tolist()) for number in range(len(sets))]


def table(sets, width):
    return np.array([[entry in own for entry in range(width)] for own in sets], dtype=bool).reshape(len(sets), width)


def integers(data, low, high, count):
    return np.array(data.draw(st.lists(st.integers(low, high), min_size=count, max_size=count)), dtype=np.int64)


def subsets(data, width, count):
    return [set(np.flatnonzero(integers(data, 0, 1, width)).tolist()) for _ in range(count)]


@st.composite
def families(draw):
    """Sets from runs that may overlap, touch or be empty; and the same as Python's sets."""
    width, count = draw(st.integers(0, 20)), draw(st.integers(1, 5))
    order = np.array(draw(st.permutations(range(width))), dtype=np.int64)
    runs = draw(st.lists(st.tuples(st.integers(0, count - 1), st.integers(0, width), st.integers(0, width))))
    expected = [set() for _ in range(count)]
    for owner, start, stop in runs:
        expected[owner] |= set(order[start:stop].tolist())
    return InformationSets.from_runs(order, count, *np.array(runs, dtype=np.int64).reshape(-1, 3).T), expected


@given(families())
def test_every_constructor_gives_the_sets(family):
    sets, expected = family
    masks = table(expected, sets.width)
    assert plain(sets) == expected
    assert sets.sizes.tolist() == [len(own) for own in expected]
    assert plain(InformationSets.from_matrix(masks)) == expected
    assert plain(InformationSets.from_matrix(sp.csr_array(masks), sets.order)) == expected
    assert plain(InformationSets.from_masks(masks, sets.order)) == expected
    assert plain(InformationSets.joined([sets, sets[np.arange(0)], sets])) == 2 * expected
    assert plain(sets.widened(sets.width + 2)) == expected


@given(st.lists(st.integers(0, 5)), st.integers(1, 5))
def test_nested_sets_take_one_run_each(revealed, count):
    sets = InformationSets.nested(np.array(revealed, dtype=np.int64), count)
    assert plain(sets) == [{at for at, first in enumerate(revealed) if first <= stage} for stage in range(count)]
    assert len(sets.starts) <= count


@given(families(), st.data())
def test_sums_and_extremes(family, data):
    sets, expected = family
    values, by_set = integers(data, -9, 9, sets.width), integers(data, -9, 9, len(sets))
    assert sets.sums(values).tolist() == [sum(values[at] for at in own) for own in expected]
    assert sets.sums(values > 0).tolist() == [sum(values[at] > 0 for at in own) for own in expected]
    hashes = np.column_stack([values, -values]).astype(np.uint64)
    assert sets.sums(hashes).tolist() == [hashes[sorted(own)].sum(axis=0).tolist() for own in expected]
    assert sets.maxima(values, -5).tolist() == [max([-5, *(values[at] for at in own)]) for own in expected]
    holders = [[value for value, own in zip(by_set, expected, strict=True) if at in own] for at in range(sets.width)]
    assert sets.minima_by_entry(by_set, 5).tolist() == [min([5, *own]) for own in holders]


@given(families())
def test_subsets_and_equal_sets(family):
    sets, expected = family
    one, other = np.array(list(itertools.product(range(len(sets)), repeat=2))).T
    inside = sets[one].is_subset(sets[other])
    assert inside.tolist() == [a <= b for a, b in itertools.product(expected, repeat=2)]
    if (pair := sets.incomparable_pair()) is None:
        assert all(a <= b or b <= a for a, b in itertools.combinations(expected, 2))
    else:
        a, b = (expected[number] for number in pair)
        assert a - b
        assert b - a
    distinct, numbers = sets[other].distinct()
    assert plain(distinct) == list(dict.fromkeys(map(frozenset, expected)))
    assert plain(distinct[numbers]) == plain(sets[other])


@given(families(), st.data())
def test_unions_and_intersections(family, data):
    sets, expected = family
    members, others = subsets(data, len(sets), 3), subsets(data, sets.width, 3)
    choosing, matrix = sp.csr_array(1.0 * table(members, len(sets))), sp.csr_array(1.0 * table(others, sets.width))
    unions = [set().union(*(expected[number] for number in own)) for own in members]
    assert plain(sets.unions(choosing)) == unions
    assert plain(sets.unions(choosing, matrix)) == [a | b for a, b in zip(unions, others, strict=True)]
    assert plain(sets.restricted_to(table(others, sets.width)[0])) == [own & others[0] for own in expected]
    rows = integers(data, 0, 2, len(sets))
    shared = [own & others[row] for own, row in zip(expected, rows, strict=True)]
    assert sets.intersection_sizes(matrix, rows).tolist() == [len(own) for own in shared]
    assert np.array_equal(sets.intersections(matrix, rows).toarray(), table(shared, sets.width))


@given(families(), st.data())
def test_an_auxiliary_variable_gets_the_first_smallest_set_that_is_enough(family, data):
    sets, expected = family
    expected, needs = [*expected, set(range(sets.width))], subsets(data, sets.width, 2) + expected
    found = _smallest_supersets(
        *(InformationSets.from_matrix(table(own, sets.width), sets.order) for own in (needs, expected))
    )
    smallest = [min((own for own in expected if need <= own), key=len) for need in needs]
    assert found.tolist() == [expected.index(own) for own in smallest]


@pytest.mark.parametrize("seed", range(40))
def test_a_compiled_model_observes_what_was_declared(seed):
    model, expected = observing_model(seed)
    program = compile_model(model)
    labels = np.concatenate([model.variables[name].labels.values.ravel() for name in program.parameters.names])
    sets = [frozenset(labels[sorted(own)].tolist()) for own in plain(program.information)]
    assert [sets[number] for number in program.observes] == expected
    assert not sets[0]
    assert len(set(sets)) == len(sets)
