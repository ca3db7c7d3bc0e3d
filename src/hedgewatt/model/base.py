"""The methods of linopy's Model that a hw.Model overrides: copying, removing, printing, and those it refuses."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, Self

import linopy
import numpy as np
import xarray as xr
from linopy.constants import TERM_DIM
from linopy.semantics import legacy_warnings_muted

from hedgewatt.errors import InputError, listing, warn
from hedgewatt.model import hooks, printing
from hedgewatt.model.alignment import held_variables
from hedgewatt.model.constraints import Constraints
from hedgewatt.model.entries import scalar_rule
from hedgewatt.model.expressions import Expression
from hedgewatt.model.notes import Notes
from hedgewatt.model.objective import Objective
from hedgewatt.model.operands import condition
from hedgewatt.model.piecewise import matched_curves, notice_muted
from hedgewatt.model.terms import factors
from hedgewatt.model.variables import Variables

STATE = [slot for slot in linopy.Model.__slots__ if not slot.startswith("__")]
"""The attributes in which linopy keeps a model."""


def _only_if_plain(name: str) -> Callable[..., Any]:
    """Wrap one of linopy's exports, so that it refuses a model that linopy would misread."""

    def export(self: "ModelBase", *args: Any, **kwargs: Any) -> Any:
        self._require_plain(name)
        with legacy_warnings_muted():
            return getattr(linopy.Model, name)(self, *args, **kwargs)

    export.__doc__ = "As in linopy, if the model holds nothing that linopy would misread."
    return export


def _needs_plan(name: str, instead: str) -> Callable[..., NoReturn]:
    """Make a method that refuses to read results from the model, and points to `instead`."""
    message = f"A hw.Model holds no results, so {name} is refused. Solve it with hw.solve, and see {instead}."

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(message)

    refuse.__doc__ = f"Refused. See {instead}."
    return refuse


