"""The cells of one sheet of a workbook, as a person sees them."""

import io
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from hedgewatt.errors import InputError, listing, suggestion, warn
from hedgewatt.tables import files
from hedgewatt.tables.hidden_cells import Place, Span, find_hidden_cells
from hedgewatt.tables.table import fold, long_form
from hedgewatt.tables.workbook_xml import with_canonical_xml

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
"""The bytes with which the two kinds of workbook begin."""


def read_sheet(raw: bytes, path: Path, sheet: str | None) -> tuple[str, list[list[object]]]:
    """What messages call the sheet, and its rows from the first on."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        archive = None
        if raw.startswith(ZIP):
            files.check_archive(zipfile.ZipFile(io.BytesIO(raw)), path, files.MOST_UNPACKED)
            raw = with_canonical_xml(raw)
            archive = zipfile.ZipFile(io.BytesIO(raw))
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        name = _sheet_name(book, path, sheet)
        hidden = find_hidden_cells(raw, archive, name, path)
        # The reader sets memory aside for the whole rectangle, so one stray cell far out would use it all up.
        files.check_cells(path, (hidden.end[0] + 1) * (hidden.end[1] + 1))
        worksheet = book.get_sheet_by_name(name)
    except InputError:
        raise
    except (CalamineError, LookupError, *files.CORRUPTION_ERRORS) as error:
        # The reader has a limit on cells too, and for .ods it does not say when that was the cause.
        advice = "Remove any stray cell far from the table, and save it again."
        raise InputError(f"{path}: this cannot be read as a workbook ({error}). {advice}") from None
    last_row, last_column = map(max, zip((0, 0), worksheet.end or (0, 0), *hidden.faults, strict=True))
    files.check_cells(path, (last_row + 1) * (last_column + 1))
    rows: list[list[object]] = [[*row] for row in worksheet.to_python(skip_empty_area=False)]
    _show_faults(rows, hidden.faults)
    _fill_merged(rows, hidden.merged or worksheet.merged_cell_ranges or [])
    return f"{path}, sheet {name}" if len(book.sheet_names) > 1 else str(path), rows


def _sheet_name(book: "CalamineWorkbook", path: Path, sheet: str | None) -> str:
    """The name of the sheet to read: the one asked for, or else the first that is visible."""
    from python_calamine import SheetVisibleEnum

    if not (names := book.sheet_names):
        raise InputError(f"{path}: no sheet was found in it. Save it again, as .xlsx.")
    if sheet is None:
        shown = [about.name for about in book.sheets_metadata if about.visible == SheetVisibleEnum.Visible] or names
        if len(shown) > 1:
            warn(
                f"{path} has the sheets {listing(shown)}, and the first was read. "
                f"To choose, write {long_form(str(path), 'sheet', shown[1])}."
            )
        return shown[0]
    alike = [sheet] if sheet in names else [name for name in names if fold(name) == fold(sheet)]
    if len(alike) != 1:
        raise InputError(f'{path}: there is no sheet "{sheet}". {suggestion(sheet, names)}')
    return alike[0]


def _show_faults(rows: list[list[object]], faults: dict[Place, str]) -> None:
    """Write the text of each failed formula into its cell, extending the rows as needed."""
    for (row, column), text in faults.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text


def _fill_merged(rows: list[list[object]], merged: list[Span]) -> None:
    """Repeat a cell that is merged down a column in each of its rows of numbers. Other merged cells are headings."""
    for (top, left), (bottom, right) in merged:
        for row in rows[top + 1 : bottom + 1] if left == right else ():
            if left < min(len(row), len(rows[top])) and any(isinstance(cell, int | float) for cell in row):
                row[left] = rows[top][left]
