"""Energy decisions under uncertainty: write the model once, solve every hedge, evaluate them out of sample.

The names here, and those of the three packages among them, are the public interface. Each is imported on first use,
so that the command answers at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hedgewatt import calibration, energy, gaussian
    from hedgewatt.algorithms.counterpart.sets import Box, Budget, Ellipsoid, Hull, Intersection, Polytope
    from hedgewatt.algorithms.risk import CVaR, RiskMeasure
    from hedgewatt.errors import HedgewattWarning, InputError
    from hedgewatt.evaluation.compare import compare
    from hedgewatt.evaluation.comparison import Comparison
    from hedgewatt.evaluation.evaluation import Evaluation
    from hedgewatt.evaluation.frontier import Vary
    from hedgewatt.evaluation.options import Sweep
    from hedgewatt.evaluation.ranking import Ranking, rank
    from hedgewatt.formats.export import export
    from hedgewatt.formats.importing import from_file, from_linopy
    from hedgewatt.formats.pypsa.reading import from_pypsa
    from hedgewatt.formats.pypsa.writing import to_pypsa
    from hedgewatt.formats.smps.reading import read_smps
    from hedgewatt.methods.chance.method import Chance
    from hedgewatt.methods.deterministic import Deterministic
    from hedgewatt.methods.dro.method import DistributionallyRobust
    from hedgewatt.methods.dro.sets import Mixture, Moments, Regret, Wasserstein
    from hedgewatt.methods.robust.method import Robust
    from hedgewatt.methods.rolling.method import Rolling
    from hedgewatt.methods.solve import solve
    from hedgewatt.methods.stochastic.method import Stochastic
    from hedgewatt.model.model import Model
    from hedgewatt.model.observation import past
    from hedgewatt.plans.plan import Plan
    from hedgewatt.plans.saving import load
    from hedgewatt.uncertainty.forecasts import ForecastErrors
    from hedgewatt.uncertainty.parametric import Autoregressive, Bounded, Normal
    from hedgewatt.uncertainty.scenarios import Scenarios

__all__ = [
    "Autoregressive",
    "Bounded",
    "Box",
    "Budget",
    "CVaR",
    "Chance",
    "Comparison",
    "Deterministic",
    "DistributionallyRobust",
    "Ellipsoid",
    "Evaluation",
    "ForecastErrors",
    "HedgewattWarning",
    "Hull",
    "InputError",
    "Intersection",
    "Mixture",
    "Model",
    "Moments",
    "Normal",
    "Plan",
    "Polytope",
    "Ranking",
    "Regret",
    "RiskMeasure",
    "Robust",
    "Rolling",
    "Scenarios",
    "Stochastic",
    "Sweep",
    "Vary",
    "Wasserstein",
    "calibration",
    "compare",
    "energy",
    "export",
    "from_file",
    "from_linopy",
    "from_pypsa",
    "gaussian",
    "load",
    "past",
    "rank",
    "read_smps",
    "solve",
    "to_pypsa",
]

_PACKAGES = ("calibration", "energy", "gaussian")
_HOMES = {
    "errors": ("HedgewattWarning", "InputError"),
    "evaluation.compare": ("compare",),
    "evaluation.comparison": ("Comparison",),
    "evaluation.evaluation": ("Evaluation",),
    "evaluation.frontier": ("Vary",),
    "evaluation.ranking": ("Ranking", "rank"),
    "evaluation.options": ("Sweep",),
    "formats.export": ("export",),
    "formats.importing": ("from_file", "from_linopy"),
    "formats.pypsa.reading": ("from_pypsa",),
    "formats.pypsa.writing": ("to_pypsa",),
    "formats.smps.reading": ("read_smps",),
    "methods.dro.method": ("DistributionallyRobust",),
    "methods.dro.sets": ("Mixture", "Moments", "Regret", "Wasserstein"),
    "methods.chance.method": ("Chance",),
    "methods.deterministic": ("Deterministic",),
    "algorithms.risk": ("CVaR", "RiskMeasure"),
    "methods.robust.method": ("Robust",),
    "algorithms.counterpart.sets": ("Box", "Budget", "Ellipsoid", "Hull", "Intersection", "Polytope"),
    "methods.rolling.method": ("Rolling",),
    "methods.solve": ("solve",),
    "methods.stochastic.method": ("Stochastic",),
    "model.model": ("Model",),
    "model.observation": ("past",),
    "plans.plan": ("Plan",),
    "plans.saving": ("load",),
    "uncertainty.forecasts": ("ForecastErrors",),
    "uncertainty.parametric": ("Autoregressive", "Bounded", "Normal"),
    "uncertainty.scenarios": ("Scenarios",),
}

if not TYPE_CHECKING:  # hidden, so that type checkers still flag a misspelt name

    def __getattr__(name: str) -> Any:
        if name in _PACKAGES:
            return importlib.import_module(f"hedgewatt.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"hedgewatt.{home}"), name)
        raise AttributeError(f"module 'hedgewatt' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
