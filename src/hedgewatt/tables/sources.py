"""Reading a Table from delimited text, a workbook or Parquet. The content says which, not the file's ending."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, suggestion
from hedgewatt.labels import key, keys
from hedgewatt.options import Checked
from hedgewatt.tables import files
from hedgewatt.tables.layout import Rows, tabulate
from hedgewatt.tables.table import Edge, ExactNumber, Order, Table
from hedgewatt.tables.workbooks import OLD_EXCEL, ZIP, read_sheet
from hedgewatt.tables.writing import FORMULA_SIGNS

_NEVER_TEXT = {".xlsx", ".xlsm", ".xlsb", ".ods"}
_DELIMITERS = ("\t", ";", ",", "|")
_INVISIBLE = str.maketrans("\u00a0\u2007\u2009\u202f", "    ", "\u00ad\u200b\u200e\u200f\u2060\ufeff")
"""Text from web pages has spaces that look plain, and marks that do not show."""


@dataclass(frozen=True, kw_only=True)
class TimeOptions(Checked):
    """What a history cannot always show by itself: which rows are the series, and which times are meant."""

    where: Mapping[str, str | int | float] | None = None
    time: str | None = None
    stamps: Edge | None = None

    def applied(self, table: Table) -> Table:
        """The table with only the rows that `where` picks, and with the options on time."""
        for heading, label in (self.where or {}).items():
            column = table.column(heading)
            codes, distinct = pd.factorize(table.cells[:, column], use_na_sentinel=False)
            labels = keys("" if pd.isna(cell) else cell for cell in distinct)
            if key(label) not in labels:
                raise InputError(f'{table.origin}: no row has "{label}" under {heading}. {suggestion(label, labels)}')
            table = replace(table.only(np.asarray(labels == key(label))[codes]), filtered=(*table.filtered, column))
        return replace(table, time=table.time or self.time, stamps=table.stamps or self.stamps)


@dataclass(frozen=True)
class FileValue(TimeOptions):
    """A file with the options for reading it, as in `{ file = "load.xlsx", sheet = "north" }`."""

    file: str | Path
    column: str | int | None = None
    sheet: str | int | None = None
    decimal: Literal[".", ","] | None = None
    dates: Order | None = None
    encoding: str | None = None


def read_table(source: FileValue) -> Table:
    table = source.applied(tabulate(*read_rows(source), source.decimal, source.dates))
    return table if source.column is None else table.choosing(str(source.column))


def read_rows(source: FileValue) -> tuple[str, Rows, str]:
    """What messages call the source, its rows, and the separator that stood between their cells."""
    path = Path(source.file)
    origin = str(path)
    raw = files.read_decompressed(path)
    delimiter = ","
    if raw.startswith((ZIP, OLD_EXCEL)) or path.suffix.lower() in _NEVER_TEXT:
        origin, cells = read_sheet(raw, path, None if source.sheet is None else str(source.sheet))
        rows = [(line, [_cell_text(cell) for cell in row]) for line, row in enumerate(cells, 1)]
    elif source.sheet is not None:
        raise InputError(f"{path}: only a workbook has sheets. Remove the key sheet.")
    elif raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or path.suffix.lower() == ".parquet"):
        rows = _parquet_rows(raw, path)
    else:
        rows, delimiter = _text_rows(files.decode(raw, path, source.encoding), path)
    return origin, [(line, row) for line, row in rows if any(row)], delimiter


def _text_rows(text: str, path: Path) -> tuple[Rows, str]:
    if hint := re.match(r'"?sep=(.)"?[,;]*(\r\n?|\n)', text):
        delimiter = hint[1]
        text = "\n" + text[hint.end() :]
    else:
        delimiter = _delimiter(text)
    files.check_cells(path, text.count(delimiter) + text.count("\n"))
    try:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [_plain(cell) for cell in row]) for row in reader]
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}: this cannot be read as CSV ({error}). Look for an unclosed quote.") from None
    files.check_cells(path, len(rows) * max((len(row) for _, row in rows), default=0))
    return rows, delimiter


def _delimiter(text: str) -> str:
    """The separator that most lines hold. A comma may be the decimal mark, so it loses a tie to a semicolon.

    Prose is left out, since titles and notes have commas of their own.
    """
    lines = [line for line in re.sub(r'"[^"\n]*"', "", text[:65536]).splitlines() if line.strip()]
    data = [line for line in lines if not re.search(r"(\b[^\W\d]+,? ){3}", line[:500])]
    data = data if 2 * len(data) > len(lines) else lines
    best = max(_DELIMITERS, key=lambda mark: sum(mark in line for line in data))
    return best if any(best in line for line in data) else ","


def _parquet_rows(raw: bytes, path: Path) -> Rows:
    import polars

    try:
        scan = polars.scan_parquet(io.BytesIO(raw))
        files.check_cells(path, scan.select(polars.len()).collect().item() * len(scan.collect_schema()))
        frame = scan.collect()
    except (polars.exceptions.PolarsError, polars.exceptions.PanicException, OSError) as error:
        raise InputError(f"{path}: this cannot be read as Parquet ({error}). Save it again.") from None
    # pandas stores an index that has no name last, under a name of its own.
    names = sorted(frame.columns, key=lambda name: not name.startswith("__index_level_"))
    header = ["" if name.startswith("__index_level_") else _plain(name) for name in names]
    return list(enumerate([header, *([_cell_text(cell) for cell in row] for row in frame[names].iter_rows())], 1))


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else ExactNumber(cell)
    return "" if cell is None else _plain(str(cell))


def _plain(cell: str) -> str:
    """A cell's text without invisible characters, or the apostrophe that keeps a label from being a formula."""
    text = (cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_INVISIBLE))).strip()
    return text[1:] if text.startswith("'") and text.startswith(FORMULA_SIGNS, 1) else text
