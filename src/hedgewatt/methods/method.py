"""What every method is."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

from hedgewatt.model.program import Program
from hedgewatt.options import Checked
from hedgewatt.plans.plan import Plan
from hedgewatt.solvers.protocol import Limits, Problem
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

    @abstractmethod
    def _check(self, program: Program, settings: Settings) -> str:
        """Refuse a program that the method cannot take; otherwise say how large the work is. Solves nothing."""

    @abstractmethod
    def _solve(self, program: Program, settings: Settings, limits: Limits) -> Plan: ...

    @abstractmethod
    def _formulate(self, program: Program, settings: Settings) -> Formulation: ...


def as_table(options: Any, tag: str = "method") -> dict[str, Any]:
    """A method or one of its nested choices, as a study would write it."""
    table = {tag: options.kind}
    for field in dataclasses.fields(options):
        if (value := getattr(options, field.name)) is not None:
            table[field.name] = as_table(value, "kind") if dataclasses.is_dataclass(value) else value
    return table