class ModelBase(linopy.Model):
    """linopy's Model, adapted to our variables, expressions and constraints. `Model` adds the modelling methods."""

    def __init__(self) -> None:
        self._notes = Notes()
        super().__init__(dtypes={"labels": np.int64})  # the labels of products need them
        self._variables = Variables({}, self)
        self._constraints = Constraints({}, self)
        self.remove_objective()

    def __repr__(self) -> str:
        return printing.summary(self)

    @property
    def objective(self) -> Any:
        return self._objective

    @objective.setter
    def objective(self, value: Any) -> None:
        if isinstance(value, linopy.Objective):
            self._objective = Objective(value.expression, self, value.sense, value.scaling)
        else:
            self._objective = Objective(value, self)

    def copy(self, include_solution: bool = False, deep: bool = True) -> Self:
        """Return an independent copy, with the same uncertainty and timing. The original's variables work in it too."""
        return copy.deepcopy(self)

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = memo[id(self)] = object.__new__(type(self))
        for distribution in self._notes.distributions.values():  # they can be large, and never change
            memo[id(distribution)] = distribution
        for name in (*STATE, *vars(self)):
            if hasattr(self, name):
                setattr(clone, name, copy.deepcopy(getattr(self, name), memo))
        return clone

    def linexpr(self, *args: Any) -> Any:
        """Make an expression from pairs of a coefficient and a variable, or from a rule and its coords."""
        if args and callable(args[0]):
            args = (scalar_rule(args[0]), *args[1:])
        return super().linexpr(*args)

    def add_expressions(self, data: Any, name: str | None = None, mask: Any = None) -> Any:
        """Keep an expression under a name, as linopy does."""
        expression = self.linexpr(*data) if isinstance(data, list | tuple) else 1 * data
        expression = self._adopt(expression, name or "An expression")
        if mask is not None:
            expression = expression.where(condition(self, mask, expression.data))
        return super().add_expressions(expression, name)

    def add_piecewise_formulation(self, *pairs: Any, **options: Any) -> Any:
        """Tie expressions together by a piecewise linear curve, as linopy does.

        The variables that this adds observe all that the expressions depend on.
        """
        pairs, options = matched_curves(self, pairs, options)
        with self._adding_helpers(), notice_muted():
            sets_before = set(self.variables.sos)
            curve = super().add_piecewise_formulation(*pairs, **options)
            if not sets_before:  # the user's own sets stay as they are
                binaries = linopy.Model.reformulate_sos_constraints(self)
                curve.variable_names += binaries.added_variables
                curve.constraint_names += binaries.added_constraints
        return curve

    def reformulate_sos_constraints(self, *args: Any, **kwargs: Any) -> Any:
        """Write special ordered sets with binaries, as linopy does. These observe what their set's members do."""
        with self._adding_helpers():
            return super().reformulate_sos_constraints(*args, **kwargs)

    def apply_sos_reformulation(self) -> None:
        """As `reformulate_sos_constraints`, until `undo_sos_reformulation`."""
        with self._adding_helpers():
            super().apply_sos_reformulation()

    @contextmanager
    def _adding_helpers(self) -> Iterator[None]:
        """Record the variables and constraints that linopy adds inside, so that compiling can give them a stage."""
        variables = set(self.variables)
        constraints = set(self.constraints)
        with legacy_warnings_muted():
            yield
        self._notes.helper_variables |= set(self.variables) - variables
        self._notes.helper_constraints |= set(self.constraints) - constraints

    def remove_variables(self, name: str) -> None:
        """Remove a variable or a parameter, with its terms in the objective and all the constraints that hold it."""
        labels = self.variables[name].labels.values
        labels = labels[labels >= 0]
        holding = [row for row, constraint in self.constraints.items() if constraint.has_labels(labels)]
        for row, norm in self._notes.norms.items():
            if row not in holding and np.isin(norm.terms.first, labels).any():
                holding.append(row)
        if others := [row for row in holding if self._notes.bounds.get(row) != name]:
            warn(f"Removing {name} also removes the constraints that hold it: {listing(others)}.")
        self.remove_constraints(holding)
        self._relaxed_registry.pop(name, None)
        self.variables.remove(name)
        cost = self.objective.expression
        self.objective.expression = cost.isel({TERM_DIM: ~np.isin(factors(cost.vars.values), labels).any(axis=0)})

    def remove_objective(self) -> None:
        self._objective = Objective(Expression(None, self), self)

    def solve(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused, since linopy would take the parameters for free variables. Use `hw.solve`."""
        raise InputError("Solve this model with a method, as in hw.solve(model, hw.Stochastic()).")

    def to_file(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused, since an LP file cannot hold uncertain parameters. Use `hw.export`."""
        raise InputError(
            "to_file is refused: an LP file cannot hold uncertain parameters or their timing. "
            "Use hw.export(model, method, file), or save a plan with plan.save."
        )

    @property
    def matrices(self) -> Any:
        self._require_plain("matrices")
        return super().matrices

    dualize = _only_if_plain("dualize")
    to_block_files = _only_if_plain("to_block_files")
    to_cuopt = _only_if_plain("to_cuopt")
    to_cupdlpx = _only_if_plain("to_cupdlpx")
    to_gurobipy = _only_if_plain("to_gurobipy")
    to_highspy = _only_if_plain("to_highspy")
    to_mosek = _only_if_plain("to_mosek")
    to_netcdf = _only_if_plain("to_netcdf")
    to_xpress = _only_if_plain("to_xpress")

    assign_result = _needs_plan("assign_result", "plan[name]")
    solution = property(_needs_plan("solution", "plan[name]"))
    dual = property(_needs_plan("dual", "plan.prices"))
    compute_infeasibilities = _needs_plan("compute_infeasibilities", "plan.diagnosis")
    compute_set_of_infeasible_constraints = _needs_plan("compute_set_of_infeasible_constraints", "plan.diagnosis")
    format_infeasibilities = _needs_plan("format_infeasibilities", "plan.diagnosis")
    print_infeasibilities = _needs_plan("print_infeasibilities", "plan.diagnosis")

    def _require_plain(self, name: str) -> None:
        """Refuse the method `name` if the model holds anything that linopy would misread."""
        products = [row for row, constraint in self.constraints.items() if getattr(constraint, "has_products", False)]
        unsupported = {
            "the parameter": list(self._notes.distributions),
            "the norm": list(self._notes.norms),
            "the follower": list(self._notes.followers),
            "the product in": [*products, "the objective"] if self.is_quadratic else products,
        }
        for kind, names in unsupported.items():
            if names:
                raise InputError(
                    f"{name} is refused, as linopy would misread {kind} {names[0]}. "
                    "hw.export(model, method, file) writes the problem that a method solves."
                )

    def _foreign_names(self, model: Any, data: xr.Dataset) -> list[str]:
        """The names of the variables of `model` in the data that this model lacks. A copy of `model` lacks none."""
        if model is self:
            return []
        own = {name: variable.range for name, variable in self.variables.items()}
        return [item.name for item in held_variables(model, [data]) if own.get(item.name) != item.range]

    def _adopt(self, item: Any, where: str) -> Any:
        """Attach an expression or a constraint to this model. It may be written with the variables of a copy."""
        if item.model is self:
            return item
        if foreign := self._foreign_names(item.model, item.data):
            raise InputError(f"{where} holds {listing(foreign)} of another model. Take its variables from this one.")
        return type(item)(item.data, self)


hooks.install(ModelBase)
