"""Reading an SMPS problem: combining its core, time and stoch files into one multistage program."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from hedgewatt.arrays import Ints
from hedgewatt.errors import InputError
from hedgewatt.formats.editing import NONE, joint_distribution, layout_by_group, program_of, with_uncertainty
from hedgewatt.formats.mps import OBJECTIVE, Mps, read_mps
from hedgewatt.formats.smps.entries import BOUNDS, CoreEntry, EntryFinder
from hedgewatt.formats.smps.periods import Periods, read_periods
from hedgewatt.formats.smps.stoch import RandomParameter, read_stoch
from hedgewatt.options import checked
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import FileModel, Program
from hedgewatt.program.transforms import UncertainTerms

_RANDOM_BOUNDS = "random bounds"


@checked
def read_smps(
    core: str | Path,
    time: str | Path | None = None,
    stoch: str | Path | None = None,
    *,
    sense: Literal["min", "max"] | None = None,
) -> FileModel:
    r"""Read a stochastic program from SMPS files.

    Each period becomes one variable over the dimension `column`, and one constraint over `row`.

    Args:
        core: The core file, which holds the deterministic problem as MPS.
        time, stoch: The files of the periods and of the distributions. By default they are those beside `core` that
            share its name, and end in .tim or .time and in .sto or .stoch.
        sense: "min" or "max". By default it is the core's OBJSENSE, or else "min".

    Returns:
        A model that is solved, compared and exported like a `hw.Model`. Nothing can be added to it.

    Example:
        Gas costs 2 ahead and 3 on the spot market, and the demand is 10 or 20. It is best to buy 10 ahead.

        >>> from pathlib import Path
        >>> columns = " ahead cost 2 demand 1\n spot cost 3 demand 1\n"
        >>> _ = Path("gas.cor").write_text(f"NAME gas\nROWS\n N cost\n G demand\nCOLUMNS\n{columns}ENDATA\n")
        >>> _ = Path("gas.tim").write_text("TIME gas\nPERIODS\n ahead cost one\n spot demand two\nENDATA\n")
        >>> outcomes = " RHS demand 10 two 0.5\n RHS demand 20 two 0.5\n"
        >>> _ = Path("gas.sto").write_text(f"STOCH gas\nINDEP DISCRETE\n{outcomes}ENDATA\n")
        >>> round(hw.solve(hw.read_smps("gas.cor"), hw.Stochastic()).objective, 2)
        35.0
    """
    mps = read_mps(Path(core))
    periods = read_periods(Path(time or _file_beside(mps.path, "time")), mps)
    parameters = read_stoch(Path(stoch or _file_beside(mps.path, "stoch")), EntryFinder(mps, periods))
    return FileModel(_program(mps, periods, parameters, mps.objective_sign(sense)))


def _file_beside(core: Path, key: str) -> Path:
    """Find the "time" or the "stoch" file that shares the core's name."""
    endings = [f".{ending}" for word in (key[:3], key) for ending in (word, word.upper(), f"{word}.gz")]
    plain = core.with_suffix("") if core.suffix == ".gz" else core
    for path in map(plain.with_suffix, endings):
        if path.is_file():
            return path
    raise InputError(f"There is no {plain.with_suffix(endings[0])} beside the core. Name the file, as {key}.")


def _program(mps: Mps, periods: Periods, parameters: list[RandomParameter], sign: int) -> Program:
    """Build the deterministic program, period by period, and add each random entry to it as a term."""
    joint = joint_distribution({each.name: (each.coords, each.distribution) for each in parameters})
    placed = zip(parameters, joint.parameters, strict=True)
    random = {entry: at for parameter, block in placed for at, entry in enumerate(parameter.entries, block.start)}
    bounds = [entry for entry in random if entry.kind in BOUNDS]
    row_periods = np.append(periods.of_rows, np.full(len(bounds), len(periods.numbers)))
    row_names = [*(name for name, row in mps.rows.items() if row != OBJECTIVE), *(entry.label for entry in bounds)]
    columns, column_order = layout_by_group([*mps.columns], periods.of_columns, [*periods.numbers], "column")
    rows, row_order = layout_by_group(row_names, row_periods, [*periods.numbers, _RANDOM_BOUNDS], "row")
    program = program_of(_deterministic_core(mps, list(random), bounds), sign, columns, column_order, rows, row_order)

    # A random bound is the right-hand side of its own row. The objective and a right-hand side have the position -1.
    places = [(entry.row, entry.column, at) for entry, at in random.items() if entry.kind == "coefficient"]
    places += [(entry.row, -1, at) for entry, at in random.items() if entry.kind == "rhs"]
    places += [(len(mps.row_types) + number, -1, random[entry]) for number, entry in enumerate(bounds)]
    in_rows, in_columns, positions = np.array(places, dtype=np.int64).reshape(-1, 3).T
    at_rows = np.append(np.argsort(row_order), NONE)[in_rows]
    at_columns = np.append(np.argsort(column_order), NONE)[in_columns]
    # MPS writes the objective's constant negated, as a right-hand side.
    scales = np.where((at_rows == NONE) & (at_columns == NONE), -1.0, 1.0)
    observes, information = _information(parameters, periods)
    program = with_uncertainty(program, UncertainTerms(at_rows, at_columns, positions, scales), joint, program.recourse)
    return replace(program, observes=observes[column_order], information=information)


def _deterministic_core(mps: Mps, random: list[CoreEntry], bounds: list[CoreEntry]) -> Mps:
    """The core without its random entries, and with a row for each random bound.

    A parameter is its entry's whole value, so the core's own value there is left out.
    """
    core = replace(mps, entries={**mps.entries}, rhs={**mps.rhs}, lower={**mps.lower}, upper={**mps.upper})
    for entry in random:
        core.entries.pop((entry.row, entry.column), None)
        if entry.kind == "rhs":
            core.rhs.pop(entry.row, None)
    for entry in bounds:
        core.entries[len(core.row_types), entry.column] = 1.0
        core.row_types = [*core.row_types, {"UP": "L", "LO": "G", "FX": "E"}[entry.kind]]
        if entry.kind != "UP":
            core.lower[entry.column] = -math.inf
        if entry.kind != "LO":
            core.upper[entry.column] = math.inf
    return core


def _information(parameters: list[RandomParameter], periods: Periods) -> tuple[Ints, InformationSets]:
    """The number of the information set that each column observes, and the sets.

    A column observes all that is revealed up to its period. Periods that reveal nothing share a set.
    """
    revealed = np.array([period for parameter in parameters for period in parameter.periods], dtype=np.int64)
    moments = np.unique(np.append(revealed, 0))
    information = InformationSets.nested(np.searchsorted(moments, revealed), len(moments))
    return np.searchsorted(moments, periods.of_columns, side="right") - 1, information
