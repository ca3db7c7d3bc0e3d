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
    """A single optimisation problem whose solution is a method's plan."""

    @property
    def problem(self) -> Problem: ...

    def names(self) -> tuple[list[str], list[str]]:
        """Return the names of the problem's columns and those of its rows."""


@dataclasses.dataclass(frozen=True, eq=False)
class Route:
    """What a method has chosen to do with one program. Checking, solving and exporting all follow it."""

    describe: Callable[[], str]
    """Describe the size of the work, and refuse the program if that is out of reach. Solves nothing."""
    solve: Callable[[Limits], Plan]
    """Solve the program within these limits."""
    formulate: Callable[[], Formulation] | str
    """Build the single problem that `hw.export` writes. Where there is none, this is the message that says why."""

    def formulation(self) -> Formulation:
        """Return the problem to export, or raise an InputError that says why there is none."""
        if isinstance(self.formulate, str):
            raise InputError(self.formulate)
        return self.formulate()


class Method(Checked, ABC):
    """The base of all methods: a frozen dataclass of options, whose fields are the keys of its table in a study."""

    kind: ClassVar[str]
    """The method's name in a study."""
    choices: ClassVar[Mapping[str, tuple[type, ...]]] = {}
    """The options that are tables of their own, each with the classes that the table's `kind` selects from."""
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
        """Mark the constraints that the method's plans satisfy in every scenario that they list."""
        return np.ones(program.rows.size, dtype=bool)

    def _for_later_steps(self) -> Self:
        """Return the method for use on another program: it neither resumes from a plan nor writes checkpoints."""
        return self


def as_table(options: Any, tag: str = "method") -> dict[str, Any]:
    """Return a method, or one of its nested options, as the table that a study would have for it."""
    fields = ((field.name, getattr(options, field.name)) for field in dataclasses.fields(options))
    head = {tag: options.kind} if hasattr(options, "kind") else {}
    return head | {name: _as_plain_data(value) for name, value in fields if value is not None}


def _as_plain_data(value: Any) -> Any:
    """Convert an option to plain data. An in-memory table or a user's risk measure has no such form, and is named."""
    if isinstance(value, RiskMeasure) and not value._has_envelope:
        return f"<{value!r}>"
    if dataclasses.is_dataclass(value):
        return as_table(value, "method" if isinstance(value, Method) else "kind")
    if isinstance(value, Mapping):
        return {str(name): _as_plain_data(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_plain_data(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, PathLike):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else f"<{type(value).__name__}>"
