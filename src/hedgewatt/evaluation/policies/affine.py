"""Simulating an affine decision rule.

Outside the uncertainty set that it was made for, a rule can ask for more than a variable's bounds allow. The variable
is then clipped to its bound, and any constraint that this violates counts as violated. Auxiliary variables are not
decisions, so they are solved for once the real decisions are known.
"""

import threading
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.evaluation.subproblem import Subproblem
from hedgewatt.plans.rules import AffineRule
from hedgewatt.program.program import Program


@dataclass(frozen=True, eq=False)
class AffineRuleRunner:
    """Computes the recourse decisions from the rule, and solves the `auxiliary` subproblem if there is one."""

    program: Program
    rule: AffineRule
    auxiliary: Subproblem | None
    recourse: Literal["rule"] = "rule"

    @property
    def needs_solver(self) -> bool:
        return self.auxiliary is not None

    def simulate(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        decisions = np.clip(self.rule.at(outcomes), self.program.lower, self.program.upper)
        return (decisions, 0.0) if self.auxiliary is None else self.auxiliary.solve(decisions, outcomes, stop)
