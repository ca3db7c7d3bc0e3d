"""No hedge: the plan that is best if every parameter takes its mean."""

from dataclasses import dataclass

from hedgewatt.methods.direct import check_size, solve_directly
from hedgewatt.methods.method import Method
from hedgewatt.model.program import Program
from hedgewatt.plans.plan import Plan
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True)
class Deterministic(Method):
    """Plan for the mean. The objective is the cost if the mean comes true, not the mean cost."""

    kind = "deterministic"

    def _check(self, program: Program, settings: Settings) -> str:
        return check_size(program, 1)

    def _solve(self, program: Program, settings: Settings, limits: Limits) -> Plan:
        return solve_directly(program, program.knowledge.at_mean(), None, "exact", settings, limits)
