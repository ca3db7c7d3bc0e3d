"""Choosing a solver that can take a problem whole."""

from typing import Literal, TypeAlias

from hedgewatt.errors import InputError, listing
from hedgewatt.solvers.highs import HIGHS
from hedgewatt.solvers.protocol import Instance, Problem

SolverName: TypeAlias = Literal["auto", "highs"]

SOLVERS = (HIGHS,)


def load(problem: Problem, name: SolverName = "auto") -> Instance:
    """Hand the problem to the named solver, or to the first that has all the features that it needs."""
    candidates = [solver for solver in SOLVERS if name in ("auto", solver.name)]
    for solver in candidates:
        if problem.features <= solver.features:
            return solver.load(problem)
    lacking = (f"{solver.name} lacks {listing(sorted(problem.features - solver.features))}" for solver in candidates)
    raise InputError(f"No solver here can take this problem: {listing(lacking)} constraints.")
