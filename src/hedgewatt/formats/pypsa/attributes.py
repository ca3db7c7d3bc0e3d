"""The attributes of a network that are uncertain: as the user declares them, or as its own scenarios differ."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import InputError, listing, nearest, suggestion
from hedgewatt.formats.pypsa.networks import Network
from hedgewatt.labels import SCENARIO, Labels, key
from hedgewatt.tables.shapes import WantedDims, shape_of
from hedgewatt.tables.table import Table, fold
from hedgewatt.tables.values import load
from hedgewatt.uncertainty.binding import Target, Uncertainty, bind
from hedgewatt.uncertainty.distributions import Discrete, Distribution
from hedgewatt.uncertainty.scenarios import Scenarios, normalised_probabilities

NAME = "name"
OWN = " (own)"
"""The suffix of a parameter from the network's own scenarios, where its attribute is declared for other components."""

BLEND = "network"
"""The parameter that stands for a network's own scenarios where their attributes do not enter affinely.

It has an entry for each scenario, which is 1 in that scenario and 0 in the others.
"""


@dataclass(frozen=True, eq=False)
class Attribute:
    """One attribute of some components: for each snapshot and component, or once for each component."""

    parameter: str
    coords: tuple[Labels, ...]

    @property
    def place(self) -> tuple[str, str]:
        """The list of components and the attribute, such as ("generators", "p_max_pu")."""
        components, _, attribute = self.parameter.removesuffix(OWN).partition(".")
        return components, attribute

    @property
    def names(self) -> Labels:
        """The names of the components."""
        return self.coords[-1]

    def put(self, network: Network, values: Floats) -> None:
        """Write these values into the network, in place of its own."""
        list_name, attribute = self.place
        component = network.c[list_name]
        series = component.dynamic.get(attribute)
        if series is not None:
            series = component.dynamic[attribute] = series.drop(columns=self.names, errors="ignore")
        if len(self.coords) == 1:
            component.static[attribute] = component.static[attribute].astype(float)
            component.static.loc[self.names, attribute] = values
        else:
            own = pd.DataFrame(values.reshape(len(network.snapshots), -1), network.snapshots, self.names)
            component.dynamic[attribute] = pd.concat([series, own], axis=1).rename_axis(columns=NAME)


def time_labels(network: Network) -> tuple[Labels, ...]:
    """The labels of the snapshots. An investment period is named only if the same moment occurs in several."""
    snapshots = network.snapshots
    if not isinstance(snapshots, pd.MultiIndex):
        return (snapshots.rename("snapshot"),)
    periods, steps = snapshots.unique(0), snapshots.unique(1)
    if len(steps) == len(snapshots):
        return (steps.rename("snapshot"),)
    if snapshots.equals(pd.MultiIndex.from_product([periods, steps])):
        return periods.rename("period"), steps.rename("snapshot")
    return (pd.Index([f"{period} {key(step)}" for period, step in snapshots], name="snapshot"),)


def declared(network: Network, name: str, uncertainty: Uncertainty, static: bool) -> tuple[Attribute, Distribution]:
    """The attribute `list.attribute` of the components that the user's values name, and its distribution."""
    known = {f"{component.list_name}.{attribute}": component for component, attribute in _numeric_attributes(network)}
    if name not in known:
        raise InputError(_unknown_message(network, name, known))
    names = pd.Index(known[name].static.index, name=NAME)
    over_time = name.partition(".")[2] in known[name].dynamic and not static
    wanted = {str(labels.name): labels for labels in (*(time_labels(network) if over_time else ()), names)}
    coords, distribution = bind(uncertainty, Target(name, _narrowed(uncertainty, name, wanted), [NAME]))
    return Attribute(name, coords), distribution


def _components(network: Network) -> list[Any]:
    """The kinds of component that the network has any of, apart from the standard types of lines and transformers."""
    kinds = network.components.values()
    return [kind for kind in kinds if not kind.static.empty and kind.name not in network.standard_type_components]


def _inputs(network: Network, kind: str | None = None) -> Iterator[tuple[Any, str]]:
    """Each component with each attribute that PyPSA defines as an input. `kind` keeps those of one type."""
    for component in _components(network):
        defaults = component.defaults
        for attribute in defaults.index[defaults["status"].str.startswith("Input")].drop(NAME, errors="ignore"):
            if kind in (None, defaults.loc[attribute, "typ"].__name__):
                yield component, attribute


def _custom_attributes(network: Network) -> Iterator[tuple[Any, str]]:
    """Each component with each attribute that PyPSA does not define. A global constraint or a hook may read those."""
    for component in _components(network):
        for attribute in dict.fromkeys([*component.static, *component.dynamic]):
            if attribute not in component.defaults.index and isinstance(attribute, str):
                yield component, attribute


def _numeric_attributes(network: Network) -> Iterator[tuple[Any, str]]:
    """The attributes that may be declared uncertain."""
    yield from _inputs(network, "float")
    for component, attribute in _custom_attributes(network):
        if attribute in component.dynamic or component.static[attribute].dtype.kind in "fi":
            yield component, attribute


def _unknown_message(network: Network, name: str, known: Collection[str]) -> str:
    """The message for a name that is no attribute that can be uncertain."""
    components = name.partition(".")[0]
    if any(own.list_name == components and own.static.empty for own in network.components.values()):
        return f"{name}: the network has no {components}."
    if name in {f"{component.list_name}.{attribute}" for component, attribute in _inputs(network)}:
        return f"{name} is no real number, so it does not enter the model affinely and cannot be uncertain."
    if similar := nearest(name, known):
        return f'the network has no input "{name}". Did you mean "{similar}"?'
    return f'the network has no input "{name}". Name a list and its attribute, as in "generators.p_max_pu".'


