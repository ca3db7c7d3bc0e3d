"""A model that the user already has, as an LP or MPS file or in linopy, made uncertain from outside."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.arrays import Bools, sparse
from hedgewatt.errors import InputError, located, warn
from hedgewatt.formats.editing import Changes, grouped, knowledge_of, made_uncertain
from hedgewatt.formats.entries import LABEL, Error, Parameter, read_entries
from hedgewatt.formats.lp import read_lp
from hedgewatt.formats.mps import OBJECTIVE, Mps, read_mps, vector
from hedgewatt.formats.names import Names, Patterns
from hedgewatt.formats.sums import Summed, Sums, with_sums
from hedgewatt.labels import Labels, Layout
from hedgewatt.options import checked, refuse_unknown
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import FileModel, Products, Program
from hedgewatt.tables.files import unpacked
from hedgewatt.tables.values import Value
from hedgewatt.uncertainty.binding import Target, Uncertainty, bind
from hedgewatt.uncertainty.parametric import Bounded

_MPS = re.compile(rb"(?:[\xef\xbb\xbf\xfe\xff\s]|\*[^\r\n]*+)*+(?:NAME|ROWS|OBJSENSE|OBJNAME)\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Certain:
    """The model as it came, with the names that patterns are matched against."""

    program: Program
    rows: Names
    columns: Names
    later: Bools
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
    """A model from an LP or MPS file, which may be gzipped.

    `entries` and `errors` say where parameters enter, and `uncertain` what is known about each. The columns that
    match `recourse` observe them all, and form the variable `later`; the others form `now`. `groups` name rows for
    chance constraints, and `sums` add rows that total others.
    """
    mps = _read(Path(file))
    certain = _of_file(mps, mps.sign_under(sense), recourse)
    return _hedged(certain, uncertain or {}, entries, errors or {}, groups or {}, sums or {})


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
    """A model from a `linopy.Model`, which is left as it is. The arguments are those of `from_file`.

    Variables and constraints keep their names and labels. A pattern matches a whole one by its name, or single
    entries as in `output[unit=G1, hour=*]`.
    """
    from hedgewatt.model.adopting import compile_plain
    from hedgewatt.model.notes import Notes

    notes = Notes()
    program = compile_plain(model, keep_zeros=entries is not None, say=notes.warn)
    columns = Names.of(program.columns, "column")
    with located("recourse"):
        certain = _Certain(program, Names.of(program.rows, "row"), columns, columns.matching(recourse))
    hedged = _hedged(certain, uncertain or {}, entries, errors or {}, groups or {}, sums or {})
    return replace(hedged, _warnings=tuple(notes.warnings))


def _read(path: Path) -> Mps:
    """The content tells the formats apart, whatever the file is called."""
    head = unpacked(path)[:1_000_000].replace(b"\0", b"")
    return read_mps(path) if _MPS.match(head) else read_lp(path)


def _of_file(mps: Mps, sign: int, recourse: Patterns) -> _Certain:
    with located("recourse"):
        later = Names("column", list(mps.columns)).matching(recourse)
    order, (height, width) = np.argsort(later, kind="stable"), (len(mps.kinds), len(later))
    columns, later = pd.Index(list(mps.columns), name="column")[order], later[order]
    rows = pd.Index([name for name, row in mps.rows.items() if row != OBJECTIVE], name="row")
    places, values = np.array(list(mps.entries), dtype=np.int64).reshape(-1, 2), np.array([*mps.entries.values()])
    body = sparse(values, places[:, 0] % (height + 1), np.argsort(order)[places[:, 1]], (height + 1, width))
    body.eliminate_zeros()
    row_lower, row_upper = mps.limits()
    none = np.empty(0, dtype=np.int64)
    program = Program(
        sign=sign,
        columns=_layout({"now": columns[~later], "later": columns[later]}),
        lower=vector(mps.lower, width, 0)[order],
        upper=vector(mps.upper, width, math.inf)[order],
        integer=np.isin(order, list(mps.integer)),
        auxiliary=np.zeros(width, dtype=bool),
        observes=np.zeros(width, dtype=np.int64),
        information=InformationSets.nested(none, 1),
        rows=_layout({"rows": rows}),
        row_lower=row_lower,
        row_upper=row_upper,
        matrix=body[:height],
        row_slopes=sp.csr_array((height, 0)),
        products=Products(none, none, sp.csr_array((0, 0))),
        cost=sign * body[height:].toarray()[0],
        cost_slopes=sp.csr_array((width, 0)),
        constant=-sign * mps.rhs.get(OBJECTIVE, 0.0),
        constant_slopes=np.empty(0),
        knowledge=knowledge_of({}),
        shortfalls={},
    )
    objective = next(name for name, row in mps.rows.items() if row == OBJECTIVE)
    return _Certain(program, Names("row", list(rows)), Names("column", list(columns)), later, objective)


def _layout(blocks: Mapping[str, Labels]) -> Layout:
    return Layout.of({name: ((own,), np.ones(len(own), dtype=bool)) for name, own in blocks.items() if len(own)})


def _hedged(
    certain: _Certain,
    uncertain: Mapping[str, Uncertainty],
    entries: Value,
    errors: Mapping[str, Any],
    groups: Mapping[str, Patterns],
    sums: Sums,
) -> FileModel:
    summed = with_sums(certain.program, certain.rows, sums)
    parameters, known = _parameters(certain, summed, entries, errors)
    if uncertain and not parameters:
        raise InputError(f"nothing says where {next(iter(uncertain))} enters the model. Give entries or errors.")
    refuse_unknown(uncertain, list(parameters), "uncertain parameter")
    for name in known.keys() & uncertain.keys():
        warn(f"errors.{name} has a relative range, and is declared as uncertain too; the declaration is used.")
    known |= uncertain
    laws = {}
    for name, parameter in parameters.items():
        if name not in known:
            raise InputError(f"nothing is known about the parameter {name}. Declare it, as in [uncertain.{name}].")
        laws[name] = bind(known[name], Target(name, {LABEL: parameter.coords[0]} if parameter.coords else {}))
    knowledge = knowledge_of(laws)
    changes = Changes.joined(
        [
            replace(parameter.changes, entries=parameter.changes.entries + block.start)
            for parameter, block in zip(parameters.values(), knowledge.parameters, strict=True)
        ]
    )
    program = made_uncertain(summed.program, summed.handed_over(changes), knowledge, certain.later)
    return FileModel(grouped(program, summed.rows, groups) if groups else program)


def _parameters(
    certain: _Certain, summed: Summed, entries: Value, errors: Mapping[str, Any]
) -> tuple[dict[str, Parameter], dict[str, Uncertainty]]:
    """Where each parameter enters, and the ranges that `errors` state."""
    parameters = {} if entries is None else read_entries(entries, summed.rows, certain.columns, certain.objective)
    ranges: dict[str, Uncertainty] = {}
    for name, table in errors.items():
        with located(f"errors.{name}"):
            if name in parameters:
                raise InputError("entries has a parameter of this name too. Rename one.")
            error = Error.of(table)
            parameters[name] = error.parameter(certain.program, certain.rows, certain.columns)
        if error.relative is not None:
            ranges[name] = Bounded(-error.relative, error.relative)
    return parameters, ranges
