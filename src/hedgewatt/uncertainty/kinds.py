"""The kinds of uncertainty, by their names in a study."""

from collections.abc import Callable

from hedgewatt.uncertainty.binding import Uncertainty
from hedgewatt.uncertainty.forecasts import ForecastErrors
from hedgewatt.uncertainty.parametric import Autoregressive, Bounded, Normal
from hedgewatt.uncertainty.scenarios import Scenarios

KINDS: dict[str, Callable[..., Uncertainty]] = {
    declaration.kind: declaration for declaration in (Scenarios, Normal, Bounded, Autoregressive, ForecastErrors)
}
