"""Why a bilevel model, one with followers, is infeasible."""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import diagnose, diagnosis_limits
from hedgewatt.algorithms.extensive.form import ExtensiveForm
from hedgewatt.errors import listing
from hedgewatt.plans.plan import Diagnosis
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.settings import Settings


def diagnose_bilevel(form: ExtensiveForm, settings: Settings) -> Diagnosis:
    """Diagnose an infeasible form, which may have a lower level.

    The KKT conditions hold numbers derived from the constraints, and would hide those in a conflict. So they are left
    out. If the rest is feasible, the fault lies in the lower level's optimality.
    """
    program, followers = form.program, form.program.followers
    if followers is None:
        return diagnose(form, settings)
    primal = form.problem.with_only_rows(np.arange(len(form.rows.source)))
    primal = replace(primal.without_objective(), exclusive=primal.exclusive[:0])
    if load(primal, settings.solver).solve(diagnosis_limits(settings)).status == "infeasible":
        return diagnose(replace(form, problem=primal), settings)
    coupling = program.rows_containing(np.isin(np.arange(program.columns.size), followers.chosen))
    coupling[followers.rows] = False
    names = tuple(program.rows.names_with(coupling))
    if not names:
        return Diagnosis("The constraints can hold, but a follower's cost is then unbounded. Bound its variables.")
    return Diagnosis(
        "The constraints can hold, but no decision of the leader makes the follower's optimum satisfy "
        f"{listing(names)}. Loosen one of them, or a limit on the leader.",
        names,
    )
