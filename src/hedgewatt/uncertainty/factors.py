"""Factorising the joint distribution of the parameters into parts that are independent of each other."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.arrays import Ints
from hedgewatt.errors import InputError, listing
from hedgewatt.labels import Layout, keys
from hedgewatt.uncertainty.distributions import Discrete, Distribution

_ADVICE = "Make them agree, or give one of them a group of its own to make the two independent."


@dataclass(frozen=True, eq=False)
class Factor:
    """The distribution of some entries of the outcome, which are independent of all the others."""

    entries: Ints
    distribution: Distribution


def independent_factors(parameters: Layout, distributions: Mapping[str, Distribution]) -> list[Factor]:
    """One factor for each continuous parameter, and one for each independent step of each group of scenarios."""
    factors: list[Factor] = []
    groups: dict[str | None, dict[str, Discrete]] = {}
    entries = {block.name: block.positions for block in parameters}
    for name in parameters.names:
        if isinstance(dist := distributions[name], Discrete):
            groups.setdefault(dist.group, {})[name] = dist
        else:
            factors.append(Factor(entries[name], dist))
    for tables in groups.values():
        factors += _step_factors(np.concatenate([entries[name] for name in tables]), _joint_table(tables))
    return factors


def _joint_table(tables: dict[str, Discrete]) -> Discrete:
    """Join the tables of a group into one with the columns of all, matching their scenarios by label."""
    (first_name, first), *_ = tables.items()
    labels = keys(first.labels)
    columns = []
    for name, table in tables.items():
        pair = " and ".join(f"{n} ({t.origin})" if t.origin else n for n, t in ((first_name, first), (name, table)))
        own = labels if table.labels.equals(first.labels) else keys(table.labels)
        if len(unshared := labels.symmetric_difference(own)):
            raise InputError(f"{pair} are one joint table, but only one has scenario {listing(unshared)}. {_ADVICE}")
        order = own.get_indexer(labels)
        if (differs := ~np.isclose(table.probabilities[order], first.probabilities, rtol=1e-6, atol=1e-12)).any():
            at = int(np.argmax(differs))
            raise InputError(
                f"{pair} are one joint table, but give scenario {labels[at]} the probabilities "
                f"{first.probabilities[at]:g} and {table.probabilities[order[at]]:g}. {_ADVICE}"
            )
        if table.parts.max() != first.parts.max():
            raise InputError(f"{pair} are one joint table, but differ in what is independent. {_ADVICE}")
        columns.append(table.values[order])
    return replace(first, values=np.hstack(columns), parts=np.concatenate([table.parts for table in tables.values()]))


def _step_factors(entries: Ints, table: Discrete) -> list[Factor]:
    """Split a table into a factor for each independent step.

    Equal rows of a step are merged, since the number of scenarios is the product of the steps' numbers of rows.
    """
    if not table.parts.any():
        return [Factor(entries, table)]
    factors = []
    for part in range(int(table.parts.max()) + 1):
        own = table.parts == part
        step = replace(table, values=table.values[:, own])
        _, first, inverse = np.unique(step.values, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)
        weights = np.bincount(inverse.ravel(), table.probabilities).astype(float)
        factors.append(Factor(entries[own], step.only(first[order], weights[order])))
    return factors
