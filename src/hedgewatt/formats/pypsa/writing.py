"""`to_pypsa`: putting a plan back into its network, by the code with which PyPSA assigns its own solutions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, listing, suggestion, warn
from hedgewatt.formats.pypsa.attributes import BLEND, Attribute, differing, time_labels
from hedgewatt.formats.pypsa.built import CONSTANT, apply_hook, create_model
from hedgewatt.formats.pypsa.hooks import forbidding_model, objective_at
from hedgewatt.formats.pypsa.networks import HOOK, Network, calling_pypsa, load_copy, scenario_network
from hedgewatt.formats.pypsa.probing import INFLOW
from hedgewatt.labels import SCENARIO, Block, Layout, coords_of, key, keys
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program

_MISMATCH = "The plan was not made for this network. Pass the network and the options that hw.from_pypsa was given."


def to_pypsa(
    plan: Plan, network: Any, *, scenario: str | int | None = None, options: Mapping[str, Any] | None = None
) -> Network:
    """A copy of a PyPSA network that holds a plan as its solution, for PyPSA's statistics and maps.

    If the plan keeps no table of its recourse decisions, only its first-stage decisions are written, with a warning.

    Args:
        plan: A plan for a model from `hw.from_pypsa`.
        network: The network that `hw.from_pypsa` was given, or its path. It is left as it is.
        scenario: The label of the one scenario to write. By default all the plan's scenarios are written.
        options: The options that `hw.from_pypsa` was given.

    Returns:
        A solved `pypsa.Network`, with marginal prices if the plan has them. It has scenarios if several are written.

    Example:
        The load is 80 or 100. Capacity must cover 100, and 80 of it runs in the low scenario.

        >>> import pypsa
        >>> pypsa.options.api.legacy_string_dtype = True  # or PyPSA warns that its default will change
        >>> n = pypsa.Network()
        >>> _ = n.add("Bus", "town")
        >>> _ = n.add("Load", "homes", bus="town", p_set=90)
        >>> _ = n.add("Generator", "gas", bus="town", p_nom_extendable=True, capital_cost=10, marginal_cost=2)
        >>> load = hw.Scenarios(pd.DataFrame({"scenario": ["low", "high"], "homes": [80, 100]}))
        >>> plan = hw.solve(hw.from_pypsa(n, {"loads.p_set": load}, static="loads.p_set"), hw.Stochastic())
        >>> low = hw.to_pypsa(plan, n, scenario="low")
        >>> round(float(low.generators.p_nom_opt["gas"]), 2), round(float(low.generators_t.p["gas"].sum()), 2)
        (100.0, 80.0)
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan is a {type(plan).__name__}. Pass what hw.solve or hw.load returned, then the network.")
    decisions = plan._require_decisions()
    program = plan._program
    full = load_copy(network)
    outcomes, recourse = decisions.scenarios, decisions.later
    if outcomes is None or (recourse is None and program.recourse.any()):
        warn("The plan keeps no table of its recourse decisions, so the network gets only the first-stage ones.")
        outcomes, recourse = program.knowledge.at_mean(), None
    labels = keys(outcomes.labels)
    if scenario is not None and key(scenario) not in labels:
        raise InputError(f'The plan has no scenario "{scenario}". {suggestion(scenario, labels)}')
    chosen = np.arange(len(labels)) if scenario is None else np.flatnonzero(labels == key(scenario))
    if len(chosen) > 1 and any(not curve.empty for part in full.components for curve in part.piecewise.values()):
        raise InputError(
            "PyPSA cannot give scenarios to a network with piecewise curves. "
            f"Name the scenario to write, one of: {listing(labels)}."
        )
    with forbidding_model(network):
        writer = _Writer(program, full, options or {})
    solved = []
    for at in chosen:
        values = np.empty(program.columns.size)
        values[~program.recourse] = decisions.now
        values[program.recourse] = np.nan if recourse is None else recourse[at]
        priced = decisions.prices is not None and not np.isnan(values).any()
        prices = np.asarray(decisions.prices)[at] if priced else None
        solved.append(writer.solved(labels[int(at)], outcomes.values[at], values, prices))
    if len(solved) == 1:
        return solved[0]
    joined = _joined(solved, pd.Series(outcomes.probabilities, index=labels))
    joined._objective = plan.objective
    joined._objective_constant = float(outcomes.probabilities @ [part._objective_constant for part in solved])
    return joined


