"""The options of one group of chance constraints."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from hedgewatt.arrays import Ints
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.program.program import Program

Bound: TypeAlias = Literal["cone", "linear", "inner", "outer", "inner-outer", "knapsack", "cvar"]
Algorithm: TypeAlias = Literal["auto", "big-m", "p-efficient"]


@dataclass(frozen=True)
class Group:
    """Constraints that share a level. The fields are the options of `Chance`, with the defaults filled in."""

    constraints: tuple[str, ...]
    level: float
    joint: bool
    bound: Bound
    algorithm: Algorithm
    size: float
    reward: float

    @property
    def name(self) -> str:
        return listing(self.constraints)

    def rows(self, program: Program) -> Ints:
        """Find the positions of the group's constraints in the program, and refuse an unknown name."""
        names = program.rows.names
        for name in self.constraints:
            if name not in names:
                hint = " The constraints of a file are named through the model's key groups." if "rows" in names else ""
                raise InputError(f'The model has no constraint "{name}". {suggestion(name, names)}{hint}')
        return np.concatenate([program.rows[name].positions for name in self.constraints])
