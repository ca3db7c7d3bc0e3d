"""Importing a deterministic model, as an LP or MPS file or from linopy, and making some of its numbers uncertain."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, located, warn
from hedgewatt.formats.editing import joint_distribution, layout_by_group, program_of, with_row_groups, with_uncertainty
from hedgewatt.formats.entries import LABEL, ParameterEntries, RelativeError, read_entries
from hedgewatt.formats.lp import read_lp
from hedgewatt.formats.mps import OBJECTIVE, Mps, read_mps
from hedgewatt.formats.names import Groups, Names, Patterns
from hedgewatt.formats.sums import ProgramWithSums, Sums, with_sums
from hedgewatt.options import checked, refuse_unknown
from hedgewatt.program.program import FileModel, Program
from hedgewatt.program.transforms import UncertainTerms
from hedgewatt.tables.files import read_decompressed
from hedgewatt.tables.values import Value
from hedgewatt.uncertainty.binding import Target, Uncertainty, bind
from hedgewatt.uncertainty.parametric import Bounded

Declared: TypeAlias = Mapping[str, Uncertainty]

_MPS_START = re.compile(rb"(?:[\xef\xbb\xbf\xfe\xff\s]|\*[^\r\n]*+)*+(?:NAME|ROWS|OBJSENSE|OBJNAME)\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Imported:
    """The deterministic model, with the names that patterns are matched against."""

    program: Program
    rows: Names
    columns: Names
    recourse: Bools
    objective: str = ""


@checked
def from_file(
    file: str | Path,
    uncertain: Mapping[str, Any] | None = None,
    *,
    entries: Value = None,
    errors: Mapping[str, Any] | None = None,
    recourse: Patterns = (),
    groups: Mapping[str, Patterns] | None = None,
    sums: Sums | None = None,
    sense: Literal["min", "max"] | None = None,
) -> FileModel:
    r"""Read a deterministic model from an LP or MPS file, and make some of its numbers uncertain.

    The first-stage variables form the variable `now`, and the recourse variables form `later`. A pattern is a name in
    which `*` stands for any text.

    Args:
        file: The LP or MPS file, which may be gzipped. Its content tells the format.
        uncertain: What is known about each parameter, by its name, such as `hw.Normal` or `hw.Scenarios`.
        entries: A table with the columns parameter, label, row, column and scale. Each line adds `scale` times an
            entry of a parameter to a coefficient, a cost or a right-hand side.
        errors: Relative errors, by the name of their parameter. Each has patterns for `rows` (right-hand sides),
            `columns` (costs) or both (coefficients), and may have a `relative` range and `together`.
        recourse: Patterns for the variables that observe all the parameters. By default all are first-stage.
        groups: Patterns by name. The constraints that each matches become one, which a chance constraint can name.
        sums: Patterns by name. Each adds a constraint that is the sum of those that it matches.
        sense: "min" or "max". By default it is the file's own, and an MPS file that names none is minimised.

    Returns:
        A model that is solved, compared and exported like a `hw.Model`. Nothing can be added to it.

    Example:
        A demand of 100 may be off by 10%, and gas costs 3.

        >>> from pathlib import Path
        >>> _ = Path("gas.lp").write_text("Minimize\n cost: 3 gas\nSubject To\n demand: gas >= 100\nEnd\n")
        >>> model = hw.from_file("gas.lp", errors={"growth": {"rows": "demand", "relative": 0.1}})
        >>> round(hw.solve(model, hw.Robust(hw.Box())).objective, 2)
        330.0
    """
    path = Path(file)
    head = read_decompressed(path)[:1_000_000].replace(b"\0", b"")
    mps = read_mps(path) if _MPS_START.match(head) else read_lp(path)
    imported = _import_file(mps, mps.objective_sign(sense), recourse)
    return _uncertain_model(imported, uncertain or {}, entries, errors or {}, groups or {}, sums or {})


@checked
def from_linopy(
    model: Any,
    uncertain: Mapping[str, Any] | None = None,
    *,
    entries: Value = None,
    errors: Mapping[str, Any] | None = None,
    recourse: Patterns = (),
    groups: Mapping[str, Patterns] | None = None,
    sums: Sums | None = None,
) -> FileModel:
    """Import a deterministic `linopy.Model`, and make some of its numbers uncertain.

    Variables and constraints keep their names and labels. A pattern matches a whole one by its name, or single
    entries as in `output[unit=G1, hour=*]`.

    Args:
        model: The linopy model, which is left as it is.
        uncertain: What is known about each parameter, by its name, such as `hw.Normal` or `hw.Scenarios`.
        entries, errors: Where the parameters enter the model, as in `from_file`.
        recourse: Patterns for the variables that observe all the parameters. By default all are first-stage.
        groups, sums: Constraints to regroup or to add up, as in `from_file`.

    Returns:
        A model that is solved, compared and exported like a `hw.Model`. Nothing can be added to it.

    Example:
        Gas costs 3, and is bought once it is known whether the demand of 100 has grown by 0% or by 20%.

        >>> import linopy
        >>> m = linopy.Model()
        >>> gas = m.add_variables(lower=0, name="gas")
        >>> _ = m.add_constraints(gas >= 100, name="demand")
        >>> _ = m.add_objective(3 * gas)
        >>> errors = {"growth": {"rows": "demand", "together": True}}
        >>> model = hw.from_linopy(m, {"growth": hw.Scenarios([0, 0.2])}, errors=errors, recourse="gas")
        >>> round(hw.solve(model, hw.Stochastic()).objective, 2)
        330.0
    """
    from hedgewatt.model.notes import Notes
    from hedgewatt.model.plain import compile_plain

    notes = Notes()
    program = compile_plain(model, keep_zeros=entries is not None, say=notes.warn)
    columns = Names.of(program.columns, "column")
    with located("recourse"):
        imported = _Imported(program, Names.of(program.rows, "row"), columns, columns.matching(recourse))
    result = _uncertain_model(imported, uncertain or {}, entries, errors or {}, groups or {}, sums or {})
    return replace(result, _warnings=tuple(notes.warnings))


def _import_file(mps: Mps, sign: int, recourse: Patterns) -> _Imported:
    """Put the file's first-stage columns in the variable `now` and the others in `later`, and its rows in `rows`."""
    with located("recourse"):
        is_recourse = Names("column", list(mps.columns)).matching(recourse)
    columns, order = layout_by_group(list(mps.columns), is_recourse.astype(np.int64), ["now", "later"], "column")
    row_names = [name for name, row in mps.rows.items() if row != OBJECTIVE]
    rows, row_order = layout_by_group(row_names, np.zeros(len(row_names), dtype=np.int64), ["rows"], "row")
    program = program_of(mps, sign, columns, order, rows, row_order)
    column_names = [name for block in columns for name in block.coords[0]]
    objective = next(name for name, row in mps.rows.items() if row == OBJECTIVE)
    return _Imported(program, Names("row", row_names), Names("column", column_names), is_recourse[order], objective)


