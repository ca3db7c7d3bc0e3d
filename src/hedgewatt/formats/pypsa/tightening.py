"""PyPSA tightens the linearised commitment of a unit only if its starts and stops cost the same in every scenario.

The model of one outcome may therefore have constraints that the model of them all must not have.
"""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hedgewatt.formats.pypsa.networks import Network, calling_pypsa
from hedgewatt.program.program import Program

LINEARISED = "linearized_unit_commitment"

COSTS = ("start_up_cost", "shut_down_cost")

_TIGHTENING = re.compile(r"(\w+)-com-(?:p-before|p-current|partly-start-up|partly-shut-down)")


@calling_pypsa()
def unequal_costs(network: Network) -> set[tuple[str, str]]:
    """The kind and the name of each committable unit of fixed size whose starts and stops differ in cost."""
    found = set()
    for component in network.components.values():
        if "start_up_cost" in component.defaults.index and not component.static.empty:
            differs = component.da.start_up_cost != component.da.shut_down_cost
            differs = differs.any([dim for dim in differs.dims if dim != "name"])
            units = differs.indexes["name"][differs.values].intersection(component.committables)
            found |= {(component.name, name) for name in units.difference(component.extendables)}
    return found


def untightened(program: Program, units: Collection[tuple[str, str]]) -> Program:
    """The program without bounds on the constraints that tighten the commitment of these units."""
    free = np.zeros(program.rows.size, dtype=bool)
    for block in program.rows:
        if found := _TIGHTENING.fullmatch(block.name):
            axis = block.dims.index("name")
            chosen = np.array([(found[1], name) in units for name in block.coords[axis]], dtype=bool)
            free[block.span] = chosen[np.nonzero(block.active)[axis]]
    lower, upper = np.where(free, -np.inf, program.row_lower), np.where(free, np.inf, program.row_upper)
    return replace(program, row_lower=lower, row_upper=upper)
