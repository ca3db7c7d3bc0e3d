"""Writing a method's deterministic equivalent as an MPS file, for other tools to read."""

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
from hedgewatt.tables.writing import atomic_write

if TYPE_CHECKING:
    from hedgewatt.model.model import Model

_HEADER = b"* Written by hedgewatt\n"


def export(model: "Model | FileModel", method: Method, path: str | PathLike[str], *, seed: int = 0) -> None:
    """Write the extensive form or the counterpart of a model as a free MPS file, without solving it.

    The file keeps the model's sense and constant. A method that does not come down to one problem is refused, and so
    is a problem with cones or with products of variables.

    Args:
        model: The model.
        method: The method whose problem is written.
        path: The file, whose name must end in .mps. An existing one is replaced only if hedgewatt wrote it.
        seed: The seed of any sampled scenarios. They are those that `hw.solve` uses with the same seed.

    Example:
        Gas costs 3 and must cover a demand of 10 or 20. Read back, the file gives the same optimum.

        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([10, 20]), name="demand")
        >>> gas = m.add_variables(lower=0, name="gas", observes=demand)
        >>> _ = m.add_constraints(gas >= demand, name="cover")
        >>> _ = m.add_objective(3 * gas)
        >>> hw.export(m, hw.Stochastic(), "gas.mps")
        >>> round(hw.solve(hw.from_file("gas.mps"), hw.Deterministic()).objective, 2)
        45.0
    """
    program = Compiled.of(model).program
    settings = Settings(seed=seed)
    check(method, program, settings)
    write_formulation(method, program, settings, Path(path))


def write_formulation(method: Method, program: Program, settings: Settings, path: Path) -> None:
    """Write the method's problem for a compiled program. The file appears whole or not at all."""
    from hedgewatt.solvers.highs import write_mps

    if path.suffix.lower() != ".mps":
        raise InputError(f"{path}: the file is written as MPS. End its name in .mps.")
    if path.exists() and not _may_overwrite(path):
        raise InputError(f"{path} exists and was not written by hedgewatt. Name a new file, or remove that one.")
    with atomic_write(path) as draft:
        formulation = method._prepare(program, settings).formulation()
        problem = formulation.problem
        if problem.cones:
            raise InputError("The problem has cones, which MPS cannot hold. Choose a method that stays linear.")
        if problem.bilinear is not None:
            raise InputError("The problem has products of variables, which MPS cannot hold. Choose another method.")
        columns, rows = map(_mps_names, formulation.names())
        body = draft.with_name(f"{draft.stem}-body.mps")
        write_mps(problem, program.sign < 0, columns, rows, body)
        if len(problem.exclusive):
            _add_sos_section(body, [(columns[one], columns[other]) for one, other in problem.exclusive.tolist()])
        with draft.open("wb") as marked, body.open("rb") as rest:
            marked.write(_HEADER)
            shutil.copyfileobj(rest, marked)


def _may_overwrite(path: Path) -> bool:
    """Whether hedgewatt wrote this file, or it is empty and holds nothing to lose."""
    with path.open("rb") as file:
        return file.read(len(_HEADER)) in (_HEADER, b"")


def _add_sos_section(path: Path, pairs: list[tuple[str, str]]) -> None:
    """Append complementary pairs to an MPS file as special ordered sets of type 1, which HiGHS does not write."""
    sets = "".join(f" S1 pair{at}\n    {one} 1\n    {other} 2\n" for at, (one, other) in enumerate(pairs))
    body, end, _ = path.read_text(encoding="ascii").rpartition("ENDATA")
    path.write_text(f"{body}SOS\n{sets}{end}\n", encoding="ascii")


def _mps_names(names: list[str]) -> list[str]:
    """Make the names fit for MPS: printable ASCII without blanks, and no two alike."""
    names = [re.sub(r"[^!-~]|^[*$]|#", "_", name.replace(", ", ",")) for name in names]
    seen = Counter[str]()
    for at, name in enumerate(names):
        seen[name] += 1
        names[at] = name if seen[name] == 1 else f"{name}#{seen[name]}"
    return names
