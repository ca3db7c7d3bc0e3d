"""The policy of a rolling plan: when to solve again, knowing what, and by which method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hedgewatt.arrays import Ints
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Program


@dataclass(frozen=True, eq=False)
class RollingPolicy:
    """Column j is decided in step `steps[j]`, which is shown the entries in that set of `sees`. Step 0 sees none.

    Auxiliary columns have the step -1: they are settled last, when all is known.
    """

    method: Mapping[str, Any]
    """As a study would write it, but with the cells of any table in place of its file."""
    steps: Ints
    sees: InformationSets
    trees: tuple[str | None, ...]
    """The groups of scenarios that are narrowed to those that agree with what was seen."""

    def describe(self, program: Program, name: str) -> xr.Dataset:
        block, shown = program.columns[name], np.append(self.sees.sizes, program.parameters.size)
        steps = self.steps[block.span]
        order = np.where(steps < 0, len(self.sees), steps)
        return xr.Dataset({"step": block.labelled(1.0 * order), "entries_seen": block.labelled(1.0 * shown[steps])})
