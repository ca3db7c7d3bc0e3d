"""The base class of the methods, and the route by which a method takes one program to a plan."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from hedgewatt.algorithms.risk import RiskMeasure
from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError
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


@dataclasses.dataclass(frozen=True, eq=False)
class Route:
    """What a method has chosen to do with one program. Checking, solving and exporting all follow it."""

    describe: Callable[[], str]
    """Say how large the work is, and refuse what only that shows to be out of reach. Solves nothing."""
    solve: Callable[[Limits], Plan]
    formulate: Callable[[], Formulation] | str
    """Write the one problem that `hw.export` saves. Where there is none, this is the message that says why."""

    def formulation(self) -> Formulation:
        if isinstance(self.formulate, str):
            raise InputError(self.formulate)
        return self.formulate()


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
    def _prepare(self, program: Program, settings: Settings) -> Route:
        """Choose the route for this program, or refuse it. Solves nothing."""

    def _must_hold(self, program: Program) -> Bools:
        """The rows that its plans satisfy in every scenario that they list."""
        return np.ones(program.rows.size, dtype=bool)

    def _without_files(self) -> Self:
        """The same method for another program: it neither resumes from a saved plan nor writes checkpoints."""
        return self


def as_table(options: Any, tag: str = "method") -> dict[str, Any]:
    """A method or one of its nested choices, as a study would write it."""
    fields = ((field.name, getattr(options, field.name)) for field in dataclasses.fields(options))
    head = {tag: options.kind} if hasattr(options, "kind") else {}
    return head | {name: _written(value) for name, value in fields if value is not None}


def _written(value: Any) -> Any:
    """A table in memory, or a risk measure of the user's own, has no form as plain data and is only named."""
    if isinstance(value, RiskMeasure) and not value._has_envelope:
        return f"<{value!r}>"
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
