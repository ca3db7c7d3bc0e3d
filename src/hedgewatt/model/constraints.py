"""The constraints of a hw.Model: linopy's, which here may hold products."""

from typing import Any

import linopy
import numpy as np
from linopy.common import contains_labels
from linopy.constraints import Constraints as LinopyConstraints
from linopy.constraints import Slack

from hedgewatt.errors import InputError
from hedgewatt.model import operands
from hedgewatt.model.matching import joined
from hedgewatt.model.terms import has_products, held_entries, whole


class Constraint(linopy.Constraint):
    __slots__ = ()

    def __bool__(self) -> bool:
        """Python reads `0 <= x <= 5` as `0 <= x and x <= 5`, which would keep the second alone."""
        if not self.is_assigned and (self.sign != "=").any():
            raise InputError("A constraint is neither true nor false. Write `a <= x <= b` as two constraints.")
        return True

    @property
    def has_products(self) -> bool:
        return has_products(whole(self.vars).values)

    def has_labels(self, labels: np.ndarray) -> bool:
        return contains_labels(held_entries(whole(self.vars).values), labels)

    def freeze(self) -> Any:
        """A frozen constraint has a column for each variable, and none for a product."""
        return self if self.has_products else super().freeze()

    def update(self, constraint: Any = None, **changes: Any) -> Any:
        """As in linopy, with labels matched."""
        if self.is_assigned and self.model.constraints.data.get(self.name) is not self:
            raise InputError(f"This is a selection of {self.name}, and the model would not change. Update the whole.")
        if isinstance(constraint, linopy.Constraint) and not changes:
            return self.update(lhs=constraint.lhs, sign=constraint.sign, rhs=constraint.rhs)
        axes = operands.axes_of(self.data)
        for part, value in changes.items():
            what = f"The new {part} of {self.name}"
            if isinstance(value, linopy.Variable | linopy.LinearExpression):
                data = joined(self.model, [self.data, value.data], "left")[1]
                operands.conformed(self.model, value.isnull(), axes, what)
                name = [value.name] if isinstance(value, linopy.Variable) else []
                changes[part] = type(value)(data, self.model, *name)  # type: ignore[arg-type]
            elif value is not None and not hasattr(value, "model") and part != "coeffs":
                changes[part] = operands.conformed(self.model, value, axes, what)
        return super().update(constraint, **changes)

    def soften(self, penalty: Any, **options: Any) -> Slack:
        """As in linopy. The slack waits for all that the constraint holds."""
        return softened(self, penalty, **options)


def softened(constraint: Any, penalty: Any, **options: Any) -> Slack:
    model = constraint.model
    check_penalty(model, penalty, constraint.name)
    if constraint.name in model._notes.support:
        raise InputError(f"{constraint.name} narrows where the parameters can lie, so it can have no penalty.")
    slack = linopy.Constraint.soften(constraint, penalty, **options)
    names = [variable.name for variable in slack if variable is not None]
    model._notes.helpers.update(names)
    model._notes.helped.add(constraint.name)
    model._notes.penalties.update(dict.fromkeys(names, constraint.name))
    return slack


def check_penalty(model: Any, penalty: Any, name: str | None) -> None:
    if hasattr(penalty, "model") or not np.all(np.asarray(penalty) > 0):
        raise InputError(f"The penalty of {name or 'a constraint'} must be positive numbers.")
    if model.objective.expression.empty:
        raise InputError(f"The penalty of {name or 'a constraint'} joins the objective. Add the objective first.")


class Constraints(LinopyConstraints):
    def remove(self, name: str) -> None:
        super().remove(name)
        self.model._notes.forget_constraint(name)  # type: ignore[attr-defined]