def _narrowed(uncertainty: Uncertainty, name: str, wanted: dict[str, Labels]) -> WantedDims:
    """The labels to read, narrowed to one component if the table's only column of values is headed by its name.

    Such a column would otherwise be repeated for every component.
    """
    scenarios = isinstance(uncertainty, Scenarios)
    fields = ("values",) if scenarios else ("mean", "lower", "upper")
    given = [value for field in fields if (value := getattr(uncertainty, field, None)) is not None]
    tables = [table for value in given if isinstance(table := load(value, name), Table)]
    names = wanted[NAME]
    if not tables or len(names) == 1:
        return wanted
    shape = shape_of(tables[0], {SCENARIO: None, **wanted} if scenarios else wanted, name)
    if NAME in shape.keys or shape.spread is not None:
        return wanted
    if (heading := tables[0].header[shape.values[0]]) in names:
        return wanted | {NAME: names[names == heading]}
    if fold(heading) not in ("value", fold(name), fold(name.partition(".")[2]), *fields):
        raise InputError(
            f'{tables[0].origin}: "{heading}" is none of the network\'s {name.partition(".")[0]}. '
            f'{suggestion(heading, names)} To mean them all, head the column "value".'
        )
    return wanted


def differing(network: Network, taken: Collection[Attribute]) -> list[tuple[Attribute, Floats]]:
    """The real-valued attributes in which the network's scenarios differ, with their values by scenario.

    The components of the attributes in `taken` are left out, as the user has declared those.
    """
    if not network.has_scenarios:
        return []
    found = []
    for component, attribute in (*_inputs(network), *_custom_attributes(network)):
        name = f"{component.list_name}.{attribute}"
        names = pd.Index(component.names, name=NAME)
        for other in taken:
            if other.parameter == name:
                name += OWN
                names = names[~names.isin(other.names)]
        values = _by_scenario(network, component, attribute, names)
        differs = _differs(values)
        if not (chosen := differs.any(axis=0)).any():
            continue
        if _is_finite(values[:, :, chosen]):
            coords = (*(time_labels(network) if _has_series(component, attribute) else ()), names[chosen])
            found.append((Attribute(name, coords), values[:, :, chosen].reshape(len(values), -1)))
        elif attribute in component.defaults.index and not _is_finite(values[:, differs]):
            raise InputError(
                f"{name} of {listing(names[chosen])} differs between the network's scenarios, and is not a finite "
                "real number in each. The scenarios must have models of one shape: make them agree."
            )
    return found


def differing_names(network: Network) -> list[str]:
    """The name of every attribute, of any type, that the network's scenarios disagree on. Results are left out."""
    names = []
    for component in network.components.values() if network.has_scenarios else ():
        results = component.defaults.index[component.defaults["status"] == "Output"]
        for attribute in dict.fromkeys([*component.static, *component.dynamic]) if len(component.static) else ():
            if attribute in results or attribute == "obj":
                continue
            if _differs(_by_scenario(network, component, attribute, component.names)).any():
                names.append(f"{component.list_name}.{attribute}")
    return names


def require_same_components(network: Network) -> None:
    """Refuse a network whose scenarios do not all have the same components."""
    for component in network.components.values() if network.has_scenarios else ():
        if SCENARIO in component.static.index.names and component.name != "SubNetwork":
            every = pd.MultiIndex.from_product([network.scenarios, component.names])
            for scenario, name in every.difference(component.static.index)[:1]:
                raise InputError(
                    f'The network\'s scenario "{scenario}" lacks "{name}" among its {component.list_name}. '
                    "Add it there, with no capacity if it is not to be used."
                )


def _has_series(component: Any, attribute: str) -> bool:
    return attribute in component.dynamic and not component.dynamic[attribute].empty


def _by_scenario(network: Network, component: Any, attribute: str, names: Labels) -> np.ndarray:
    """An attribute's values by scenario, snapshot and component.

    A static attribute has one snapshot, and what is not given is NaN.
    """
    every = pd.MultiIndex.from_product([network.scenarios, names])
    table = np.full((1, len(every)), np.nan)
    if attribute in component.static and SCENARIO in component.static.index.names:
        table = component.static[attribute].reindex(every).to_numpy()[None]
    if _has_series(component, attribute) and SCENARIO in (series := component.dynamic[attribute]).columns.names:
        table = np.where(every.isin(series.columns), series.reindex(columns=every).to_numpy(), table)
    return table.reshape(len(table), len(network.scenarios), len(names)).transpose(1, 0, 2)


def _differs(values: np.ndarray) -> Bools:
    """Whether the scenarios differ, for each snapshot and component."""
    absent = pd.isna(values)
    given = np.where(absent, 0, values) if absent.any() else values
    return np.asarray(((given != given[0]) | (absent != absent[0])).any(axis=0))


def _is_finite(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool(np.isfinite(values).all())


def own_distribution(network: Network, values: Floats) -> Discrete:
    """The distribution that takes one row of `values` in each of the network's scenarios, with their probabilities."""
    weights = normalised_probabilities(network.scenario_weightings["weight"].to_numpy(float), "the network's scenarios")
    labels = pd.Index(list(network.scenarios), name=SCENARIO)
    limit = np.full(values.shape[1], np.inf)
    return Discrete(values, weights, labels, np.zeros(len(limit), dtype=np.int64), -limit, limit, origin="the network")