def _uncertain_model(
    imported: _Imported, uncertain: Declared, entries: Value, errors: Mapping[str, Any], groups: Groups, sums: Sums
) -> FileModel:
    """Add the sums, place the parameters, bind their distributions, and regroup the rows."""
    summed = with_sums(imported.program, imported.rows, sums)
    parameters, known = _parameters(imported, summed, entries, errors)
    if uncertain and not parameters:
        raise InputError(f"nothing says where {next(iter(uncertain))} enters the model. Give entries or errors.")
    refuse_unknown(uncertain, list(parameters), "uncertain parameter")
    for name in known.keys() & uncertain.keys():
        warn(f"errors.{name} has a relative range, and is declared as uncertain too; the declaration is used.")
    known |= uncertain
    distributions = {}
    for name, parameter in parameters.items():
        if name not in known:
            raise InputError(f"nothing is known about the parameter {name}. Declare it, as in [uncertain.{name}].")
        target = Target(name, {LABEL: parameter.coords[0]} if parameter.coords else {})
        distributions[name] = bind(known[name], target)
    joint = joint_distribution(distributions)
    placed = zip((parameter.changes for parameter in parameters.values()), joint.parameters, strict=True)
    terms = UncertainTerms.joined([replace(own, entries=own.entries + block.start) for own, block in placed])
    program = with_uncertainty(summed.program, summed.moved_to_sums(terms), joint, imported.recourse)
    return FileModel(with_row_groups(program, summed.rows, groups) if groups else program)


def _parameters(
    imported: _Imported, summed: ProgramWithSums, entries: Value, errors: Mapping[str, Any]
) -> tuple[dict[str, ParameterEntries], dict[str, Uncertainty]]:
    """Where each parameter enters, and the ranges that `errors` state."""
    parameters = {} if entries is None else read_entries(entries, summed.rows, imported.columns, imported.objective)
    ranges: dict[str, Uncertainty] = {}
    for name, table in errors.items():
        with located(f"errors.{name}"):
            if name in parameters:
                raise InputError("entries has a parameter of this name too. Rename one.")
            error = RelativeError.of(table)
            parameters[name] = error.parameter(imported.program, imported.rows, imported.columns)
        if error.relative is not None:
            ranges[name] = Bounded(-error.relative, error.relative)
    return parameters, ranges
