"""Choosing a solver that supports all the features of a problem, and loading the problem into it."""

import importlib
import importlib.util
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from hedgewatt.errors import InputError, listing
from hedgewatt.solvers.problem import Feature, Problem
from hedgewatt.solvers.protocol import Instance
from hedgewatt.solvers.scaled import Scale
from hedgewatt.solvers.verified import VerifiedInstance

SolverName: TypeAlias = Literal["auto", "highs", "clarabel", "scip", "gurobi"]


@dataclass(frozen=True)
class Solver:
    """A backend and the features that it supports. Its module has a function `load`, and is imported on first use."""

    name: SolverName
    features: frozenset[Feature]
    package: str
    needs_licence: bool = False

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
    Solver("gurobi", frozenset({"integer", "lazy"}), "gurobipy", needs_licence=True),
)


def candidates(name: SolverName) -> list[Solver]:
    """Return the solvers that the setting `name` allows, in order of preference.

    A solver that needs a licence is used only when it is named. Clarabel has no basis, so HiGHS takes its LPs.
    """
    if name == "auto":
        return [solver for solver in SOLVERS if not solver.needs_licence]
    names = ("highs", "clarabel") if name == "clarabel" else (name,)
    return [solver for solver in SOLVERS if solver.name in names]


def capable_solver(needs: Iterable[Feature], name: SolverName) -> Solver:
    """Return the first candidate that has all these features, or raise an InputError that says what each lacks."""
    needs = frozenset(needs)
    for solver in candidates(name):
        if needs <= solver.features:
            return solver
    lacking = (f"{solver.name} lacks {listing(sorted(needs - solver.features))}" for solver in candidates(name))
    advice = ' Leave solver at "auto".' if any(needs <= solver.features for solver in candidates("auto")) else ""
    raise InputError(f"No solver here can take this problem: {listing(lacking)} constraints.{advice}")


def load(problem: Problem, name: SolverName = "auto", lazy: bool = False, scale: Scale = "if needed") -> Instance:
    """Load the problem into a capable solver, in well-scaled units. Every solution is verified.

    The other capable candidates serve as fallbacks. Set `lazy` if the search will be given lazy constraints.
    """
    needs: frozenset[Feature] = problem.features | ({"lazy"} if lazy else set())
    first = capable_solver(needs, name)
    fallbacks = [solver for solver in candidates(name) if solver is not first and needs <= solver.features]
    return VerifiedInstance(problem, [solver.load for solver in (first, *fallbacks)], scale)


def load_unchecked(problem: Problem, name: SolverName = "auto") -> Instance:
    """Load the problem without scaling or verification.

    This is for a subproblem of a scaled program that is solved thousands of times, and that the caller verifies.
    """
    return capable_solver(problem.features, name).load(problem)
