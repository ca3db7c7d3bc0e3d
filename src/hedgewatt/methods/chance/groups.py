"""A group of rows, and how surely it must hold."""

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
        names = program.rows.names
        for name in self.constraints:
            if name not in names:
                grouped = " Rows of a file are named through the model's key groups." * ("rows" in names)
                raise InputError(f'The model has no constraint "{name}". {suggestion(name, names)}{grouped}')
        return np.concatenate([program.rows[name].positions for name in self.constraints])
