"""Choosing a solver that can take a problem whole."""

import importlib
import importlib.util
from dataclasses import dataclass
from typing import Literal, TypeAlias

from hedgewatt.errors import InputError, listing
from hedgewatt.solvers.protocol import Feature, Instance, Problem

SolverName: TypeAlias = Literal["auto", "highs", "scip", "gurobi"]


@dataclass(frozen=True)
class Solver:
    """Its module is imported on first use, and has a function `load`."""

    name: SolverName
    features: frozenset[Feature]
    package: str
    free: bool = True

    def check_installed(self) -> None:
        if importlib.util.find_spec(self.package) is None:
            raise InputError(f"The solver {self.name} is not installed. Run: pip install {self.package}")


SOLVERS = (
    Solver("highs", frozenset({"integer"}), "highspy"),
    Solver("scip", frozenset({"integer", "lazy"}), "pyscipopt"),
    Solver("gurobi", frozenset({"integer", "lazy"}), "gurobipy", free=False),
)


def candidates(name: SolverName) -> list[Solver]:
    """A solver that needs a licence is used only when it is named."""
    return [solver for solver in SOLVERS if name == solver.name or (name == "auto" and solver.free)]


def load(problem: Problem, name: SolverName = "auto", lazy: bool = False) -> Instance:
    """Hand the problem to the named solver, or to the first that has all the features that it needs."""
    needs = problem.features | ({"lazy"} if lazy else set())
    for solver in candidates(name):
        if needs <= solver.features:
            instance: Instance = importlib.import_module(f"hedgewatt.solvers.{solver.name}").load(problem)
            return instance
    lacking = (f"{solver.name} lacks {listing(sorted(needs - solver.features))}" for solver in candidates(name))
    raise InputError(f"No solver here can take this problem: {listing(lacking)} constraints.")
