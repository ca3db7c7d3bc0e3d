"""Choosing a solver that can take a problem whole."""

import importlib
import importlib.util
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from hedgewatt.errors import InputError, listing
from hedgewatt.solvers.problem import Feature, Problem
from hedgewatt.solvers.protocol import Instance
from hedgewatt.solvers.scaled import Scale
from hedgewatt.solvers.verified import Loader, VerifiedInstance

SolverName: TypeAlias = Literal["auto", "highs", "clarabel", "scip", "gurobi"]


@dataclass(frozen=True)
class Solver:
    """Its module is imported on first use, and has a function `load`."""

    name: SolverName
    features: frozenset[Feature]
    package: str
    free: bool = True

    def load(self, problem: Problem) -> Instance:
        instance: Instance = importlib.import_module(f"hedgewatt.solvers.{self.name}").load(problem)
        return instance

    def check_installed(self) -> None:
        if importlib.util.find_spec(self.package) is None:
            raise InputError(f"The solver {self.name} is not installed. Run: pip install {self.package}")


SOLVERS = (
    Solver("highs", frozenset({"integer"}), "highspy"),
    Solver("clarabel", frozenset({"second-order", "semidefinite"}), "clarabel"),
    Solver("scip", frozenset({"integer", "lazy", "second-order", "exclusive", "bilinear"}), "pyscipopt"),
    Solver("gurobi", frozenset({"integer", "lazy"}), "gurobipy", free=False),
)


def candidates(name: SolverName) -> list[Solver]:
    """A solver that needs a licence is used only when it is named. Clarabel has no basis, so HiGHS stands by it."""
    names: dict[str, list[SolverName]] = {
        "auto": [solver.name for solver in SOLVERS if solver.free],
        "clarabel": ["highs", "clarabel"],
    }
    return [solver for solver in SOLVERS if solver.name in names.get(name, [name])]


def capable_solver(needs: Iterable[Feature], name: SolverName) -> Solver:
    """The named solver, or the first that has all these features. Refuses if it lacks one."""
    needs = frozenset(needs)
    for solver in candidates(name):
        if needs <= solver.features:
            return solver
    lacking = (f"{solver.name} lacks {listing(sorted(needs - solver.features))}" for solver in candidates(name))
    advice = ' Leave solver at "auto".' if any(needs <= solver.features for solver in candidates("auto")) else ""
    raise InputError(f"No solver here can take this problem: {listing(lacking)} constraints.{advice}")


def loaders(needs: frozenset[Feature], name: SolverName) -> list[Loader]:
    """Of the solver that `capable_solver` picks, and then of the others that could take the problem."""
    first = capable_solver(needs, name)
    others = [solver for solver in candidates(name) if solver is not first and needs <= solver.features]
    return [solver.load for solver in (first, *others)]


def load(problem: Problem, name: SolverName = "auto", lazy: bool = False, scale: Scale = "if needed") -> Instance:
    """Hand the problem to a solver that can take it whole, in units that suit it. Every answer is checked."""
    return VerifiedInstance(problem, loaders(problem.features | ({"lazy"} if lazy else set()), name), scale)


def load_unchecked(problem: Problem, name: SolverName = "auto") -> Instance:
    """For a piece of a scaled program that is solved thousands of times, and whose answers the caller checks."""
    return capable_solver(problem.features, name).load(problem)
