"""Reading the tables, distributions, distances and slopes that an ambiguity set is declared with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted, listing, located, suggestion
from hedgewatt.labels import PROBABILITY, SCENARIO, Labels, keys
from hedgewatt.methods.dro.sets import Wasserstein
from hedgewatt.options import choose, construct
from hedgewatt.program.program import Program
from hedgewatt.tables.matrices import to_square
from hedgewatt.tables.shapes import without_remarks
from hedgewatt.tables.table import Table
from hedgewatt.tables.values import Value, load, origin, to_array
from hedgewatt.uncertainty.joint import JointDistribution, Outcomes
from hedgewatt.uncertainty.kinds import KINDS
from hedgewatt.uncertainty.scenarios import normalised_probabilities

_MOST_SCENARIOS = 5000
"""The most scenarios whose distances are all kept."""


def read_distributions(value: Value, scenarios: Outcomes, what: str, dim: str) -> tuple[Labels, Floats]:
    """Read a table with a distribution in each column. Return the names, and the probabilities by scenario and name."""
    _require_listed(scenarios, what)
    loaded = load(value, what)
    where = origin(value, what)
    single_name = None
    if isinstance(loaded, Table) and (column := _column_of_values(loaded, dim)) is not None:
        loaded = replace(loaded, chosen=column)
        single_name = [loaded.header[column]] if loaded.find(dim) is None else None
    if single_name is None:
        table = to_array(loaded, {SCENARIO: scenarios.labels, dim: None}, what)
    else:
        table = to_array(loaded, {SCENARIO: scenarios.labels}, what).expand_dims({dim: single_name}, axis=1)
    names = table.indexes[dim]
    columns = []
    for name, column in zip(names, table.values.T, strict=True):
        if column.min() < 0:
            scenario = scenarios.labels[int(column.argmin())]
            raise InputError(f"{where}, column {name}: scenario {scenario} has a negative probability. Use 0 to 1.")
        columns.append(normalised_probabilities(column, f"{where}, column {name}"))
    return names, np.column_stack(columns)


def _column_of_values(table: Table, dim: str) -> int | None:
    """The table's column of values, if it has only one.

    Beside any other, a column `probability` is taken for the declared distribution, and is passed over.
    """
    if table.chosen is not None:
        return table.chosen
    labels = table.find(SCENARIO) or 0, table.find(dim)
    columns = without_remarks(table, [at for at in range(len(table.header)) if at not in labels])
    columns = [at for at in columns if at != table.find(PROBABILITY)] or columns
    return columns[0] if len(columns) == 1 else None


def sample_components(
    joint: JointDistribution, laws: Mapping[str, Any], samples: int | None, seed: int
) -> tuple[Outcomes, Labels, Floats]:
    """Sample each distribution. Return all the outcomes end to end, the names, and each one's probabilities of them."""
    from scipy.linalg import block_diag

    parts = []
    for name, declared in laws.items():
        with located(f"laws.{name}"):
            parts.append(joint.replacing(_by_parameter(declared, joint)).checked().for_planning(samples, seed))
    components = np.asarray(block_diag(*(part.probabilities[:, None] for part in parts)), dtype=float)
    labels = [f"{name}/{label}" for name, part in zip(laws, parts, strict=True) for label in keys(part.labels)]
    values = np.vstack([part.values for part in parts])
    description = f"{counted(len(labels), 'outcome')} of the distributions {listing(laws)}"
    drawn = any(part.drawn for part in parts)
    outcomes = Outcomes(values, components.mean(axis=1), pd.Index(labels, name=SCENARIO), description, drawn)
    return outcomes, pd.Index(list(laws), name="component"), components


def _by_parameter(declared: Any, joint: JointDistribution) -> dict[str, Any]:
    """A component as a distribution for each parameter that it names. A model with one parameter need not name it."""
    if not isinstance(declared, Mapping) or isinstance(declared.get("kind"), str):
        names = joint.parameters.names
        if len(names) != 1:
            raise InputError(
                f"say which parameter this distribution is of, as a table with some of the keys {listing(names)}."
            )
        declared = {names[0]: declared}
    tables = {name: dict(own) for name, own in declared.items() if isinstance(own, Mapping)}
    return dict(declared) | {name: construct(choose(table, "kind", KINDS), table) for name, table in tables.items()}


def distances_of(ball: Wasserstein, scenarios: Outcomes) -> Floats | None:
    """The distances between the scenarios. None for total variation, which needs no table."""
    if ball._distance_name is not None:
        return distances_between(scenarios.values, ball._distance_name)
    _require_listed(scenarios, "distance")
    table = to_square(ball.distance, [scenarios.labels], "distance")
    if (wrong := (table < 0) | np.diag(np.diag(table) != 0)).any():
        source, target = np.argwhere(wrong)[0]
        where = origin(ball.distance, "distance")
        raise InputError(
            f"{where}: from {scenarios.labels[source]} to {scenarios.labels[target]} it is {table[source, target]:g}. "
            "A distance cannot be negative, and is 0 from a scenario to itself."
        )
    return table


def distances_between(values: Floats, name: str) -> Floats | None:
    from scipy.spatial.distance import cdist

    if name == "total-variation":
        return None
    if len(values) > _MOST_SCENARIOS:
        raise InputError(
            f"The {name} distances between {counted(len(values), 'scenario')} are too many. "
            f'Set samples to at most {_MOST_SCENARIOS:,}, or use distance = "total-variation".'
        )
    return np.asarray(cdist(values, values, "cityblock") if name == "l1" else cdist(values, values))


def read_slopes(given: Mapping[str, Value] | None, program: Program, scenarios: "Labels | None", what: str) -> Floats:
    """Read the option `what` into a column for each first-stage column, and a row for each scenario or else one row."""
    slopes = np.zeros((1 if scenarios is None else len(scenarios), program.columns.size))
    for name, value in (given or {}).items():
        if name not in program.columns.names:
            raise InputError(f'{what}: there is no variable "{name}". {suggestion(name, program.columns.names)}')
        block = program.columns[name]
        dims = ({} if scenarios is None else {SCENARIO: scenarios}) | dict(zip(block.dims, block.coords, strict=True))
        with located(what):
            table = to_array(value, dims, name).values.reshape(len(slopes), -1)
        slopes[:, block.span] = table[:, block.active.ravel()]
    faults = {
        "is a recourse variable. Name only first-stage variables": program.recourse,
        "has no finite bounds, which a global search needs. Give it some": ~np.isfinite(program.upper - program.lower),
    }
    if scenarios is not None:
        unbalanced = np.abs(slopes.sum(axis=0)) > 1e-9 * np.abs(slopes).sum(axis=0)
        faults["has slopes that do not sum to zero over the scenarios. Correct them"] = unbalanced
    for fault, columns in faults.items():
        if (wrong := np.flatnonzero(columns & slopes.any(axis=0))).size:
            raise InputError(f"{what}: {program.columns.name_of(wrong[0])} {fault}.")
    return np.asarray((slopes * program.units.columns)[:, ~program.recourse])


def _require_listed(scenarios: Outcomes, what: str) -> None:
    if scenarios.drawn:
        raise InputError(
            f"{what} is a table over listed scenarios, and this plan's are drawn. "
            "Declare the parameters as scenarios and remove samples; or for a mixture, give laws."
        )
