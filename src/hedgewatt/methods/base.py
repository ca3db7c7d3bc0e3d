"""What every method is."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from os import PathLike
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from hedgewatt.arrays import Bools
from hedgewatt.options import Checked, from_table
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings


class Formulation(Protocol):
    """One problem whose optimum is a method's plan."""

    @property
    def problem(self) -> Problem: ...

    def names(self) -> tuple[list[str], list[str]]:
        """Of its columns and of its rows."""


class Method(Checked, ABC):
    """A frozen dataclass of options. Its fields are the keys of its table in a study."""

    kind: ClassVar[str]
    choices: ClassVar[Mapping[str, tuple[type, ...]]] = {}
    """The options that are choices of their own, each with the classes that its `kind` picks from."""
    takes: ClassVar[frozenset[str]] = frozenset()
    """Which of a program's `extras` the method can solve."""
    _costs_in_constraints: ClassVar[bool] = False
    """Whether its reformulations put the objective into constraints, as a worst case does."""

    @classmethod
    def _from_table(cls, table: Mapping[str, Any]) -> Self:
        return from_table(cls, table)

    @abstractmethod
    def _check(self, program: Program, settings: Settings) -> str:
        """Refuse a program that the method cannot take; otherwise say how large the work is. Solves nothing."""

    @abstractmethod
    def _solve(self, program: Program, settings: Settings, limits: Limits) -> Plan: ...

    def _must_hold(self, program: Program) -> Bools:
        """The rows that its plans satisfy in every scenario that they list."""
        return np.ones(program.rows.size, dtype=bool)

    def _without_files(self) -> Self:
        """The same method for another program: it neither resumes from a saved plan nor writes checkpoints."""
        return self

    @abstractmethod
    def _formulate(self, program: Program, settings: Settings) -> Formulation: ...


def as_table(options: Any, tag: str = "method") -> dict[str, Any]:
    """A method or one of its nested choices, as a study would write it."""
    fields = ((field.name, getattr(options, field.name)) for field in dataclasses.fields(options))
    head = {tag: options.kind} if hasattr(options, "kind") else {}
    return head | {name: _written(value) for name, value in fields if value is not None}


def _written(value: Any) -> Any:
    """A table in memory has no form in a study, and is only named."""
    if dataclasses.is_dataclass(value):
        return as_table(value, "method" if isinstance(value, Method) else "kind")
    if isinstance(value, Mapping):
        return {str(name): _written(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_written(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, PathLike):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else f"<{type(value).__name__}>"
