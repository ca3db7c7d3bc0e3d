"""Compiling a model that was written with linopy alone."""

from collections.abc import Callable
from dataclasses import replace

import linopy
import numpy as np
from linopy.constants import TERM_DIM
from linopy.constraints import ConstraintBase

from hedgewatt.errors import InputError, listing, warn
from hedgewatt.labels import broadcast_values
from hedgewatt.model.base import STATE
from hedgewatt.model.compile import compile_model
from hedgewatt.model.model import Model
from hedgewatt.model.operands import entries_named
from hedgewatt.model.terms import ABSENT
from hedgewatt.program.program import Program


def compile_plain(model: object, keep_zeros: bool = False, say: Callable[[str], None] = warn) -> Program:
    """Compile a linopy model, in which nothing is uncertain yet. The model is neither copied nor changed.

    linopy leaves out a constraint that holds no variable, even one that says 0 >= 1. It does so too if all its
    coefficients are zero. `keep_zeros` keeps that kind, for a caller who may yet give it other coefficients.
    `say` is called with each warning.
    """
    if isinstance(model, Model):
        raise InputError("This is a hw.Model already. Solve it as it is, and declare parameters with add_uncertain.")
    if not isinstance(model, linopy.Model):
        raise InputError(f"Expected a linopy.Model, and got a {type(model).__module__}.{type(model).__name__}.")
    view = Model()
    for slot in STATE:
        if hasattr(model, slot):
            setattr(view, slot, getattr(model, slot))
    rows = {name: _without_nan(row, say) for name, row in model.constraints.items()}
    view._constraints = linopy.Constraints(rows, model)
    program = compile_model(view)
    empty = np.diff(program.matrix.indptr) == 0
    if keep_zeros:
        for block in program.rows:
            data = model.constraints[block.name].data
            termless = broadcast_values((data["vars"] == ABSENT).all(TERM_DIM), data["labels"].sizes)
            empty[block.span] = termless[block.active]
    infeasible = empty & ((program.row_lower > 0) | (program.row_upper < 0))
    if not infeasible.any():
        return program
    say(
        f"{listing(map(program.rows.name_of, np.flatnonzero(infeasible)), 4)}: a constraint that holds no variable "
        "cannot be met. It is left out, as linopy leaves it out. Mask it to end this warning."
    )
    lower = np.where(infeasible, -np.inf, program.row_lower)
    return replace(program, row_lower=lower, row_upper=np.where(infeasible, np.inf, program.row_upper))


def _without_nan(constraint: ConstraintBase, say: Callable[[str], None]) -> ConstraintBase:
    """The constraint with zero for each NaN coefficient, since linopy solves without such a term."""
    data = constraint.data
    if not (np.isnan(data["coeffs"].values) & (data["vars"].values != ABSENT)).any():
        return constraint
    missing = (data["coeffs"].isnull() & (data["vars"] >= 0)).any(TERM_DIM) & (data["labels"] != ABSENT)
    if missing.any():
        say(f"A coefficient in {constraint.name} is NaN{entries_named(missing)}. It counts as zero, as in linopy.")
    data = data.assign(coeffs=data["coeffs"].fillna(0).variable)
    return linopy.Constraint(data, constraint.model, constraint.name, skip_broadcast=True)
