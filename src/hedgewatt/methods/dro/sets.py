"""The ambiguity sets that users choose from. Each takes its scenarios or moments from the declared uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, ClassVar, Literal, TypeAlias

import numpy as np

from hedgewatt.errors import InputError, listing
from hedgewatt.options import Checked, NonNegative, Positive, Tail, Within
from hedgewatt.tables.values import Value

DISTANCES = ("total-variation", "l1", "l2")


@dataclass(frozen=True, eq=False)
class Mixture(Checked):
    """The ambiguity set of all mixtures of some distributions, such as the opinions of several forecasters.

    Give either `components` or `laws`. The plan's table "components" has each one's share in the worst mixture.

    Args:
        components: A table with a row for each declared scenario, and a column of probabilities for each distribution.
        laws: The distributions by name, each of which is sampled. Each maps parameters to what is known of them, such
            as `hw.Normal`; those left out stay as declared. A model with one parameter need not name it.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([4, 10]), name="demand")
        >>> ahead, spot = m.add_variables(0, name="ahead"), m.add_variables(0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 1.2 * spot)
        >>> forecasts = pd.DataFrame({"mild": [0.8, 0.2], "cold": [0.25, 0.75]}, index=[1, 2])
        >>> plan = hw.solve(m, hw.DistributionallyRobust(hw.Mixture(forecasts)))
        >>> plan.facts["worst_component"], round(plan.objective, 3)  # 4 + 0.75 * 1.2 * 6
        ('cold', 9.4)
    """

    components: Value = None
    _: KW_ONLY
    laws: Mapping[str, Any] | None = None

    kind: ClassVar[str] = "mixture"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.components is None) == (not self.laws):
            raise InputError("A mixture needs either components, a table of probabilities, or laws. Give one of them.")


@dataclass(frozen=True)
class Moments(Checked):
    """The ambiguity set of all distributions that have the declared moments and lie on the declared support.

    The support is the declared scenarios, or else what the bounds and `add_support` allow. At order 1, a support
    without finite bounds is sampled.

    Args:
        order: 1 fixes the mean, and 2 the covariance too.
        relaxed_tail: The CVaR relaxation: the bound on the cost need only hold on average over this worst share of the
            scenarios or samples. It understates the worst expected cost. By default the bound holds everywhere.
        proof_seconds: The time limit of the exact search that certifies a plan of order 2. A plan without that
            certificate is marked heuristic.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Bounded(0, 10, mean=4), name="demand")
        >>> ahead, spot = m.add_variables(0, name="ahead"), m.add_variables(0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 1.2 * spot)
        >>> plan = hw.solve(m, hw.DistributionallyRobust(hw.Moments()))
        >>> round(plan.objective, 3)  # at worst, demand is 10 with probability 0.4 and else 0
        4.8
    """

    order: Literal[1, 2] = 1
    _: KW_ONLY
    relaxed_tail: Tail | None = None
    proof_seconds: Positive = 30

    kind: ClassVar[str] = "moments"


@dataclass(frozen=True, eq=False)
class Wasserstein(Checked):
    """The ambiguity set of all probabilities of the scenarios within a transport distance of the declared ones.

    Radius 0 gives the stochastic plan, and a large one the plan for the worst scenario. A penalty or slopes make the
    problem bilinear, which suits small models.

    Args:
        radius: The most that moving probability may cost in all. With a list of radii, or "cross-validation" for a
            default list, the one that does best out of sample is chosen.
        distance: The cost of moving a unit of probability between two scenarios. "total-variation" is 1, so that the
            radius is the share moved. "l1" and "l2" are norms over all entries. Or give a square table.
        centres: A table like the components of a `Mixture`. The plan then chooses the ball's centre among their
            mixtures. By default the centre is the declared distribution.
        centre_costs: A price for each centre, paid in proportion to its share.
        centre_penalty: The price of the squared distance of the centre from the declared probabilities.
        radius_slopes: By first-stage variable, what one unit of it adds to the radius.
        centre_slopes: By first-stage variable, what one unit of it adds to each scenario's probability. They must sum
            to zero over the scenarios.
        folds: The number of folds of the cross-validation.
        nested: Put a ball at every stage, and solve by SDDP.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([4, 10]), name="demand")
        >>> ahead, spot = m.add_variables(0, name="ahead"), m.add_variables(0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 1.2 * spot)
        >>> plans = [hw.solve(m, hw.DistributionallyRobust(hw.Wasserstein(radius))) for radius in (0, 0.25, 1)]
        >>> [round(plan.objective, 3) for plan in plans]  # 4 + 0.5 * 7.2, 4 + 0.75 * 7.2, and all bought ahead
        [7.6, 9.4, 10.0]
    """

    radius: NonNegative | Sequence[NonNegative] | Literal["cross-validation"]
    distance: Value = "total-variation"
    _: KW_ONLY
    centres: Value = None
    centre_costs: Value = None
    centre_penalty: NonNegative | None = None
    radius_slopes: Mapping[str, Value] | None = None
    centre_slopes: Mapping[str, Value] | None = None
    folds: Annotated[int, Within(ge=2)] = 5
    nested: bool = False

    kind: ClassVar[str] = "wasserstein"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.distance, str) and self.distance not in DISTANCES and "." not in self.distance:
            raise InputError(f'unknown distance "{self.distance}". Choose from {listing(DISTANCES)}, or name a file.')
        if self.centres is None and (self.centre_costs is not None or self.centre_penalty is not None):
            raise InputError("A cost of the centre needs centres to choose from. Add them, or remove the cost.")
        if self._radii is not None and not len(self._radii):
            raise InputError("radius is an empty list. Give some radii to choose from, such as [0, 0.1, 0.2].")
        chosen = [name for name in ("centres", "radius_slopes", "centre_slopes") if getattr(self, name) is not None]
        if self._radii is not None and chosen:
            raise InputError(f"Cross-validation cannot be used together with {listing(chosen)}. Give one radius.")
        if self.nested and (chosen or self._radii is not None or self._distance_name is None):
            raise InputError(
                "A nested ball takes one radius and a distance by name, and nothing else. Remove the rest."
            )

    @property
    def _radii(self) -> Sequence[float] | str | None:
        """The radii that cross-validation chooses from; None if one radius is given."""
        return self.radius if isinstance(self.radius, Sequence | np.ndarray) else None

    @property
    def _radius(self) -> float:
        """The radius that is given; zero while it is still to be chosen."""
        return 0.0 if isinstance(self.radius, Sequence | np.ndarray) else float(self.radius)

    @property
    def _distance_name(self) -> str | None:
        return self.distance if isinstance(self.distance, str) and self.distance in DISTANCES else None

    @property
    def _bilinear(self) -> bool:
        return bool(self.centre_penalty or self.radius_slopes or self.centre_slopes)


@dataclass(frozen=True)
class Regret(Checked):
    """Minimise the largest regret: a scenario's cost, less its least cost under perfect information (Savage 1951).

    The objective is that regret, whether the model minimises or maximises. With the method's `risk`, it is the
    mean-CVaR of the regret under the declared probabilities. The plan's table "regret" has each scenario's.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([4, 10]), name="demand")
        >>> ahead, spot = m.add_variables(0, name="ahead"), m.add_variables(0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 1.2 * spot)
        >>> plan = hw.solve(m, hw.DistributionallyRobust(hw.Regret()))
        >>> round(plan["ahead"].item(), 3), round(plan.objective, 3)  # 5 - 4 wasted, or 0.2 * (10 - 5) overpaid
        (5.0, 1.0)
    """

    kind: ClassVar[str] = "regret"


Ambiguity: TypeAlias = Mixture | Moments | Wasserstein | Regret
