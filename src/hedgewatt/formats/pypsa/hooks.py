"""Making sure that a user's own constraints and objective mean here what they mean to PyPSA."""

import contextlib
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.formats.pypsa.built import Built
from hedgewatt.formats.pypsa.networks import CONSTANT, HOOK, Network, own_copy, single
from hedgewatt.labels import SCENARIO
from hedgewatt.program.program import Program

_BY_SCENARIOS = re.compile(rf"CVaR.*|Bus.*-nodal_balance|{CONSTANT}")
"""What PyPSA itself may name differently, or leave out, in the model of one scenario."""

_TOLERANCE = 1e-9

_EACH_ALONE = (
    "Here it is called for one scenario at a time. Write it so that it holds in each scenario and works on a network "
    'without scenarios too, as with .sum(["snapshot", "name"]) in place of .sum().'
)


class _OutOfReach:
    """Stands for the model of the user's own network, where whatever a hook added would be lost."""

    def __getattr__(self, name: str) -> NoReturn:
        raise InputError(f"{HOOK} uses the model of a network from outside it. Use the network that it is passed.")

    def __setattr__(self, name: str, value: object) -> None:
        self.__getattr__(name)

    def __getitem__(self, name: str) -> NoReturn:
        self.__getattr__(name)


@contextlib.contextmanager
def model_out_of_reach(source: Any) -> Iterator[None]:
    """`source` is a network, or its path."""
    if not hasattr(source, "_model"):
        yield
        return
    model = source._model
    source._model = _OutOfReach()
    try:
        yield
    finally:
        source._model = model


def warn_of_additions(source: Any, program: Program) -> None:
    """Users add to `network.model` and then call `solve_model`, but that model is not the one that is taken."""
    if (model := getattr(source, "_model", None)) is None:
        return
    taken = {*program.columns.names, *program.rows.names}
    names = [name for name in (*model.variables, *model.constraints) if name not in taken]
    if lost := [name for name in names if not _BY_SCENARIOS.fullmatch(name)]:
        warn(
            f"network.model has {listing(lost)}, which this model lacks, as PyPSA builds it anew. "
            f'Pass the options that made them, or add them in options={{"{HOOK}": function}}.'
        )


def timing_over_scenarios(whole: Network, options: Mapping[str, Any]) -> dict[str, bool]:
    """Whether each of the hook's variables waits for the scenario, when PyPSA builds all scenarios at once.

    The hook is refused unless it does the same there as it does to each scenario alone.
    """
    try:
        joint = _joint(whole, options)
    except Exception:  # PyPSA gives the hook no meaning over all scenarios, so it has only the one for each alone
        return {}
    names, same_objective = _compared(whole, options, joint)
    if names and joint.hooked.isdisjoint(names):
        # PyPSA's own constraints may differ too, as where it takes the first scenario's reactances for all.
        plain = {**options, HOOK: None}
        excused, _ = _compared(whole, plain, _joint(whole, plain))
        names = [name for name in names if name not in excused]
    if names:
        name = next((name for name in names if name in joint.hooked), names[0])
        raise InputError(f"{HOOK} makes {name} differently over all the network's scenarios at once. {_EACH_ALONE}")
    if not same_objective:
        raise InputError(
            f"{HOOK} makes an objective that is not the expected value of those that it makes for each of the "
            "network's scenarios alone. Weight its terms by network.scenario_weightings if network.has_scenarios."
        )
    return {block.name: SCENARIO in block.dims for block in joint.program.columns if block.name in joint.hooked}


def _joint(whole: Network, options: Mapping[str, Any]) -> Built:
    network = own_copy(whole)
    network._risk_preference = None
    return Built.of(network, options)


def _compared(whole: Network, options: Mapping[str, Any], built: Built) -> tuple[list[str], bool]:
    """What differs between the model of all scenarios and those of each, and whether their objectives agree.

    They are compared at one random point, constraints and bounds by their slacks.
    """
    joint = built.settled()
    point = 1 + np.random.default_rng(0).random(joint.columns.size)
    arrays = {block.name: block.labelled(point[block.span]) for block in joint.columns}
    costs, slacks = [], []
    for number, scenario in enumerate(whole.scenarios):
        try:
            program = Built.of(single(whole, number), options).settled()
            values = _in_scenario(arrays, scenario, program)
        except Exception as error:
            fault = textwrap.shorten(f"{type(error).__name__}: {error}", 100)
            raise InputError(f"{HOOK} needs the network's scenarios ({fault}). {_EACH_ALONE}") from error
        costs.append(_objective(program, values))
        slacks += _slacks(program, values)
    expected = whole.scenario_weightings["weight"].to_numpy(float) @ costs
    noise = _TOLERANCE * (np.abs(joint.cost) @ point + np.abs(costs).max())
    joint_slacks = _slacks(joint, point)
    names = [*_unmatched(joint_slacks, slacks), *_unmatched(slacks, joint_slacks)]
    return names, bool(abs(expected - _objective(joint, point)) <= noise)


def _in_scenario(arrays: Mapping[str, xr.DataArray], scenario: str, program: Program) -> Floats:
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


def _objective(program: Program, values: Floats) -> float:
    return program.sign * float(program.total_cost(values[None], np.empty((1, 0)))[0])


def _slacks(program: Program, values: Floats) -> list[tuple[str, Floats]]:
    """Of the constraints and of the variables' bounds."""
    activity = program.matrix @ values
    sides = [
        (program.rows, np.array([activity - program.row_lower, program.row_upper - activity])),
        (program.columns, np.array([values - program.lower, program.upper - values])),
    ]
    found = [(block.name, slack[:, block.span]) for layout, slack in sides for block in layout]
    return [(name, slack[np.isfinite(slack)]) for name, slack in found]


def _unmatched(own: list[tuple[str, Floats]], other: list[tuple[str, Floats]]) -> Iterator[str]:
    """The names with a slack that the other side lacks. Its names may differ, as with one constraint per scenario."""
    known = np.sort(np.concatenate([[-np.inf, np.inf], *(slack for _, slack in other)]))
    for name, slack in own:
        above = np.searchsorted(known, slack)
        distance = np.minimum(known[above] - slack, slack - known[above - 1])
        if (distance > _TOLERANCE * np.abs(slack)).any():
            yield name
