"""Saved plans: plan.json and arrays.npz hold the plan and its model, and CSV files show the decisions."""

import json
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hedgewatt.errors import InputError
from hedgewatt.plans.codec import UnknownNameError, decode, encode
from hedgewatt.plans.folders import recover, replacing
from hedgewatt.plans.plan import Plan
from hedgewatt.plans.rolling import RollingPolicy
from hedgewatt.plans.tidy import write_arrays
from hedgewatt.program.information import InformationSets
from hedgewatt.tables.files import CORRUPTION_ERRORS, check_archive

FORMAT = 2
"""The number of the format that is written. Every earlier format can be read."""
MOST_UNPACKED = 16_000_000_000
"""The most bytes that the arrays of a plan may decompress to."""
PLAN_FILE = "plan.json"
_ARRAYS_FILE = "arrays.npz"


def save(plan: Plan, folder: str | PathLike[str]) -> None:
    with replacing(Path(folder)) as staging:
        write_plan(plan, staging, Path(folder).name)


def write_plan(plan: Plan, folder: Path, name: str) -> None:
    """Write the plan's files directly into the folder, under this name."""
    arrays: dict[str, np.ndarray] = {}
    document = {"format": FORMAT, "name": name, "plan": encode(plan, arrays)}
    folder.mkdir(exist_ok=True)
    (folder / PLAN_FILE).write_text(json.dumps(document, allow_nan=False), encoding="utf-8")
    np.savez_compressed(folder / _ARRAYS_FILE, allow_pickle=False, **arrays)
    if plan.has_decisions:
        program = plan._program
        hidden = program.auxiliary | (program.recourse & (plan._require_decisions().later is None))
        shown = [block.name for block in program.columns if not hidden[block.span].any()]
        write_arrays({name: plan[name] for name in shown}, folder)
        if prices := plan.prices:
            write_arrays(prices, folder / "prices")
    if tables := plan.tables:
        write_arrays(tables, folder / "tables")


def load(folder: str | PathLike[str]) -> Plan:
    """Read a plan that `Plan.save` or `hedgewatt run` wrote.

    The folder holds the compiled model too, so the plan can be evaluated without the code that built it. No code in
    the folder is run.

    Args:
        folder: The folder of one plan, which contains `plan.json`.

    Returns:
        The plan as it was saved.

    Example:
        >>> m = hw.Model()
        >>> output = m.add_variables(lower=40, name="output")
        >>> _ = m.add_objective(25 * output)
        >>> hw.solve(m, hw.Deterministic()).save("dispatch")
        >>> round(hw.load("dispatch").objective, 2)
        1000.0
    """
    return read_plan(Path(folder))[1]


def read_plan(folder: Path) -> tuple[str, Plan]:
    """Return the name that a plan was saved under, and the plan."""
    recover(folder)
    if not (folder / PLAN_FILE).is_file():
        raise InputError(f"{folder} holds no saved plan: there is no {PLAN_FILE}. Name the folder of one plan.")
    try:
        document = json.loads((folder / PLAN_FILE).read_text(encoding="utf-8"))
        if (number := document["format"]) not in (1, FORMAT):
            raise InputError(f"{folder} has format {number}, and this version reads up to {FORMAT}. Upgrade hedgewatt.")
        with zipfile.ZipFile(folder / _ARRAYS_FILE) as archive:
            check_archive(archive, folder / _ARRAYS_FILE, MOST_UNPACKED)
        with (folder / _ARRAYS_FILE).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        if number == 1:
            _migrate_from_1(document["plan"], arrays)
        plan = _validated(decode(document["plan"], arrays))
        return str(document["name"]), plan
    except InputError:
        raise
    except UnknownNameError as error:
        raise InputError(
            f"{folder}: the saved plan has {error}, which this version does not know. Upgrade hedgewatt. "
            "If no later version wrote the plan, it is damaged."
        ) from None
    except (*CORRUPTION_ERRORS, IndexError, AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: the saved plan is damaged ({error}). Restore it, or solve again.") from None


def _migrate_from_1(data: Any, arrays: dict[str, np.ndarray]) -> None:
    """Rewrite stored data in place. Format 1 has information sets as matrices of sets by entries."""
    if isinstance(data, dict):
        for tag, field in (("program", "information"), ("replanning", "sees")):
            if data.get("type") == tag:
                data[field] = encode(InformationSets.from_matrix(decode(data[field], arrays)), arrays)
        data = list(data.values())
    if isinstance(data, list):
        for item in data:
            _migrate_from_1(item, arrays)


def _validated(plan: object) -> Plan:
    """Check the plan's indices on loading, so that one out of range is reported as damage to the file."""
    if not isinstance(plan, Plan):
        raise TypeError("it is not a plan")
    program = plan._program
    if program.observes.shape != (program.columns.size,):
        raise ValueError("not every variable has an information set")
    program.information.validate(program.parameters.size, program.observes)
    if isinstance(policy := plan._policy, RollingPolicy):
        policy.sees.validate(program.parameters.size, policy.steps[~program.auxiliary])
    return plan
