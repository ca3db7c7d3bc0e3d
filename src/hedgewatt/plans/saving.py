"""Saved plans: plan.json and arrays.npz hold the plan and its model, and CSV files show the decisions."""

import json
import zipfile
from os import PathLike
from pathlib import Path

import numpy as np

from hedgewatt.errors import InputError
from hedgewatt.plans.codec import decode, encode
from hedgewatt.plans.folders import recover, replacing
from hedgewatt.plans.plan import Plan
from hedgewatt.plans.tidy import write_arrays
from hedgewatt.tables.files import DAMAGE, check_archive

FORMAT = 1
MOST_UNPACKED = 16_000_000_000
PLAN_FILE = "plan.json"
_ARRAYS_FILE = "arrays.npz"


def save(plan: Plan, folder: str | PathLike[str]) -> None:
    with replacing(Path(folder)) as fresh:
        write_plan(plan, fresh, Path(folder).name)


def write_plan(plan: Plan, folder: Path, name: str) -> None:
    arrays: dict[str, np.ndarray] = {}
    document = {"format": FORMAT, "name": name, "plan": encode(plan, arrays)}
    folder.mkdir(exist_ok=True)
    (folder / PLAN_FILE).write_text(json.dumps(document, allow_nan=False), encoding="utf-8")
    np.savez_compressed(folder / _ARRAYS_FILE, allow_pickle=False, **arrays)
    if plan.has_decisions:
        program = plan._program
        hidden = program.auxiliary | (program.recourse & (plan._decided().later is None))
        decided = [block.name for block in program.columns if not hidden[block.span].any()]
        write_arrays({name: plan[name] for name in decided}, folder)
        if prices := plan.prices:
            write_arrays(prices, folder / "prices")
    if tables := plan.tables:
        write_arrays(tables, folder / "tables")


def load(folder: str | PathLike[str]) -> Plan:
    """Read a plan that `Plan.save` or `hedgewatt run` wrote. No code in the folder is run."""
    return read_plan(Path(folder))[1]


def read_plan(folder: Path) -> tuple[str, Plan]:
    """A saved plan, and the name that it was saved under."""
    recover(folder)
    if not (folder / PLAN_FILE).is_file():
        raise InputError(f"{folder} holds no saved plan: there is no {PLAN_FILE}. Name the folder of one plan.")
    try:
        document = json.loads((folder / PLAN_FILE).read_text(encoding="utf-8"))
        if document["format"] == FORMAT:
            with zipfile.ZipFile(folder / _ARRAYS_FILE) as archive:
                check_archive(archive, folder / _ARRAYS_FILE, MOST_UNPACKED)
            with (folder / _ARRAYS_FILE).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                plan = decode(document["plan"], arrays)
            if not isinstance(plan, Plan):
                raise TypeError("it is not a plan")
            return str(document["name"]), plan
    except InputError:
        raise
    except (*DAMAGE, IndexError, AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: the saved plan is damaged ({error}). Restore it, or solve again.") from None
    raise InputError(f"{folder} has format {document['format']}, and this version reads {FORMAT}. Upgrade hedgewatt.")
