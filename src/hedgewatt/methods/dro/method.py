"""Distributionally robust planning: the least worst mean over a set of distributions (Scarf 1958)."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

from hedgewatt.algorithms.risk import CVaR
from hedgewatt.errors import InputError
from hedgewatt.methods.base import Formulation, Method
from hedgewatt.methods.dro import dispatch as routes
from hedgewatt.methods.dro.sets import Ambiguity, Mixture, Moments, Regret, Wasserstein
from hedgewatt.options import Count
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True)
class DistributionallyRobust(Method):
    """Plan for the worst of the distributions in `ambiguity`: its mean cost, or with `risk` its mean-CVaR.

    A continuous law is replaced by `samples` draws, 100 unless given. A set of moments is solved on its whole
    support, unless `samples` is given. With moments, `recourse` may hold later decisions to affine rules.
    """

    ambiguity: Ambiguity
    _: KW_ONLY
    recourse: Literal["exact", "affine", "static"] | None = None
    risk: CVaR | None = None
    samples: Count | None = None
    algorithm: Literal["auto", "extensive", "l-shaped", "sddp"] = "auto"

    kind = "distributionally-robust"
    _costs_in_constraints = True
    choices: ClassVar[Mapping[str, tuple[type, ...]]] = {
        "ambiguity": (Mixture, Moments, Wasserstein, Regret),
        "risk": (CVaR,),
    }
    takes = frozenset({"curvature", "followers", "averages"})

    def __post_init__(self) -> None:
        super().__post_init__()
        nested = isinstance(self.ambiguity, Wasserstein) and self.ambiguity.nested
        if self.risk is not None and self.risk.nested != nested:
            raise InputError("A risk is nested exactly when its Wasserstein ball is. Set nested on both, or neither.")
        if self.algorithm != "auto" and (self.algorithm == "sddp") != nested:
            raise InputError(
                "SDDP is the algorithm of a nested Wasserstein ball, and of no other set. Remove algorithm."
            )
        if self.recourse in ("affine", "static") and not isinstance(self.ambiguity, Moments):
            raise InputError(f'recourse = "{self.recourse}" is for a set of moments. Remove it, or use a robust plan.')
        if self.recourse in ("affine", "static") and self.risk is not None:
            raise InputError("The worst CVaR of a rule is not the cost at one outcome. Remove recourse or risk.")

    def _check(self, program: Program, settings: Settings) -> str:
        return self._route(program, settings).size

    def _solve(self, program: Program, settings: Settings, limits: Limits) -> Plan:
        return self._route(program, settings).solve(limits)

    def _formulate(self, program: Program, settings: Settings) -> Formulation:
        if (formulate := self._route(program, settings).formulate) is None:
            raise InputError(
                "This plan takes a series of problems, so there is no one file to write. "
                "Export a mixture, one Wasserstein ball, or moments with samples."
            )
        return formulate()

    def _route(self, program: Program, settings: Settings) -> routes.Route:
        risk = self.risk if self.risk is not None and self.risk.weight else None
        algorithm = "auto" if self.algorithm == "sddp" else self.algorithm
        asked = routes.Asked(program, settings, risk, self.samples, algorithm, self.recourse)
        by_kind: dict[str, Callable[..., routes.Route]] = {
            "mixture": routes.mixture,
            "moments": routes.moments,
            "wasserstein": routes.wasserstein,
            "regret": routes.regret,
        }
        return by_kind[self.ambiguity.kind](asked, self.ambiguity)
