"""Energy decisions under uncertainty: write the model once, solve every hedge, judge them on the same outcomes.

The names here, and those of `hedgewatt.energy`, are the public interface. Each is imported on first use,
so that the command answers at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hedgewatt import energy
    from hedgewatt.errors import HedgewattWarning, InputError
    from hedgewatt.evaluation.comparing import compare
    from hedgewatt.evaluation.comparison import Comparison
    from hedgewatt.evaluation.evaluation import Evaluation
    from hedgewatt.evaluation.trial import Sweep
    from hedgewatt.formats.export import export
    from hedgewatt.formats.smps.reading import read_smps
    from hedgewatt.methods.deterministic import Deterministic
    from hedgewatt.methods.risk import CVaR
    from hedgewatt.methods.solving import solve
    from hedgewatt.methods.stochastic import Stochastic
    from hedgewatt.model.model import Model
    from hedgewatt.model.timing import past
    from hedgewatt.plans.plan import Plan
    from hedgewatt.plans.saving import load
    from hedgewatt.uncertainty.forecasts import ForecastErrors
    from hedgewatt.uncertainty.moments import Autoregressive, Bounded, Normal
    from hedgewatt.uncertainty.scenarios import Scenarios

__all__ = [
    "Autoregressive",
    "Bounded",
    "CVaR",
    "Comparison",
    "Deterministic",
    "Evaluation",
    "ForecastErrors",
    "HedgewattWarning",
    "InputError",
    "Model",
    "Normal",
    "Plan",
    "Scenarios",
    "Stochastic",
    "Sweep",
    "compare",
    "energy",
    "export",
    "load",
    "past",
    "read_smps",
    "solve",
]

_HOMES = {
    "errors": ("HedgewattWarning", "InputError"),
    "evaluation.comparing": ("compare",),
    "evaluation.comparison": ("Comparison",),
    "evaluation.evaluation": ("Evaluation",),
    "evaluation.trial": ("Sweep",),
    "formats.export": ("export",),
    "formats.smps.reading": ("read_smps",),
    "methods.deterministic": ("Deterministic",),
    "methods.risk": ("CVaR",),
    "methods.solving": ("solve",),
    "methods.stochastic": ("Stochastic",),
    "model.model": ("Model",),
    "model.timing": ("past",),
    "plans.plan": ("Plan",),
    "plans.saving": ("load",),
    "uncertainty.forecasts": ("ForecastErrors",),
    "uncertainty.moments": ("Autoregressive", "Bounded", "Normal"),
    "uncertainty.scenarios": ("Scenarios",),
}

if not TYPE_CHECKING:  # hidden, so that type checkers still flag a misspelt name

    def __getattr__(name: str) -> Any:
        if name == "energy":
            return importlib.import_module("hedgewatt.energy")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"hedgewatt.{home}"), name)
        raise AttributeError(f"module 'hedgewatt' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
