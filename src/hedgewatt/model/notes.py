"""What a Model knows beyond linopy's own data."""

from dataclasses import dataclass, field

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import warn
from hedgewatt.model.observation import Observation
from hedgewatt.model.terms import Terms
from hedgewatt.model.views import Views
from hedgewatt.uncertainty.distributions import Distribution

ONE = "_one"
"""A variable that stands for the number 1, since linopy's objective cannot hold a constant."""


@dataclass(frozen=True, eq=False)
class Norm:
    """Entry k of the vectors belongs to the row labelled `rows[k]`. The terms count their rows by k."""

    rows: Ints
    terms: Terms
    offset: Floats


@dataclass(frozen=True, eq=False)
class Follower:
    """By name. `prices` has a variable for some of the constraints."""

    cost: Terms
    variables: list[str]
    constraints: list[str]
    prices: dict[str, str]


@dataclass
class Notes:
    """By the names of variables and constraints."""

    laws: dict[str, Distribution] = field(default_factory=dict)
    sights: dict[str, Observation] = field(default_factory=dict)
    shortfalls: dict[str, str] = field(default_factory=dict)
    auxiliary: set[str] = field(default_factory=set)
    support: set[str] = field(default_factory=set)
    bounds: dict[str, str] = field(default_factory=dict)
    """The constraints that stand for uncertain bounds, each with its variable."""
    helpers: set[str] = field(default_factory=set)
    """Variables that linopy added in order to write some constraints."""
    helped: set[str] = field(default_factory=set)
    """Those constraints."""
    penalties: dict[str, str] = field(default_factory=dict)
    """The slacks of soft constraints, each with its constraint."""
    norms: dict[str, Norm] = field(default_factory=dict)
    averaged: set[str] = field(default_factory=set)
    followers: dict[str, Follower] = field(default_factory=dict)
    views: Views = field(default_factory=Views)
    warnings: list[str] = field(default_factory=list)
    """What was said while the model was written. Every plan repeats it."""

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
        warn(message)

    def forget_variable(self, name: str) -> None:
        for table in (self.laws, self.sights, self.shortfalls, self.penalties):
            table.pop(name, None)
        self.auxiliary.discard(name)
        self.helpers.discard(name)

    def forget_constraint(self, name: str) -> None:
        for table in (self.norms, self.bounds):
            table.pop(name, None)
        for names in (self.averaged, self.support, self.helped):
            names.discard(name)
