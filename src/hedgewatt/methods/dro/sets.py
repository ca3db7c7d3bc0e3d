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
    """Any blend of some distributions.

    `components` is a table with a column of probabilities over the declared scenarios for each. Or `laws` gives
    each by name, as a mapping from parameters to what is known of them, and each is sampled.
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
    """Any distribution with the declared mean, and at `order` 2 the declared covariance, on the declared support.

    With `relaxed_tail`, the bound on the cost need only hold on average over that worst share of the points.
    `proof_seconds` caps the search that certifies a plan of order 2.
    """

    order: Literal[1, 2] = 1
    _: KW_ONLY
    relaxed_tail: Tail | None = None
    proof_seconds: Positive = 30

    kind: ClassVar[str] = "moments"


@dataclass(frozen=True, eq=False)
class Wasserstein(Checked):
    """Any probabilities of the scenarios within `radius` of the declared ones.

    `distance` is one of its three names, or a square table of the cost of moving probability between scenarios.
    A list of radii, or "cross-validation", has the radius chosen by `folds` tests on scenarios left out.

    With `centres`, a table like a mixture's, the plan may choose the centre among their blends. Each has a price in
    `centre_costs`, and `centre_penalty` prices the squared distance from the declared probabilities. `radius_slopes`
    and `centre_slopes` say, by variable, how today's decisions move the two. `nested` puts a ball at every stage.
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
        if self.nested and (chosen or self._radii is not None or self._named is None):
            raise InputError(
                "A nested ball takes one radius and a distance by name, and nothing else. Remove the rest."
            )

    @property
    def _radii(self) -> Sequence[float] | str | None:
        """What cross-validation is to choose from, if it is."""
        return self.radius if isinstance(self.radius, Sequence | np.ndarray) else None

    @property
    def _radius(self) -> float:
        """The one that is given; zero while it is still to be chosen."""
        return 0.0 if isinstance(self.radius, Sequence | np.ndarray) else float(self.radius)

    @property
    def _named(self) -> str | None:
        return self.distance if isinstance(self.distance, str) and self.distance in DISTANCES else None

    @property
    def _bilinear(self) -> bool:
        return bool(self.centre_penalty or self.radius_slopes or self.centre_slopes)


@dataclass(frozen=True)
class Regret(Checked):
    """The largest loss, over the scenarios, against a plan that knew the scenario beforehand (Savage 1951)."""

    kind: ClassVar[str] = "regret"


Ambiguity: TypeAlias = Mixture | Moments | Wasserstein | Regret