class _Writer:
    """Writes solutions into copies of a network. PyPSA builds its model once, and gets one solution after another."""

    def __init__(self, program: Program, full: Network, options: Mapping[str, Any]) -> None:
        self._program = program
        self._full = full
        self._options = options
        self._plain = scenario_network(full)
        self._spans = {self._attribute(block): block.span for block in program.parameters if block.name != BLEND}
        self._blended = differing(full, self._spans) if BLEND in program.parameters.names else []
        self._built = self._network_at_mean()
        self._model = create_model(self._built, options)
        apply_hook(self._built, options)
        if set(self._model.variables) - {CONSTANT} != set(program.columns.names):
            raise InputError(_MISMATCH)
        for block in program.columns:
            found = coords_of(self._model.variables[block.name].labels)
            same_shape = block.active.shape == tuple(map(len, found))
            if not (same_shape and all(map(_same_labels, found[-1:], block.coords[-1:]))):
                raise InputError(f"{block.name} has other labels. {_MISMATCH}")

    def _attribute(self, block: Block) -> Attribute:
        """The attribute that a parameter stands for. The network must have its components and snapshots."""
        attribute = Attribute(block.name, block.coords)
        lists = {component.list_name: component for component in self._plain.components.values()}
        if attribute.place[0] not in lists or not attribute.names.isin(lists[attribute.place[0]].static.index).all():
            raise InputError(_MISMATCH)
        if len(block.coords) > 1 and not all(map(_same_labels, time_labels(self._plain), block.coords)):
            raise InputError(f"{block.name} has other snapshots. {_MISMATCH}")
        return attribute

    def _network_at_mean(self) -> Network:
        """The network at the parameters' mean, but with some inflow everywhere: without it PyPSA has no spill."""
        network = load_copy(self._plain)
        for attribute, span in self._spans.items():
            mean = self._program.knowledge.mean[span]
            attribute.put(network, np.where(mean > 0, mean, 1.0) if attribute.place == INFLOW else mean)
        return network

    def _network_at(self, label: str, outcome: Floats) -> Network:
        """The network in this outcome. If that is one of its own scenarios, it has all that scenario's attributes."""
        weights = np.asarray(keys(self._full.scenarios) == label, dtype=float)
        if BLEND in self._program.parameters.names:
            weights = outcome[self._program.parameters[BLEND].span]
            if len(weights) != len(self._full.scenarios):
                raise InputError(f"The network has other scenarios. {_MISMATCH}")
        if np.count_nonzero(weights) == 1:
            network = scenario_network(self._full, int(weights.argmax()))
        else:
            network = load_copy(self._plain)
            for attribute, values in self._blended:
                attribute.put(network, weights @ values)
        for attribute, span in self._spans.items():
            attribute.put(network, outcome[span])
        return network

    def solved(self, label: str, outcome: Floats, values: Floats, prices: Floats | None) -> Network:
        """The network in this outcome, with these values of the columns, and any prices, as its solution."""
        model = self._model
        network = self._network_at(label, outcome)
        constant = self._constant(network, outcome)
        for name in ("_model", "_optimize_window", "_multi_invest", "_linearized_uc", "_committable_big_m"):
            setattr(network, name, getattr(self._built, name))
        for block in self._program.columns:
            variable = model.variables[block.name]
            variable.solution = variable.labels.copy(data=block.labelled(values[block.span]).data)
        if CONSTANT in model.variables:
            model.variables[CONSTANT].solution = model.variables[CONSTANT].lower
        model.status, model.termination_condition = "ok", "optimal"
        model.objective.set_value(objective_at(self._program, values, outcome))
        with calling_pypsa():
            network.calculate_dependent_values()
            network.optimize.assign_solution()
            if prices is not None:
                self._set_duals(prices)
                network.optimize.assign_duals()
            network.optimize.post_processing()
        network._model = None
        network._objective_constant = constant
        return network

    def _constant(self, network: Network, outcome: Floats) -> float:
        """The capital cost of installed capacity. It is the program's constant, unless a hook changed that."""
        if self._options.get(HOOK) is not None:
            network = load_copy(network)
            create_model(network, self._options)
            return float(network._objective_constant)
        return -float(self._program.constants_at(outcome[None])[0]) + 0.0

    def _set_duals(self, prices: Floats) -> None:
        """Give the prices to linopy's constraints. Those that were moved to a group are found by their names."""
        constraints = dict(self._model.constraints.items())
        rows = self._program.rows
        moved = {
            text: price
            for block in rows
            if block.name not in constraints and block.dims == ["row"]
            for text, price in zip(block.coords[0], prices[block.span], strict=True)
        }
        for name, constraint in constraints.items():
            labels = constraint.labels
            duals = np.full(labels.shape, np.nan)
            if name in rows.names and rows[name].active.shape == labels.shape:
                duals[rows[name].active] = prices[rows[name].span]
            if moved and (lacking := np.isnan(duals) & (labels.values >= 0)).any():
                texts = Layout.of({name: (coords_of(labels), lacking)}).entry_names()
                duals[lacking] = [moved.get(text, np.nan) for text in texts]
            constraint.dual = labels.copy(data=duals)


def _same_labels(one: Any, other: Any) -> bool:
    return bool(one.equals(other) or keys(one).equals(keys(other)))


def _joined(parts: list[Network], probabilities: "pd.Series[float]") -> Network:
    """One network with a scenario for each of `parts`."""
    joined = load_copy(parts[0])
    labels = list(probabilities.index)
    with calling_pypsa():
        joined.set_scenarios(probabilities)
    for component in joined.components.values():
        own = [part.c[component.name] for part in parts]
        if not component.static.empty:
            component.static = pd.concat([one.static for one in own], keys=labels, names=[SCENARIO])
        for attribute in list(component.dynamic):
            frames = [one.dynamic[attribute] for one in own]
            if not all(frame.empty for frame in frames):
                component.dynamic[attribute] = pd.concat(frames, keys=labels, names=[SCENARIO], axis=1)
    return joined
