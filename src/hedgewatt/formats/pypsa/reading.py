"""`from_pypsa`: from a PyPSA network to a two-stage program."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, located, warn
from hedgewatt.formats.editing import NONE, with_bounds_for_rows, with_row_groups, with_uncertainty
from hedgewatt.formats.names import Names, Patterns
from hedgewatt.formats.pypsa.attributes import declared, require_same_components
from hedgewatt.formats.pypsa.hooks import forbidding_model, recourse_of_hook, warn_of_additions
from hedgewatt.formats.pypsa.networks import HOOK, check_consistency, load_copy, scenario_network
from hedgewatt.formats.pypsa.parameters import parameterised
from hedgewatt.labels import Block, Layout
from hedgewatt.options import checked, refuse_unknown
from hedgewatt.program.program import FileModel, Program
from hedgewatt.program.transforms import UncertainTerms

_BOUND = re.compile(r"\w+-ext-\w+-lower|(Generator|StorageUnit|Store)-fix-\w+-(lower|upper)")
"""Constraints in which PyPSA writes many plain bounds. The limits of branches stay constraints, for their prices."""


@checked
def from_pypsa(
    network: Any,
    uncertain: Mapping[str, Any] | None = None,
    *,
    now: Patterns = (),
    later: Patterns = (),
    static: Patterns = (),
    groups: Mapping[str, Patterns] | None = None,
    options: Mapping[str, Any] | None = None,
) -> FileModel:
    """The model that PyPSA builds of a network, with some of the network's attributes made uncertain.

    The model has two stages. Variables without snapshots, such as capacities, are first-stage decisions, and those with
    snapshots, such as dispatch, are recourse. If the network has scenarios of its own, they become the model's.
    The network is left as it is.

    Args:
        network: A `pypsa.Network`, or the path of its netCDF file or CSV folder.
        uncertain: The distribution or range of each uncertain attribute, by a name such as "generators.p_max_pu".
            An attribute that does not enter PyPSA's model affinely is refused.
        now: Patterns for variables to move to the first stage, such as "Generator-status". Starts and stops move
            with the status.
        later: Patterns for variables to move to the recourse.
        static: The names in `uncertain` that have one value for all snapshots, and not one for each.
        groups: For each name, the patterns of constraints that are gathered under it, for chance constraints.
        options: The arguments of `network.optimize` that shape the model, such as `extra_functionality`.

    Returns:
        A model for `hw.solve`, whose variables and constraints have PyPSA's names.

    Example:
        Capacity costs 10 and fuel 2. The load is 80 or 100, so the expected cost is 10 * 100 + 2 * 90.

        >>> import pypsa
        >>> pypsa.options.api.legacy_string_dtype = True  # or PyPSA warns that its default will change
        >>> n = pypsa.Network()
        >>> _ = n.add("Bus", "town")
        >>> _ = n.add("Load", "homes", bus="town", p_set=90)
        >>> _ = n.add("Generator", "gas", bus="town", p_nom_extendable=True, capital_cost=10, marginal_cost=2)
        >>> load = hw.Scenarios(pd.DataFrame({"scenario": ["low", "high"], "homes": [80, 100]}))
        >>> model = hw.from_pypsa(n, {"loads.p_set": load}, static="loads.p_set")
        >>> round(hw.solve(model, hw.Stochastic()).objective, 2)
        1180.0
    """
    full = load_copy(network)
    uncertain = uncertain or {}
    static = [static] if isinstance(static, str) else static
    options = options or {}
    require_same_components(full)
    first = scenario_network(full)
    check_consistency(first)
    with located("static"):
        refuse_unknown(dict.fromkeys(static), list(uncertain), "uncertain parameter")
    declarations = dict(declared(first, name, uncertainty, name in static) for name, uncertainty in uncertain.items())
    if risk := full.risk_preference:
        warn(
            "The network's risk preference is no part of the model. For it, solve with "
            f"hw.Stochastic(risk=hw.CVaR(tail={1 - risk['alpha']:g}, weight={risk['omega']:g}))."
        )
    with forbidding_model(network):
        hook_recourse = recourse_of_hook(full, options) if full.has_scenarios and options.get(HOOK) else {}
        program, changes, joint = parameterised(full, first, declarations, options)
    warn_of_additions(network, program)
    for block in joint.parameters.blocks[: len(declarations)]:
        if not np.isin(changes.entries, block.positions).any():
            warn(f"{block.name} has no part in PyPSA's model of this network, so its uncertainty changes nothing.")
    _warn_of_reactances(program, changes, sum(len(distribution.mean) for distribution in declarations.values()))
    program = with_uncertainty(program, changes, joint, _recourse_columns(program, hook_recourse, now, later))
    program = with_row_groups(program, Names.of(program.rows, "row"), groups) if groups else program
    return FileModel(with_bounds_for_rows(program, _by_block(program.rows, lambda block: _BOUND.fullmatch(block.name))))


def _warn_of_reactances(program: Program, changes: UncertainTerms, declared_entries: int) -> None:
    """Warn if the network's own scenarios change a coefficient of Kirchhoff's voltage law.

    The entries after the first `declared_entries` are those of the network's own scenarios.
    """
    loops = np.flatnonzero(_by_block(program.rows, lambda block: block.name == "Kirchhoff-Voltage-Law"))
    own = changes[(changes.entries >= declared_entries) & (changes.columns != NONE)]
    if np.isin(own.rows, loops).any():
        warn(
            "The impedances of lines or transformers differ between the network's scenarios. Here each scenario has "
            "its own power flow, while network.optimize takes the first scenario's impedances for all. "
            "For PyPSA's result, make them agree."
        )


def _by_block(layout: Layout, test: Callable[[Block], object]) -> Bools:
    """For each position of the layout, whether its block passes the test."""
    return np.concatenate([np.full(block.active.sum(), bool(test(block))) for block in layout])


def _recourse_columns(program: Program, hook_recourse: Mapping[str, bool], now: Patterns, later: Patterns) -> Bools:
    """Which columns are recourse: those with snapshots, unless `now` or `later` moves them.

    Starts and stops move with the status. `hook_recourse` decides for the variables that a hook adds to a network with
    scenarios.
    """
    recourse = _by_block(program.columns, lambda block: hook_recourse.get(block.name, "snapshot" in block.dims))
    if not now and not later:
        return recourse
    names = Names.of(program.columns, "variable")
    with located("now"):
        to_first_stage = names.matching(now)
    with located("later"):
        to_recourse = names.matching(later)
    if (both := np.flatnonzero(to_first_stage & to_recourse)).size:
        raise InputError(f"{names.texts[both[0]]} matches both now and later. Narrow one of them.")
    for block in program.columns:
        kind, _, attribute = block.name.partition("-")
        if attribute in ("start_up", "shut_down") and f"{kind}-status" in program.columns.names:
            status = program.columns[f"{kind}-status"]
            to_first_stage[block.span] |= to_first_stage[status.span] & ~to_recourse[block.span]
    return np.asarray((recourse | to_recourse) & ~to_first_stage)
