"""The cells of a workbook that python-calamine gives as empty, though a person sees something in them.

An empty cell stands for a default, so none of these may pass for one: a formula that failed or was never calculated,
and the rest of a merged cell. Rows and columns count from 0.
"""

import io
import itertools
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TypeAlias
from xml.etree import ElementTree

from hedgewatt.errors import warn
from hedgewatt.tables import files
from hedgewatt.tables.workbook_xml import linked_part, main_part

Place: TypeAlias = tuple[int, int]
Span: TypeAlias = tuple[Place, Place]
"""The first cell and the last."""

_NEVER_CALCULATED = "=formula, never calculated"

_ERROR_TEXT = re.compile(r"#[A-Z][A-Z/0_]+[!?]?|Err:\d+")

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_CELLS = f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell"

# The kinds of record in Microsoft's [MS-XLSB]. A short cell has no column, as it follows the cell before it.
_ROW, _ERROR, _FAILED_FORMULA, _SHORT_ERROR, _SHEET, _MERGED = 0, 3, 11, 14, 156, 176
_CELLS = {*range(1, 12), 62}
_SHORT_CELLS = range(12, 19)


@dataclass
class HiddenCells:
    """The failed formulas of a sheet, with the text to show for each, and its merged cells."""

    faults: dict[Place, str] = field(default_factory=dict)
    merged: list[Span] = field(default_factory=list)
    end: Place = (0, 0)
    """The last row and the last column that hold anything, where the search came upon them."""


def find_hidden_cells(raw: bytes, archive: zipfile.ZipFile | None, sheet: str, path: Path) -> HiddenCells:
    """Find the failed formulas and merged cells of a sheet. `archive` is None for .xls, which is not zipped."""
    try:
        if archive is None:
            return _in_xls(raw, sheet)
        if "content.xml" in archive.namelist():
            return _in_ods(archive, sheet, path)
        book = main_part(archive)
        return (_in_xlsb if book.lower().endswith(".bin") else _in_xlsx)(archive, book, sheet)
    except (LookupError, StopIteration, struct.error):
        warn(f"{path} is built in an unusual way, so a failed formula would read as an empty cell. Save it again.")
        return HiddenCells()


def _in_xlsx(archive: zipfile.ZipFile, book: str, sheet: str) -> HiddenCells:
    workbook = ElementTree.fromstring(archive.read(book))
    entry = next(entry for entry in workbook.iterfind("{*}sheets/*") if entry.get("name") == sheet)
    link = next(value for name, value in entry.items() if name.endswith("}id"))
    with archive.open(linked_part(archive, book, link)) as xml:
        ElementTree.parse(xml, ElementTree.XMLParser(target=(scanner := _XlsxScanner())))
    # XlsxWriter, and so pandas, stores 0 for each formula, and asks whoever opens the file to calculate them.
    stale = workbook.find("{*}calcPr[@fullCalcOnLoad]")
    # Only a program that calculates leaves the order in which it did so.
    calculated = scanner.any_calculated or any(name.endswith("calcChain.xml") for name in archive.namelist())
    if stale is not None and stale.get("fullCalcOnLoad") in ("1", "true") and not calculated:
        scanner.hidden.faults |= dict.fromkeys(scanner.zeros, _NEVER_CALCULATED)
    return scanner.hidden


class _XlsxScanner:
    """A target for the XML parser that collects the hidden cells of a sheet of .xlsx.

    A row or cell that does not give its position follows the one before.
    """

    def __init__(self) -> None:
        self.hidden = HiddenCells()
        self.zeros: list[Place] = []
        """The formulas that give 0."""
        self.any_calculated = False
        self._in_data = False
        self._row = self._column = -1
        self._kind = ""
        self._children: dict[str, str] = {}
        self._child = ""

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = _local_name(tag)
        if not self._in_data:
            self._in_data = name == "sheetData"
            if name == "mergeCell":
                corners = attributes["ref"].split(":")
                self.hidden.merged.append((_place(corners[0]), _place(corners[-1])))
        elif name == "c":
            self._column += 1
            if "r" in attributes:
                self._row, self._column = _place(attributes["r"])
            self._kind = attributes.get("t", "n")
            self._children = {}
        elif name == "row":
            self._row = int(attributes["r"]) - 1 if "r" in attributes else self._row + 1
            self._column = -1
        else:
            self._child = name
            self._children[name] = ""

    def data(self, text: str) -> None:
        if self._child == "v":
            self._children["v"] += text.strip()

    def end(self, tag: str) -> None:
        self._child = ""
        if (name := _local_name(tag)) == "sheetData":
            self._in_data = False
        elif name == "c" and self._in_data and (self._children or self._kind == "e"):
            self._record_cell((self._row, self._column), self._children.get("v"))

    def _record_cell(self, place: Place, value: str | None) -> None:
        last_row, last_column = self.hidden.end
        self.hidden.end = max(last_row, self._row), max(last_column, self._column)
        if self._kind == "e":
            self.hidden.faults[place] = value or "#ERROR!"
        elif "f" not in self._children or "is" in self._children:
            return
        elif value is None or (not value and self._kind != "str"):
            self.hidden.faults[place] = _NEVER_CALCULATED
        elif value == "0":
            self.zeros.append(place)
        elif value:
            self.any_calculated = True


