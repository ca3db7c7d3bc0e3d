"""Stochastic programming: the least mean or mean-CVaR of the total cost (Birge and Louveaux 2011)."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

from hedgewatt.methods.direct import check_size, solve_directly
from hedgewatt.methods.extensive import sees_ahead
from hedgewatt.methods.method import Method
from hedgewatt.methods.risk import CVaR
from hedgewatt.model.program import Program
from hedgewatt.options import Count
from hedgewatt.plans.plan import Guarantee, Plan
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.knowledge import Outcomes
from hedgewatt.uncertainty.sampling import Sampling, Stream

_DEFAULT_SAMPLES = 100

_OPTIMISTIC = (
    "Some decisions can tell the whole scenario from the part that they observe, so they see the future. "
    "The objective is a bound that no real policy need reach; the evaluation does not look ahead."
)


@dataclass(frozen=True)
class Stochastic(Method):
    """Plan for all scenarios at once. Every row holds in each of them.

    A continuous law is replaced by `samples` draws, 100 unless given. Listed scenarios are all used,
    unless `samples` is fewer than they are.
    """

    risk: CVaR | None = None
    _: KW_ONLY
    samples: Count | None = None
    sampling: Sampling = "latin-hypercube"
    algorithm: Literal["auto", "extensive"] = "auto"

    kind = "stochastic"

    def _check(self, program: Program, settings: Settings) -> str:
        size = check_size(program, self._draws(program) or program.knowledge.count or 1)
        self._scenarios(program, settings)
        return size

    def _solve(self, program: Program, settings: Settings, limits: Limits) -> Plan:
        scenarios = self._scenarios(program, settings)
        optimistic = sees_ahead(program, scenarios)
        guarantee: Guarantee = "optimistic" if optimistic else "sampled" if scenarios.drawn else "exact"
        plan = solve_directly(program, scenarios, self.risk, guarantee, settings, limits)
        return replace(plan, warnings=(*plan.warnings, _OPTIMISTIC)) if optimistic else plan

    def _draws(self, program: Program) -> int | None:
        """How many scenarios to draw; None to take all that are listed."""
        listed = program.knowledge.count
        if listed is None:
            return self.samples or _DEFAULT_SAMPLES
        return self.samples if self.samples and self.samples < listed else None

    def _scenarios(self, program: Program, settings: Settings) -> Outcomes:
        if draws := self._draws(program):
            return program.knowledge.sample(draws, settings.seed, Stream.PLANNING, self.sampling)
        return program.knowledge.scenarios()
