"""Checks that a hook, the user's `extra_functionality`, means here what it means to PyPSA."""

import contextlib
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.formats.pypsa.built import CONSTANT, BuiltModel
from hedgewatt.formats.pypsa.networks import HOOK, Network, load_copy, replacing_model, scenario_network
from hedgewatt.labels import SCENARIO
from hedgewatt.program.program import Program

_BY_SCENARIOS = re.compile(rf"CVaR.*|Bus.*-nodal_balance|{CONSTANT}")
"""What PyPSA itself may name differently, or leave out, in the model of one scenario."""

_TOLERANCE = 1e-9

_PER_SCENARIO_ADVICE = (
    "Here it is called for one scenario at a time. Write it so that it holds in each scenario and works on a network "
    'without scenarios too, as with .sum(["snapshot", "name"]) in place of .sum().'
)


class _ForbiddenModel:
    """Stands for the model of the user's own network, where whatever a hook added would be lost."""

    def _refuse(self, *_: object) -> NoReturn:
        raise InputError(f"{HOOK} uses the model of a network from outside it. Use the network that it is passed.")

    __getattr__ = __setattr__ = __getitem__ = _refuse


def forbidding_model(source: Any) -> contextlib.AbstractContextManager[None]:
    """Make any use of the model of the user's own network an error. `source` is that network, or its path."""
    return replacing_model(source, _ForbiddenModel()) if hasattr(source, "_model") else contextlib.nullcontext()


def warn_of_additions(source: Any, program: Program) -> None:
    """Warn of variables and constraints in `network.model` that the program lacks.

    Users add to that model and then call `solve_model`, but here PyPSA builds a new one.
    """
    if (model := getattr(source, "_model", None)) is None:
        return
    taken = {*program.columns.names, *program.rows.names}
    names = [name for name in (*model.variables, *model.constraints) if name not in taken]
    if lost := [name for name in names if not _BY_SCENARIOS.fullmatch(name)]:
        warn(
            f"network.model has {listing(lost)}, which this model lacks, as PyPSA builds it anew. "
            f'Pass the options that made them, or add them in options={{"{HOOK}": function}}.'
        )


def recourse_of_hook(full: Network, options: Mapping[str, Any]) -> dict[str, bool]:
    """Whether each of the hook's variables is recourse: whether it has scenarios when PyPSA builds all at once.

    The hook is refused unless it does the same there as it does to each scenario alone.
    """
    try:
        extensive = _extensive_form(full, options)
    except Exception:  # PyPSA gives the hook no meaning over all scenarios, so it has only the one for each alone
        return {}
    names, same_objective = _compare_with_scenarios(full, options, extensive)
    if names and extensive.hooked.isdisjoint(names):
        # PyPSA's own constraints may differ too, as where it takes the first scenario's reactances for all.
        plain = {**options, HOOK: None}
        without_hook, _ = _compare_with_scenarios(full, plain, _extensive_form(full, plain))
        names = [name for name in names if name not in without_hook]
    if names:
        name = next((name for name in names if name in extensive.hooked), names[0])
        fault = f"{HOOK} makes {name} differently over all the network's scenarios at once."
        raise InputError(f"{fault} {_PER_SCENARIO_ADVICE}")
    if not same_objective:
        raise InputError(
            f"{HOOK} makes an objective that is not the expected value of those that it makes for each of the "
            "network's scenarios alone. Weight its terms by network.scenario_weightings if network.has_scenarios."
        )
    return {block.name: SCENARIO in block.dims for block in extensive.program.columns if block.name in extensive.hooked}


def _extensive_form(full: Network, options: Mapping[str, Any]) -> BuiltModel:
    """PyPSA's extensive form over all the network's scenarios, without its risk preference."""
    network = load_copy(full)
    network._risk_preference = None
    return BuiltModel.of(network, options)


def _compare_with_scenarios(full: Network, options: Mapping[str, Any], built: BuiltModel) -> tuple[list[str], bool]:
    """Compare PyPSA's extensive form with the models of the single scenarios, at one random point.

    Returns the names of the constraints and variables whose slacks differ, and whether the objectives agree.
    """
    extensive = built.substituted()
    point = 1 + np.random.default_rng(0).random(extensive.columns.size)
    arrays = {block.name: block.labelled(point[block.span]) for block in extensive.columns}
    costs = []
    slacks = []
    for number, scenario in enumerate(full.scenarios):
        try:
            program = BuiltModel.of(scenario_network(full, number), options).substituted()
            values = _in_scenario(arrays, scenario, program)
        except Exception as error:
            fault = textwrap.shorten(f"{type(error).__name__}: {error}", 100)
            raise InputError(f"{HOOK} needs the network's scenarios ({fault}). {_PER_SCENARIO_ADVICE}") from error
        costs.append(objective_at(program, values, np.empty(0)))
        slacks += _slacks(program, values)
    expected = full.scenario_weightings["weight"].to_numpy(float) @ costs
    noise = _TOLERANCE * (np.abs(extensive.cost) @ point + np.abs(costs).max())
    extensive_slacks = _slacks(extensive, point)
    names = [*_unmatched(extensive_slacks, slacks), *_unmatched(slacks, extensive_slacks)]
    return names, bool(abs(expected - objective_at(extensive, point, np.empty(0))) <= noise)


def _in_scenario(arrays: Mapping[str, xr.DataArray], scenario: str, program: Program) -> Floats:
    """One scenario's part of a point of the extensive form, in the order of that scenario's `program`."""
    values = np.empty(program.columns.size)
    for block in program.columns:
        array = arrays[block.name]
        if SCENARIO in array.dims:
            array = array.sel({SCENARIO: scenario})
        array = array.transpose(*block.dims)
        for dim, labels in zip(block.dims, block.coords, strict=True):
            if not array.get_index(dim).equals(labels):
                array = array.sel({dim: labels})
        values[block.span] = array.values[block.active]
    return values


def objective_at(program: Program, values: Floats, outcome: Floats) -> float:
    """The objective, in the user's sense, at these values of the columns and of the parameters."""
    return program.sign * float(program.total_cost(values[None], outcome[None])[0])


def _slacks(program: Program, values: Floats) -> list[tuple[str, Floats]]:
    """The finite slacks of each constraint and of each variable's bounds, by name."""
    activity = program.matrix @ values
    sides = [
        (program.rows, np.array([activity - program.row_lower, program.row_upper - activity])),
        (program.columns, np.array([values - program.lower, program.upper - values])),
    ]
    found = [(block.name, slack[:, block.span]) for layout, slack in sides for block in layout]
    return [(name, slack[np.isfinite(slack)]) for name, slack in found]


def _unmatched(own: list[tuple[str, Floats]], other: list[tuple[str, Floats]]) -> Iterator[str]:
    """The names in `own` with a slack that `other` lacks.

    Slacks are matched by value, since names may differ, as when a hook adds one constraint for each scenario.
    """
    known = np.sort(np.concatenate([[-np.inf, np.inf], *(slack for _, slack in other)]))
    for name, slack in own:
        above = np.searchsorted(known, slack)
        distance = np.minimum(known[above] - slack, slack - known[above - 1])
        if (distance > _TOLERANCE * np.abs(slack)).any():
            yield name
