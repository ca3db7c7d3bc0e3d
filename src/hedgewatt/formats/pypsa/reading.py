"""From a PyPSA network to a program."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, located, warn
from hedgewatt.formats.editing import NONE, Changes, grouped, made_uncertain, with_bounds_for_rows
from hedgewatt.formats.names import Names, Patterns
from hedgewatt.formats.pypsa.attributes import declared, require_same_components
from hedgewatt.formats.pypsa.hooks import model_out_of_reach, timing_over_scenarios, warn_of_additions
from hedgewatt.formats.pypsa.networks import HOOK, check_consistency, own_copy, single
from hedgewatt.formats.pypsa.parameters import parameterised
from hedgewatt.labels import Block, Layout
from hedgewatt.options import checked, refuse_unknown
from hedgewatt.program.program import FileModel, Program

_BOUND = re.compile(r"\w+-ext-\w+-lower|(Generator|StorageUnit|Store)-fix-\w+-(lower|upper)")
"""Constraints in which PyPSA writes many plain bounds. The limits of branches stay rows, for their prices."""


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
    """The model that PyPSA builds of a network, or of its netCDF file or CSV folder. The network is left as it is.

    `uncertain` says what is known about attributes such as "generators.p_max_pu"; those in `static` have one value
    for all snapshots. Capacities are decided now and operation later, but for the variables that match `now` and
    `later`. `groups` name rows for chance constraints, and `options` are those of `network.optimize` that shape it.
    """
    whole, uncertain, once = own_copy(network), uncertain or {}, [static] if isinstance(static, str) else static
    options = options or {}
    require_same_components(whole)
    first = single(whole)
    check_consistency(first)
    with located("static"):
        refuse_unknown(dict.fromkeys(once), list(uncertain), "uncertain parameter")
    known = [declared(first, name, uncertainty, name in once) for name, uncertainty in uncertain.items()]
    if risk := whole.risk_preference:
        warn(
            "The network's risk preference is no part of the model. For it, solve with "
            f"hw.Stochastic(risk=hw.CVaR(tail={1 - risk['alpha']:g}, weight={risk['omega']:g}))."
        )
    with model_out_of_reach(network):
        hooked = timing_over_scenarios(whole, options) if whole.has_scenarios and options.get(HOOK) else {}
        program, changes, knowledge = parameterised(whole, first, known, options)
    warn_of_additions(network, program)
    for number, block in enumerate(knowledge.parameters):
        if number < len(known) and not np.isin(changes.entries, np.arange(block.span.start, block.span.stop)).any():
            warn(f"{block.name} has no part in PyPSA's model of this network, so its uncertainty changes nothing.")
    _warn_of_reactances(program, changes, sum(len(law.mean) for _, law in known))
    program = made_uncertain(program, changes, knowledge, _timing(program, hooked, now, later))
    program = grouped(program, Names.of(program.rows, "row"), groups) if groups else program
    return FileModel(with_bounds_for_rows(program, _by_block(program.rows, lambda block: _BOUND.fullmatch(block.name))))


def _warn_of_reactances(program: Program, changes: Changes, declared_entries: int) -> None:
    """The entries after the declared ones are those of the network's own scenarios."""
    loops = np.flatnonzero(_by_block(program.rows, lambda block: block.name == "Kirchhoff-Voltage-Law"))
    own = changes[(changes.entries >= declared_entries) & (changes.columns != NONE)]
    if np.isin(own.rows, loops).any():
        warn(
            "The impedances of lines or transformers differ between the network's scenarios. Here each scenario has "
            "its own power flow, while network.optimize takes the first scenario's impedances for all. "
            "For PyPSA's result, make them agree."
        )


def _by_block(layout: Layout, test: Callable[[Block], object]) -> Bools:
    return np.concatenate([np.full(block.active.sum(), bool(test(block))) for block in layout])


def _timing(program: Program, hooked: Mapping[str, bool], now: Patterns, later: Patterns) -> Bools:
    """Which columns wait: those with snapshots, unless they are moved. Starts and stops go with the status.

    `hooked` says it of the variables that a hook adds to a network with scenarios.
    """
    waits = _by_block(program.columns, lambda block: hooked.get(block.name, "snapshot" in block.dims))
    if not now and not later:
        return waits
    names = Names.of(program.columns, "variable")
    with located("now"):
        early = names.matching(now)
    with located("later"):
        late = names.matching(later)
    if (both := np.flatnonzero(early & late)).size:
        raise InputError(f"{names.texts[both[0]]} matches both now and later. Narrow one of them.")
    for block in program.columns:
        kind, _, attribute = block.name.partition("-")
        if attribute in ("start_up", "shut_down") and f"{kind}-status" in program.columns.names:
            early[block.span] |= early[program.columns[f"{kind}-status"].span] & ~late[block.span]
    return np.asarray((waits | late) & ~early)
