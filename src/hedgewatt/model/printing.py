"""What `print(model)` shows."""

from typing import Any

import numpy as np

from hedgewatt.errors import listing
from hedgewatt.model.notes import ONE


def summary(model: Any) -> str:
    notes = model._notes
    parameters = [f"{_named(model[name])}: {dist.describe()}" for name, dist in notes.distributions.items()]
    decisions = [name for name in model.variables if name not in notes.distributions and name != ONE]
    constraints = [name for name in model.constraints if name not in notes.support]
    sections = {
        "Uncertain parameters": parameters,
        "Decisions": [f"{_named(model[name])}: {_timing(model, name)}" for name in decisions],
        "Expressions": [_named(expression) for _, expression in model.expressions.items()],
        "Constraints": [_named(model.constraints[name]) for name in constraints],
        "Support": [_named(model.constraints[name]) for name in model.constraints if name in notes.support],
        "Followers": [f"{name}: {listing(follower.variables)}" for name, follower in notes.followers.items()],
    }
    lines = ["hedgewatt model"]
    for title, items in sections.items():
        if items:
            lines += ["", f"{title}:", *(f" * {item}" for item in items)]
    goal = "maximise" if model.sense == "max" else "minimise"
    return "\n".join([*lines, "", f"Objective: {'none' if model.objective.expression.empty else goal}"])


def _named(item: Any) -> str:
    """The name of a variable, an expression or a constraint, with its dimensions."""
    return f"{item.name} ({', '.join(map(str, item.coord_dims))})" if item.coord_dims else str(item.name)


def _timing(model: Any, name: str) -> str:
    """Say when a variable is decided: in the first stage, or after which parameters."""
    notes = model._notes
    if name in notes.helper_variables:
        return "waits with its constraints"
    if name not in notes.observations:
        return "first stage"
    seen = notes.observations[name].observed()
    observed = [parameter for parameter in notes.distributions if np.isin(model[parameter].labels, seen).any()]
    return f"observes {listing(observed)}" if observed else "first stage"
