"""The constraints of a hw.Model: linopy's, which here may hold products."""

from typing import Any

import linopy
import numpy as np
from linopy.common import contains_labels
from linopy.constraints import CSRConstraint, Slack

from hedgewatt.errors import InputError, listing
from hedgewatt.model import operands
from hedgewatt.model.alignment import aligned, axes_of
from hedgewatt.model.terms import has_products, held_entries, integer_labels


class Constraint(linopy.Constraint):
    """An array of constraints. It refuses the exports of linopy that would misread a product."""

    __slots__ = ()

    def __bool__(self) -> bool:
        """Refuse `0 <= x <= 5`, which Python reads as `0 <= x and x <= 5` and would reduce to the second."""
        if not self.is_assigned and (self.sign != "=").any():
            raise InputError("A constraint is neither true nor false. Write `a <= x <= b` as two constraints.")
        return True

    @property
    def has_products(self) -> bool:
        return has_products(integer_labels(self.vars).values)

    def has_labels(self, labels: np.ndarray) -> bool:
        return contains_labels(held_entries(integer_labels(self.vars).values), labels)

    def to_polars(self) -> Any:
        self._refuse_products("to_polars")
        return super().to_polars()

    @property
    def flat(self) -> Any:
        self._refuse_products("flat")
        return super().flat

    def _matrix_export_data(self) -> Any:
        self._refuse_products("to_matrix")
        return super()._matrix_export_data()

    def _refuse_products(self, method: str) -> None:
        if self.has_products:
            raise InputError(f"{method} has no column for the products in {self.name}. Use its lhs.to_polars().")

    def freeze(self) -> Any:
        """Freeze as linopy does, unless it holds products, for which a frozen constraint has no column."""
        return self if self.has_products else super().freeze()

    def update(self, constraint: Any = None, **changes: Any) -> Any:
        """Change the constraint as linopy does, but match the labels of the new parts to its own."""
        if self.is_assigned and self.model.constraints.data.get(self.name) is not self:
            raise InputError(f"This is a selection of {self.name}, and the model would not change. Update the whole.")
        if isinstance(constraint, linopy.Constraint) and not changes:
            return self.update(lhs=constraint.lhs, sign=constraint.sign, rhs=constraint.rhs)
        model: Any = self.model
        axes = axes_of(self.data)
        for part, value in changes.items():
            what = f"The new {part} of {self.name}"
            if isinstance(value, linopy.Variable | linopy.LinearExpression) and part != "variables":
                given = model._adopt(1 * value, what)
                operands.conformed(self.model, given.const, axes, what)
                data = aligned(self.model, [self.data, given.data], "left")[1]
                changes[part] = linopy.LinearExpression(data.fillna({"const": 0}), self.model)
            elif value is not None and not hasattr(value, "model"):
                changes[part] = operands.conformed(self.model, value, axes, what)
        return super().update(constraint, **changes)

    def _assign_lhs(self, expr: Any, rhs: Any = None) -> None:
        """Replace the left-hand side. linopy's own way makes xarray warn of a MultiIndex."""
        constant = (self.rhs if rhs is None else rhs) - expr.const
        self._data = self.data.drop_vars(["coeffs", "vars"])
        self._update_data(coeffs=expr.coeffs, vars=expr.vars, rhs=constant)

    def soften(self, penalty: Any, **options: Any) -> Slack:
        """Allow violations at a penalty, as linopy does. The slack observes all that the constraint depends on."""
        return _softened(self, penalty, **options)


class FrozenConstraint(CSRConstraint):
    """A constraint in linopy's sparse, immutable form."""

    __slots__ = ()

    def soften(self, penalty: Any, **options: Any) -> Slack:
        return _softened(self, penalty, **options)


def _softened(constraint: Any, penalty: Any, **options: Any) -> Slack:
    """Add slack variables to a constraint, and record them so that compiling can give them their stage."""
    model = constraint.model
    check_penalty(model, penalty, constraint.name)
    if constraint.name in model._notes.support:
        raise InputError(f"{constraint.name} narrows where the parameters can lie, so it can have no penalty.")
    axes = axes_of(constraint.data)
    if extra := [dim for dim in operands.as_array(model, penalty, axes).dims if dim not in axes]:
        model._notes.warn(
            f"The penalty of {constraint.name} has the dimension {listing(extra)}, which the constraint lacks, so each "
            "unit of violation costs the sum along it. Select or sum the penalty."
        )
    slack = linopy.Constraint.soften(constraint, penalty, **options)
    names = [variable.name for variable in slack if variable is not None]
    model._notes.helper_variables.update(names)
    model._notes.helper_constraints.add(constraint.name)
    model._notes.penalties.update(dict.fromkeys(names, constraint.name))
    return slack


def check_penalty(model: Any, penalty: Any, name: str | None) -> None:
    """Refuse a penalty that is not positive numbers, or that comes before the objective."""
    if hasattr(penalty, "model") or not np.all(np.asarray(penalty) > 0):
        raise InputError(f"The penalty of {name or 'a constraint'} must be positive numbers.")
    if model.objective.expression.empty:
        raise InputError(f"The penalty of {name or 'a constraint'} joins the objective. Add the objective first.")


class Constraints(linopy.Constraints):
    """The constraints of a model. Removing one also removes what the model noted about it."""

    def remove(self, name: str) -> None:
        super().remove(name)
        self.model._notes.forget_constraint(name)  # type: ignore[attr-defined]
