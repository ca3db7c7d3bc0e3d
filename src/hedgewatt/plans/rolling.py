"""The policy of a rolling-horizon plan: when to solve again, with what information, and by which method."""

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
    """A rolling-horizon policy, which solves the remaining program again at each step."""

    method: Mapping[str, Any]
    """The method of each solve, as a study would write it, but with the cells of any table in place of its file."""
    steps: Ints
    """The step in which each column is decided. Auxiliary columns have -1: they are set last, when all is known."""
    sees: InformationSets
    """The information set of each step. That of step 0 is empty."""
    trees: tuple[str | None, ...]
    """The groups of scenarios that are conditioned on the observations, by keeping the scenarios that agree."""

    def describe(self, program: Program, name: str) -> xr.Dataset:
        """Return the `step` in which each entry of the variable is decided, and the `entries_seen` by then."""
        block = program.columns[name]
        sizes = np.append(self.sees.sizes, program.parameters.size)
        steps = self.steps[block.span]
        order = np.where(steps < 0, len(self.sees), steps)
        return xr.Dataset({"step": block.labelled(1.0 * order), "entries_seen": block.labelled(1.0 * sizes[steps])})
