"""Distributionally robust planning: the least worst mean over a set of distributions (Scarf 1958)."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

from hedgewatt.algorithms.dispatch import AlgorithmOption, over_scenarios
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.errors import InputError
from hedgewatt.methods.base import Method, Route
from hedgewatt.methods.dro import dispatch
from hedgewatt.methods.dro.sets import Ambiguity, Mixture, Moments, Regret, Wasserstein
from hedgewatt.options import Count
from hedgewatt.program.program import Program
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
    algorithm: AlgorithmOption = "auto"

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

    def _prepare(self, program: Program, settings: Settings) -> Route:
        risk = self.risk if self.risk is not None and self.risk.weight else None
        algorithm = over_scenarios(self.algorithm)
        asked = dispatch.Asked(program, settings, risk, self.samples, algorithm, self.recourse)
        by_kind: dict[str, Callable[..., Route]] = {
            "mixture": dispatch.mixture,
            "moments": dispatch.moments,
            "wasserstein": dispatch.wasserstein,
            "regret": dispatch.regret,
        }
        return by_kind[self.ambiguity.kind](asked, self.ambiguity)
