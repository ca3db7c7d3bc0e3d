"""What a Model records beside linopy's own data: distributions, observations, norms, followers and warnings."""

from dataclasses import dataclass, field

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import warn
from hedgewatt.model.observation import Observation
from hedgewatt.model.terms import TermList
from hedgewatt.model.views import Views
from hedgewatt.uncertainty.distributions import Distribution

ONE = "_one"
"""A variable that stands for the number 1, since linopy's objective cannot hold a constant."""


@dataclass(frozen=True, eq=False)
class Norm:
    """The vectors of a norm constraint, end to end.

    Element k is `offset[k]` plus the terms of row k, and belongs to the constraint with linopy's label `rows[k]`.
    """

    rows: Ints
    terms: TermList
    offset: Floats


@dataclass(frozen=True, eq=False)
class Follower:
    """A lower level as `add_follower` declares it, with its variables and constraints by name.

    `prices` maps some of the constraints to the variables that stand for their duals.
    """

    cost: TermList
    variables: list[str]
    constraints: list[str]
    prices: dict[str, str]


@dataclass
class Notes:
    """All that linopy has no place for, keyed by the names of variables and constraints."""

    distributions: dict[str, Distribution] = field(default_factory=dict)
    """The variables of linopy that stand for uncertain parameters, each with its distribution."""
    observations: dict[str, Observation] = field(default_factory=dict)
    """The recourse variables, each with what it observes."""
    shortfalls: dict[str, str] = field(default_factory=dict)
    auxiliary: set[str] = field(default_factory=set)
    support: set[str] = field(default_factory=set)
    """The constraints of `add_support`, which restrict the parameters and not the decisions."""
    bounds: dict[str, str] = field(default_factory=dict)
    """The constraints that stand for uncertain bounds, each with its variable."""
    helper_variables: set[str] = field(default_factory=set)
    """Variables that linopy added in order to write some constraints."""
    helper_constraints: set[str] = field(default_factory=set)
    """The constraints that the helper variables were added for."""
    penalties: dict[str, str] = field(default_factory=dict)
    """The slacks of soft constraints, each with its constraint."""
    norms: dict[str, Norm] = field(default_factory=dict)
    averaged: set[str] = field(default_factory=set)
    """The constraints that need hold only in expectation."""
    followers: dict[str, Follower] = field(default_factory=dict)
    views: Views = field(default_factory=Views)
    warnings: list[str] = field(default_factory=list)
    """The warnings given while the model was written. Every plan repeats them."""

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
        warn(message)

    def forget_variable(self, name: str) -> None:
        for table in (self.distributions, self.observations, self.shortfalls, self.penalties):
            table.pop(name, None)
        self.auxiliary.discard(name)
        self.helper_variables.discard(name)

    def forget_constraint(self, name: str) -> None:
        for table in (self.norms, self.bounds):
            table.pop(name, None)
        for names in (self.averaged, self.support, self.helper_constraints):
            names.discard(name)
