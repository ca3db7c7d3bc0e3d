"""Writing the one problem that a method comes down to, for other tools to read."""

import re
import shutil
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from hedgewatt.errors import InputError
from hedgewatt.methods.base import Method
from hedgewatt.methods.solve import Compiled, check
from hedgewatt.program.program import FileModel, Program
from hedgewatt.solvers.settings import Settings
from hedgewatt.tables.writing import drafting

if TYPE_CHECKING:
    from hedgewatt.model.model import Model

_MARK = b"* Written by hedgewatt\n"


def export(model: "Model | FileModel", method: Method, path: str | PathLike[str], *, seed: int = 0) -> None:
    """Write the extensive form or counterpart of `model` under `method` as a free MPS file. Nothing is solved."""
    program, settings = Compiled.of(model).program, Settings(seed=seed)
    check(method, program, settings)
    write_formulation(method, program, settings, Path(path))


def write_formulation(method: Method, program: Program, settings: Settings, path: Path) -> None:
    from hedgewatt.solvers.highs import write_mps

    if path.suffix.lower() != ".mps":
        raise InputError(f"{path}: the file is written as MPS. End its name in .mps.")
    if path.exists() and not _is_ours(path):
        raise InputError(f"{path} exists and was not written by hedgewatt. Name a new file, or remove that one.")
    with drafting(path) as draft:
        formulation = method._prepare(program, settings).formulation()
        if (problem := formulation.problem).cones:
            raise InputError("The problem has cones, which MPS cannot hold. Choose a method that stays linear.")
        if problem.bilinear is not None:
            raise InputError("The problem has products of variables, which MPS cannot hold. Choose another method.")
        columns, rows = map(_plain, formulation.names())
        write_mps(problem, program.sign < 0, columns, rows, body := draft.with_name(f"{draft.stem}-body.mps"))
        if len(problem.exclusive):
            _add_sets(body, [(columns[one], columns[other]) for one, other in problem.exclusive.tolist()])
        with draft.open("wb") as marked, body.open("rb") as rest:
            marked.write(_MARK)
            shutil.copyfileobj(rest, marked)


def _is_ours(path: Path) -> bool:
    """An empty file holds nothing to lose."""
    with path.open("rb") as file:
        return file.read(len(_MARK)) in (_MARK, b"")


def _add_sets(path: Path, pairs: list[tuple[str, str]]) -> None:
    """Exclusive pairs go in an SOS section, which HiGHS does not write."""
    sets = "".join(f" S1 pair{at}\n    {one} 1\n    {other} 2\n" for at, (one, other) in enumerate(pairs))
    body, end, _ = path.read_text(encoding="ascii").rpartition("ENDATA")
    path.write_text(f"{body}SOS\n{sets}{end}\n", encoding="ascii")


def _plain(names: list[str]) -> list[str]:
    """Printable ASCII without blanks, and no two alike."""
    names, seen = [re.sub(r"[^!-~]|^[*$]|#", "_", name.replace(", ", ",")) for name in names], Counter[str]()
    for at, name in enumerate(names):
        seen[name] += 1
        names[at] = name if seen[name] == 1 else f"{name}#{seen[name]}"
    return names
