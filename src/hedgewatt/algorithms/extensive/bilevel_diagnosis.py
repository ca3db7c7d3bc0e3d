"""Why a model with followers has no plan."""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import diagnose, diagnosis_limits
from hedgewatt.algorithms.extensive.form import ExtensiveForm
from hedgewatt.errors import listing
from hedgewatt.plans.plan import Diagnosis
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.settings import Settings


def diagnose_bilevel(form: ExtensiveForm, settings: Settings) -> Diagnosis:
    """The conditions hold numbers derived from the rows, and would hide those in a conflict. So they are left out."""
    program, followers = form.program, form.program.followers
    if followers is None:
        return diagnose(form, settings)
    rows = form.problem.with_only(np.arange(len(form.rows.source)))
    rows = replace(rows.costless(), exclusive=rows.exclusive[:0])
    if load(rows, settings.solver).solve(diagnosis_limits(settings)).status == "infeasible":
        return diagnose(replace(form, problem=rows), settings)
    leaders = program.rows_holding(np.isin(np.arange(program.columns.size), followers.chosen))
    leaders[followers.rows] = False
    names = tuple(program.rows.names_with(leaders))
    if not names:
        return Diagnosis("The rows can hold, but a follower's cost can then fall without end. Bound its variables.")
    return Diagnosis(
        f"The rows can hold, but no decision of the leader makes the follower's optimum satisfy {listing(names)}. "
        "Loosen one of them, or a limit on the leader.",
        names,
    )
