"""The options of stochastic programming (Birge and Louveaux 2011). `dispatch.py` chooses the algorithm from them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, Self

from hedgewatt.algorithms.dispatch import AlgorithmOption
from hedgewatt.algorithms.risk import EXPECTATION, CVaR, RiskMeasure
from hedgewatt.errors import InputError
from hedgewatt.methods.base import Method, Route
from hedgewatt.methods.stochastic.dispatch import SDDP_OPTIONS, StochasticProgram
from hedgewatt.options import Count, Within
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.sampling import Sampling


@dataclass(frozen=True)
class Stochastic(Method):
    """Stochastic programming: minimise the expected cost, or a risk measure of the cost, over all scenarios at once.

    Every constraint holds in every scenario. Listed scenarios are all used, and a continuous distribution is replaced
    by a sample: the sample average approximation (SAA). The model may have two stages or many.

    Args:
        risk: `hw.CVaR(...)`, or an instance of your own subclass of `hw.RiskMeasure`. None is the expected cost.
        samples: The sample size of the SAA. By default a continuous distribution is drawn 100 times. Listed scenarios
            are sampled only if they are more than this. For SDDP it is the outcomes of each stage, by default 50.
            With `branching` it is the draws that the tree is built from.
        sampling: How samples are drawn: "latin-hypercube", "sobol" or "plain" Monte Carlo.
        algorithm: "extensive" solves the extensive form (deterministic equivalent). "l-shaped", also called "benders",
            is Benders decomposition, for two stages. "sddp" is stochastic dual dynamic programming, for stages that
            are independent or autoregressive. "auto" chooses by the model's shape and size.
        reduce: Scenario reduction: keep this many scenarios, to stand for the rest. None keeps all.
        replications: Also solve this many fresh samples, at least 2, for confidence intervals on the true optimum and
            on the SAA plan's optimality gap. They are in `plan.estimate`. It needs two stages.
        recourse: "affine" takes the affine decision rules of least expected cost, and uses no scenarios. "exact", or
            None, leaves the recourse free.
        branching: Build a scenario tree with this many children at each node: one number, or one for each stage that
            reveals something. None takes the scenarios as they are.
        iterations: The most iterations of SDDP. None sets no limit. This and the next two options choose SDDP.
        resume: The folder of a saved SDDP plan, whose cuts training goes on from.
        checkpoint: A folder in which SDDP saves its plan every minute, and at the end.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([4, 10]), name="demand")
        >>> ahead, spot = m.add_variables(0, name="ahead"), m.add_variables(0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 1.5 * spot)
        >>> round(hw.solve(m, hw.Stochastic()).objective, 3)  # buys 4 ahead; 4 + 0.5 * 1.5 * 6
        8.5
        >>> round(hw.solve(m, hw.Stochastic(risk=hw.CVaR(tail=0.5))).objective, 3)  # buys all 10 ahead
        10.0
    """

    risk: RiskMeasure | None = None
    _: KW_ONLY
    samples: Count | None = None
    sampling: Sampling = "latin-hypercube"
    algorithm: AlgorithmOption = "auto"
    reduce: Count | None = None
    replications: Annotated[int, Within(ge=2)] | None = None
    recourse: Literal["exact", "affine"] | None = None
    branching: Count | Sequence[Count] | None = None
    iterations: Count | None = None
    resume: str | Path | None = None
    checkpoint: str | Path | None = None

    kind = "stochastic"
    choices = {"risk": (CVaR,)}
    takes = frozenset({"curvature", "followers", "averages"})

    def __post_init__(self) -> None:
        super().__post_init__()
        for_scenarios = self._given("branching", "reduce", "replications")
        for_sddp = self._given(*SDDP_OPTIONS)
        others = [*for_scenarios, *for_sddp, *self._given("risk", "samples")]
        if self.recourse == "affine" and (others or self.algorithm != "auto"):
            raise InputError(
                "Affine decision rules minimise the expected cost without scenarios, "
                f"and take no {others[0] if others else 'algorithm'}. Remove it."
            )
        if for_sddp and self.algorithm not in ("auto", "sddp"):
            raise InputError(f'{for_sddp[0]} is for SDDP, and algorithm is "{self.algorithm}". Remove one of them.')
        if for_scenarios and (for_sddp or self.algorithm == "sddp"):
            raise InputError(f"SDDP takes no {for_scenarios[0]}: samples sets the outcomes of each stage. Remove it.")
        if self.branching is not None and len(for_scenarios) > 1:
            raise InputError(f"A tree that is built by branching takes no {for_scenarios[1]}. Remove one of them.")
        if self.replications and not self._measure._has_envelope:
            raise InputError("replications need the expected cost or CVaR, not a risk measure of your own. Remove it.")

    def _prepare(self, program: Program, settings: Settings) -> Route:
        return StochasticProgram(self, program, settings).route()

    def _for_later_steps(self) -> Self:
        if not self._measure._has_envelope:
            raise InputError("A rolling plan stores its method, and cannot store a risk measure of your own. Use CVaR.")
        if self.resume or self.checkpoint:
            return replace(self, resume=None, checkpoint=None, algorithm="sddp")
        return self

    def _given(self, *names: str) -> list[str]:
        """Those of these options that are set."""
        return [name for name in names if getattr(self, name) is not None]

    @property
    def _measure(self) -> RiskMeasure:
        """The risk measure to optimise. A CVaR of no weight is the expectation."""
        neutral = type(self.risk) is CVaR and not self.risk.weight
        return EXPECTATION if self.risk is None or neutral else self.risk