@cache
def _local_name(tag: str) -> str:
    """A tag without its namespace, in which strict and transitional files differ."""
    return tag.rpartition("}")[2]


def _place(reference: str) -> Place:
    """The row and column of a reference such as B7."""
    plain = reference.replace("$", "")
    letters = plain.rstrip("0123456789")
    column = 0
    for letter in letters.upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(plain.removeprefix(letters)) - 1, column - 1


def _in_xls(raw: bytes, sheet: str) -> HiddenCells:
    import xlrd

    try:
        worksheet = xlrd.open_workbook(
            file_contents=raw, on_demand=True, ragged_rows=True, ignore_workbook_corruption=True, logfile=io.StringIO()
        ).sheet_by_name(sheet)
    except Exception as error:  # xlrd meets what it does not expect with errors of every kind
        raise LookupError(sheet) from error
    faults = {
        (row, column): _error_text(worksheet.cell_value(row, column))
        for row in range(worksheet.nrows)
        for column, kind in enumerate(worksheet.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }
    return HiddenCells(faults)


def _error_text(code: int) -> str:
    """The text of an error code, such as #DIV/0!. The two binary formats have the same codes."""
    from xlrd import error_text_from_code

    return str(error_text_from_code.get(code, "#ERROR!"))


def _in_xlsb(archive: zipfile.ZipFile, book: str, sheet: str) -> HiddenCells:
    sheets = (_texts(body[8:]) for kind, body in _records(archive.read(book)) if kind == _SHEET)
    link = next(link for link, name, *_ in sheets if name == sheet)
    hidden = HiddenCells()
    row, column = 0, -1
    for kind, body in _records(archive.read(linked_part(archive, book, link))):
        if kind == _ROW:
            row, column = int.from_bytes(body[:4], "little"), -1
        elif kind == _MERGED:
            top, bottom, left, right = struct.unpack_from("<4I", body)
            hidden.merged.append(((top, left), (bottom, right)))
        elif kind in _CELLS or kind in _SHORT_CELLS:
            column = int.from_bytes(body[:4], "little") if kind in _CELLS else column + 1
            if kind in (_ERROR, _FAILED_FORMULA, _SHORT_ERROR):
                hidden.faults[row, column] = _error_text(body[8 if kind in _CELLS else 4])
    return hidden


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """The kind and body of each record of .xlsb. A record opens with its kind and its length."""
    stream = io.BytesIO(part)
    while stream.tell() < len(part):
        kind = _varint(stream)
        yield kind, stream.read(_varint(stream))


def _varint(stream: io.BytesIO) -> int:
    """Read a number of up to four bytes. Each gives seven bits, and its eighth says whether another follows."""
    value = 0
    for shift in (0, 7, 14, 21):
        byte = stream.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            break
    return value


def _texts(body: bytes) -> Iterator[str]:
    """The strings in a record's body. Each is a count of characters, and then UTF-16."""
    while body:
        end = 4 + 2 * int.from_bytes(body[:4], "little")
        yield body[4:end].decode("utf-16-le", errors="replace")
        body = body[end:]


def _in_ods(archive: zipfile.ZipFile, sheet: str, path: Path) -> HiddenCells:
    hidden, top = HiddenCells(), 0
    for row in _ods_rows(archive, sheet):
        bottom = top + _count(row, "rows-repeated")
        left = 0
        for cell in (child for child in row if child.tag in _ODS_CELLS):
            right = left + _count(cell, "columns-repeated")
            if fault := _ods_error(cell):
                files.check_cells(path, bottom * right)
                hidden.faults |= dict.fromkeys(itertools.product(range(top, bottom), range(left, right)), fault)
            if (height := _count(cell, "rows-spanned")) > 1:
                hidden.merged.append(((top, left), (top + height - 1, left + _count(cell, "columns-spanned") - 1)))
            left = right
        top = bottom
    return hidden


def _ods_rows(archive: zipfile.ZipFile, sheet: str) -> Iterator[ElementTree.Element]:
    """The rows of the sheet itself, without those of any table inside a cell or a drawing."""
    tables: list[str | None] = []
    with archive.open("content.xml") as content:
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if element.tag == f"{_TABLE}table":
                tables = [*tables, element.get(f"{_TABLE}name")] if event == "start" else tables[:-1]
            elif element.tag == f"{_TABLE}table-row" and event == "end":
                if tables == [sheet]:
                    yield element
                element.clear()


def _count(element: ElementTree.Element, what: str) -> int:
    """How many rows or columns an element stands for, or spans."""
    text = element.get(f"{_TABLE}number-{what}", "")
    return int(text) if text.isdecimal() else 1


def _ods_error(cell: ElementTree.Element) -> str | None:
    """The text to show for a cell whose formula failed or was never calculated; otherwise None.

    Only LibreOffice marks an error as one. Others store 0 or nothing for it, and show its text.
    """
    kinds = [value for name, value in cell.items() if name.endswith("}value-type")]
    if "error" not in kinds and f"{_TABLE}formula" not in cell.attrib:
        return None
    paragraph = cell.find("{*}p")
    shown = "" if paragraph is None else "".join(paragraph.itertext()).strip()
    if "error" in kinds or _ERROR_TEXT.fullmatch(shown):
        return shown or "#ERROR!"
    if kinds:
        return None
    return _NEVER_CALCULATED if paragraph is None else shown or None
