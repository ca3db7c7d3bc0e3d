"""Putting a plan back into its network, by the code with which PyPSA assigns its own solutions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, listing, suggestion, warn
from hedgewatt.formats.names import Names
from hedgewatt.formats.pypsa.attributes import BLEND, Attribute, differing, time_labels
from hedgewatt.formats.pypsa.hooks import model_out_of_reach
from hedgewatt.formats.pypsa.networks import (
    CONSTANT,
    HOOK,
    Network,
    apply_hook,
    calling_pypsa,
    create_model,
    own_copy,
    single,
)
from hedgewatt.formats.pypsa.probing import INFLOW
from hedgewatt.labels import SCENARIO, Block, Layout, coords_of, key, keys
from hedgewatt.plans.plan import Plan

_OTHER = "The plan was not made for this network. Pass the network and the options that hw.from_pypsa was given."


def to_pypsa(
    plan: Plan, network: Any, *, scenario: str | int | None = None, options: Mapping[str, Any] | None = None
) -> Network:
    """A copy of the network that holds the plan as its solution, for PyPSA's statistics and maps.

    A plan for several scenarios gives a network with those scenarios, or a plain one with the `scenario` named.
    `network` and `options` are those that `from_pypsa` was given.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan is a {type(plan).__name__}. Pass what hw.solve or hw.load returned, then the network.")
    decisions, program, whole = plan._decided(), plan._program, own_copy(network)
    outcomes, later = decisions.scenarios, decisions.later
    if outcomes is None or (later is None and program.recourse.any()):
        warn("The plan keeps no table of its later decisions, so the network gets only what is decided now.")
        outcomes, later = program.knowledge.at_mean(), np.full((1, program.recourse.sum()), np.nan)
    labels = keys(outcomes.labels)
    if scenario is not None and key(scenario) not in labels:
        raise InputError(f'The plan has no scenario "{scenario}". {suggestion(scenario, labels)}')
    chosen = np.arange(len(labels)) if scenario is None else np.flatnonzero(labels == key(scenario))
    if len(chosen) > 1 and any(not curve.empty for part in whole.components for curve in part.piecewise.values()):
        raise InputError(
            "PyPSA cannot give scenarios to a network with piecewise curves. "
            f"Name the scenario to write, one of: {listing(labels)}."
        )
    with model_out_of_reach(network):
        writer = _Writer(plan, whole, options or {})
    solved = []
    for at in chosen:
        values = np.empty(program.columns.size)
        values[~program.recourse], values[program.recourse] = decisions.now, np.nan if later is None else later[at]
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
    """PyPSA builds its model once, and is then told one solution after another."""

    def __init__(self, plan: Plan, whole: Network, options: Mapping[str, Any]) -> None:
        self._program, self._plain = plan._program, single(whole)
        self._blocks = [block for block in self._program.parameters if block.name != BLEND]
        self._attributes = [self._attribute(block) for block in self._blocks]
        self._blended = differing(whole, self._attributes) if BLEND in self._program.parameters.names else []
        self._whole = whole
        self._options = options
        self._built = self._to_build()
        self._model = create_model(self._built, options)
        apply_hook(self._built, options)
        if set(self._model.variables) - {CONSTANT} != set(self._program.columns.names):
            raise InputError(_OTHER)
        for block in self._program.columns:
            found = coords_of(self._model.variables[block.name].labels)
            if block.active.shape != tuple(map(len, found)) or not all(map(_same, found[-1:], block.coords[-1:])):
                raise InputError(f"{block.name} has other labels. {_OTHER}")

    def _attribute(self, block: Block) -> Attribute:
        attribute = Attribute(block.name, block.coords)
        lists = {component.list_name: component for component in self._plain.components.values()}
        if attribute.place[0] not in lists or not attribute.names.isin(lists[attribute.place[0]].static.index).all():
            raise InputError(_OTHER)
        if len(block.coords) > 1 and not all(map(_same, time_labels(self._plain), block.coords)):
            raise InputError(f"{block.name} has other snapshots. {_OTHER}")
        return attribute

    def _to_build(self) -> Network:
        """At the mean. Where there is no inflow PyPSA has no spill, so there is some everywhere."""
        network = own_copy(self._plain)
        for attribute, block in zip(self._attributes, self._blocks, strict=True):
            mean = self._program.knowledge.mean[block.span]
            attribute.put(network, np.where(mean > 0, mean, 1.0) if attribute.place == INFLOW else mean)
        return network

    def _with(self, label: str, outcome: Floats) -> Network:
        """The network in this outcome. If that is one of its own scenarios, it has all that scenario's attributes."""
        own = np.asarray(keys(self._whole.scenarios) == label, dtype=float)
        if BLEND in self._program.parameters.names:
            own = outcome[self._program.parameters[BLEND].span]
            if len(own) != len(self._whole.scenarios):
                raise InputError(f"The network has other scenarios. {_OTHER}")
        if np.count_nonzero(own) == 1:
            network = single(self._whole, int(own.argmax()))
        else:
            network = own_copy(self._plain)
            for attribute, values in self._blended:
                attribute.put(network, own @ values)
        for attribute, block in zip(self._attributes, self._blocks, strict=True):
            attribute.put(network, outcome[block.span])
        return network

    def solved(self, label: str, outcome: Floats, values: Floats, prices: Floats | None) -> Network:
        program, model, network = self._program, self._model, self._with(label, outcome)
        constant = self._constant(network, outcome)
        for name in ("_model", "_optimize_window", "_multi_invest", "_linearized_uc", "_committable_big_m"):
            setattr(network, name, getattr(self._built, name))
        for block in program.columns:
            variable = model.variables[block.name]
            variable.solution = variable.labels.copy(data=block.labelled(values[block.span]).data)
        if CONSTANT in model.variables:
            model.variables[CONSTANT].solution = model.variables[CONSTANT].lower
        cost = program.sign * float(program.total_cost(values[None], outcome[None])[0])
        model.status, model.termination_condition = "ok", "optimal"
        model.objective.set_value(cost)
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
        """The capital cost of what is there already. It is the program's constant, unless a hook changed that."""
        if self._options.get(HOOK) is not None:
            create_model(network := own_copy(network), self._options)
            return float(network._objective_constant)
        return -float(self._program.constants_at(outcome[None])[0]) + 0.0

    def _set_duals(self, prices: Floats) -> None:
        """Rows that a group took are found again by their names."""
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
                texts = Names.of(Layout.of({name: (coords_of(labels), lacking)}), "row").texts
                duals[lacking] = [moved.get(text, np.nan) for text in texts]
            constraint.dual = labels.copy(data=duals)


def _same(one: Any, other: Any) -> bool:
    return bool(one.equals(other) or keys(one).equals(keys(other)))


def _joined(parts: list[Network], probabilities: "pd.Series[float]") -> Network:
    joined, labels = own_copy(parts[0]), list(probabilities.index)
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
