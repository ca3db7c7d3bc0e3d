"""Scenarios: a table of possible outcomes."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, nearest, warn
from hedgewatt.labels import PROBABILITY, SCENARIO, Labels, coords_of
from hedgewatt.tables.shapes import column_labels, shape_of
from hedgewatt.tables.table import Table, fold
from hedgewatt.tables.values import Value, load, origin, to_array
from hedgewatt.uncertainty.binding import Target, Uncertainty
from hedgewatt.uncertainty.distributions import Discrete

_ROUNDING = 2e-4
"""How far from 1 a sum of probabilities may be and still be rescaled: thirds written as 0.3333 pass."""

_LIKE_PROBABILITY = ("prob", "proba", "weight", "weights", "likelihood", "chance")


@dataclass(frozen=True, eq=False)
class Scenarios(Uncertainty):
    """A discrete distribution: a table of possible outcomes along the dimension `scenario`.

    Args:
        values: The outcomes, as a list, a file or a labelled table. A table may have a column `probability`.
        probabilities: The probability of each scenario. By default they are the table's own, or else all equal.
        group: The scenarios of all the parameters in a group are one joint table, matched by label. Different groups
            are independent. By default all parameters are in one group.
        independent: A dimension along which each step picks its scenario independently, which makes a tree.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([80, 120], probabilities=[0.75, 0.25]), name="demand")
        >>> bought = m.add_variables(lower=demand, name="bought", observes=demand)
        >>> m.add_objective(2 * bought)
        >>> round(hw.solve(m, hw.Stochastic()).objective, 2)  # 2 * (0.75 * 80 + 0.25 * 120)
        180.0
    """

    values: Value
    probabilities: Value = None
    _: KW_ONLY
    group: str | None = None
    independent: str | None = None

    kind = "scenarios"

    def _bind(self, target: Target) -> tuple[Target, Discrete]:
        values = load(self.values, target.name)
        dims = target.dims_from({"values": self.values if isinstance(self.values, pd.DataFrame) else values})
        wanted = {SCENARIO: None, **dims}
        array = to_array(values, wanted, target.name, partial=target.partial)
        labels = coords_of(array)[0]
        target = target.over(array.isel({SCENARIO: 0}, drop=True))

        stated: Floats | None = None
        if isinstance(values, Table) and (column := values.find(PROBABILITY)) is not None:
            scenario_column = shape_of(values, wanted, target.name).keys.get(SCENARIO)
            stated = _column_probabilities(values, column, scenario_column, labels)
        elif isinstance(values, xr.DataArray) and PROBABILITY in values.coords:
            stated = to_array(values[PROBABILITY], {SCENARIO: labels}, target.field_name(PROBABILITY)).values
        where = origin(values, target.name)
        if self.probabilities is not None:
            if stated is not None:
                raise InputError(f"{where}: probabilities are given both here and by the key probabilities. Keep one.")
            where = origin(self.probabilities, target.field_name("probabilities"))
            stated = _given_probabilities(self.probabilities, labels, where)
        if stated is None and isinstance(values, Table):
            _warn_of_unread_probabilities(values, where)
        weights = np.full(len(labels), 1 / len(labels)) if stated is None else _validated(stated, labels, where)

        parts = np.zeros(target.shape, dtype=np.int64)
        if self.independent is not None:
            parts = np.indices(target.shape)[target.axis(self.independent, "independent")]
        lower, upper = target.limits(None, None)
        flat = array.values.reshape(len(labels), -1)
        return target, Discrete(flat, weights, labels, parts.ravel(), lower, upper, origin(self.values, ""), self.group)


def _warn_of_unread_probabilities(table: Table, where: str) -> None:
    """Warn of a column that looks meant for probabilities, but is not headed `probability`."""
    for heading in table.header:
        if fold(heading) in _LIKE_PROBABILITY or nearest(fold(heading), [PROBABILITY], cutoff=0.8):
            warn(f'{where}: the scenarios count as equally likely. If "{heading}" says not, head it probability.')


def _given_probabilities(value: Value, labels: Labels, what: str) -> Floats:
    """Read the argument `probabilities`, in the order of the scenarios."""
    value = load(value, what)
    if isinstance(value, Table) and value.chosen is None and value.find(PROBABILITY) is not None:
        value = value.choosing(PROBABILITY)
    return to_array(value, {SCENARIO: labels}, what).values


def _column_probabilities(table: Table, column: int, scenario_column: int | None, labels: Labels) -> Floats:
    """Read each scenario's probability from a column, which repeats it if a scenario has several rows."""
    numbers = table.numbers(column)
    table.refuse(numbers < 0, column, "{:g} is negative. A probability is from 0 to 1.", numbers)
    if scenario_column is None:
        if len(table) != len(labels):
            raise InputError(f"{table.origin}: a column probability needs a column scenario. Add one.")
        return numbers
    positions = column_labels(table, scenario_column, SCENARIO, labels)[1]
    first = np.unique(positions, return_index=True)[1]
    fault = "{:g} differs from row {} of the same scenario. Repeat one probability on each of its rows."
    table.refuse(numbers != numbers[first][positions], column, fault, numbers, table.lines[first][positions])
    return numbers[first]


def _validated(probabilities: Floats, labels: Labels, where: str) -> Floats:
    """Refuse negative probabilities, and scale them to sum to 1."""
    if (least := probabilities.min()) < 0:
        scenario = labels[int(probabilities.argmin())]
        raise InputError(f"{where}: scenario {scenario} has the negative probability {least:g}. Use 0 to 1.")
    advice = "Correct them, or leave them out for equal ones."
    return normalised_probabilities(probabilities, where, ", column probability", advice)


def normalised_probabilities(
    probabilities: Floats, where: str, column: str = "", advice: str = "Correct them."
) -> Floats:
    """Scale probabilities to sum to 1. A sum that rounding cannot explain is refused."""
    total = probabilities.sum()
    if abs(total - 1) > _ROUNDING:
        raise InputError(f"{where}{column}: the probabilities sum to {total:.6g}, not 1. {advice}")
    if abs(total - 1) > 1e-9:
        warn(f"{where}: the probabilities sum to {total:.10g}, and were scaled to sum to 1.")
    return np.asarray(probabilities / total)
