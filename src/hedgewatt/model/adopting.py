"""Compiling a model that was written with linopy alone."""

from dataclasses import replace

import linopy
import numpy as np

from hedgewatt.errors import InputError, listing, warn
from hedgewatt.model.compile import compile_model
from hedgewatt.model.inherited import STATE
from hedgewatt.model.model import Model
from hedgewatt.model.program import Program


def compile_plain(model: object) -> Program:
    """The program of a linopy model, in which nothing is uncertain yet. The model is neither copied nor changed."""
    if isinstance(model, Model):
        raise InputError("This is a hw.Model already. Solve it as it is, and declare parameters with add_uncertain.")
    if not isinstance(model, linopy.Model):
        raise InputError(f"Expected a linopy.Model, and got a {type(model).__module__}.{type(model).__name__}.")
    view = Model()
    for slot in STATE:
        if hasattr(model, slot):
            setattr(view, slot, getattr(model, slot))
    return _with_empty_rows_free(compile_model(view))


def _with_empty_rows_free(program: Program) -> Program:
    """linopy leaves out a constraint that holds no variable, even one that says 0 >= 1."""
    broken = (np.diff(program.matrix.indptr) == 0) & ((program.row_lower > 0) | (program.row_upper < 0))
    if not broken.any():
        return program
    warn(
        f"{listing(map(program.rows.name_of, np.flatnonzero(broken)), 4)}: a constraint that holds no variable cannot "
        "be met. It is left out, as linopy leaves it out. Mask it to end this warning."
    )
    lower = np.where(broken, -np.inf, program.row_lower)
    return replace(program, row_lower=lower, row_upper=np.where(broken, np.inf, program.row_upper))
