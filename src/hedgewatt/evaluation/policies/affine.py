"""Following affine rules.

Outside the set that it was made for, a rule can ask for more than a variable's bounds allow. The variable then
stops at its bound, and the rows that this breaks count as broken. Auxiliary variables only keep the books, so
they are solved for once the real decisions are known.
"""

import threading
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.evaluation.subproblem import Subproblem
from hedgewatt.plans.rules import AffineRule
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True, eq=False)
class Ruled:
    program: Program
    rule: AffineRule
    books: Subproblem | None
    recourse: Literal["rule"] = "rule"

    @property
    def solves(self) -> bool:
        return self.books is not None

    def carry_out(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        decisions = np.clip(self.rule.at(outcomes), self.program.lower, self.program.upper)
        return (decisions, 0.0) if self.books is None else self.books.solve(decisions, outcomes, stop)


def ruled(program: Program, rule: AffineRule, settings: Settings) -> Ruled:
    books = Subproblem(program, program.auxiliary, settings) if program.auxiliary.any() else None
    return Ruled(program, rule, books)
