"""workbooks/ holds one made-up workbook as LibreOffice saves it in three formats, and as SheetJS saves it in .xlsb."""

import io
import random
import re
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from hedgewatt import HedgewattWarning, InputError
from hedgewatt.tables import files
from hedgewatt.tables.records import read_records
from hedgewatt.tables.values import to_array

FOLDER = Path(__file__).parent / "workbooks"
SITES = {"site": pd.Index(["Évry", "Köln"], name="site")}
in_each_format = pytest.mark.parametrize("name", ["units.xlsx", "units.xlsb", "units.xls", "units.ods"])


def read(value):
    return to_array(value, SITES, "demand").values.tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def ramps(file, sheet):
    return read_records({"file": file, "sheet": sheet}, "units", "unit", ["cost"], {"ramp": 99})["ramp"].values.tolist()


def edited(name, change):
    """The bytes of a zipped workbook, with each part passed through `change`."""
    saved = io.BytesIO()
    with zipfile.ZipFile(FOLDER / name) as old, zipfile.ZipFile(saved, "w") as new:
        for part in old.namelist():
            new.writestr(part, change(old.read(part)))
    return saved.getvalue()


def test_a_workbook_by_sheet(write):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("2030")
    for row in [[], ["site", "mw"], ["Köln", 2], ["Évry", 1.234]]:
        sheet.append(row)
    book.save("t.xlsx")
    assert read({"file": "t.xlsx", "sheet": "2030"}) == [1.234, 2]
    with pytest.raises(InputError, match='Did you mean "2030"'):
        read({"file": "t.xlsx", "sheet": "2031"})
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read(write("broken.xlsx", "site,mw"))


def test_the_first_sheet_that_shows_is_read_and_named(write):
    book = workbook(Old=[["x"]], Notes=[["site", "mw"], ["Köln", "tbd"], ["Évry", 1]], Peak=[["Köln", "Évry"], [2, 1]])
    book["Old"].sheet_state = "hidden"
    book.save("t.xlsx")
    with pytest.warns(HedgewattWarning, match="sheets Notes, Peak"), pytest.raises(InputError, match="Notes, row 2"):
        read("t.xlsx")
    assert read({"file": "t.xlsx", "sheet": "peak"}) == [1, 2]


def test_a_merged_label_holds_for_each_of_its_rows(write):
    book = workbook(Only=[["site", "hour", "mw"], ["Évry", 1, 5], [None, 2, 6], ["Köln", 1, 7], [None, 2, 8]])
    for cells in ("A2:A3", "A4:A5"):
        book["Only"].merge_cells(cells)
    book.save("t.xlsx")
    assert to_array("t.xlsx", SITES | {"hour": None}, "demand").values.tolist() == [[5, 6], [7, 8]]


@in_each_format
def test_a_failed_formula_does_not_stand_for_the_default(name):
    with pytest.raises(InputError, match=r'row 5 \(b\), column ramp: "#DIV/0!" is not a number'):
        ramps(FOLDER / name, "failed")


@in_each_format
def test_a_formula_that_gives_nothing_stands_for_the_default(name):
    """They are =NA(), ="" and =1+1."""
    assert ramps(FOLDER / name, "absent") == [99, 99, 2]


@in_each_format
def test_a_merged_figure_holds_for_its_rows_and_no_others(name):
    assert ramps(FOLDER / name, "merged") == [7, 7, 99]


@in_each_format
def test_the_empty_cells_around_a_table_count_towards_the_limit(name, monkeypatch):
    monkeypatch.setattr(files, "MOST_CELLS", 23)
    with pytest.raises(InputError, match="spans 24 cells"):
        ramps(FOLDER / name, "failed")


def test_a_formula_that_was_never_calculated_is_refused(write):
    workbook(Other=[[1]], Units=[["unit", "cost", "ramp"], ["b", 1, "=B2*2"]]).save("u.xlsx")
    write("u.ods", edited("units.ods", lambda part: part.replace(b'&quot;"><text:p/>', b'&quot;">')))
    for file, sheet in [("u.xlsx", "Units"), ("u.ods", "absent")]:
        with pytest.raises(InputError, match=r"\(b\), column ramp: .*never calculated"):
            ramps(file, sheet)


def with_prefix(xml):
    return re.sub(rb"<(/?)(?=[a-zA-Z]+[ >/])", rb"<\1x:", xml).replace(b'xmlns="', b'xmlns:x="')


def strict(xml):
    xml = xml.replace(b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml")
    return xml.replace(b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument")


def replacing(pattern, new):
    return lambda xml: re.sub(pattern, new, xml)


IN_ANY_XML = {
    "quotes": replacing(rb'="([^"\']*)"', rb" = '\1'"),
    "utf-16": lambda xml: xml.decode().replace("UTF-8", "UTF-16").encode("utf-16"),
}
IN_XLSX = {
    "prefix": with_prefix,
    "strict": strict,
    "order": replacing(rb'<c (r="\w+")([^>/]*)', rb"<c\2 \1"),
    "no places": replacing(rb'<(c|row) r="\w+"', rb"<\1"),
    "indented": replacing(rb"<(c |f |v>|/c>)", rb"\n  <\1"),
    "cdata": replacing(rb"<v>([^<]*)</v>", rb"<!-- a --><v><![CDATA[\1]]></v>"),
    "references": replacing(rb't="e"', rb't="&#101;"'),
}
IN_ODS = {
    "prefix": replacing(rb"(?<=[< /:])(table|office)(?=:[a-z-]+[ =/>]|=)", rb"my\1"),
    "unmarked": replacing(rb' calcext:value-type="\w+"', b""),
    "zero": replacing(rb'"string" office:string-value="" calcext:value-type="error"', b'"float" office:value="0"'),
    "styled": replacing(rb"#DIV/0!", rb"<text:span>#DIV/0!</text:span>"),
}


@pytest.mark.parametrize(
    ("name", "form"),
    [("units.xlsx", form) for form in IN_ANY_XML | IN_XLSX] + [("units.ods", form) for form in IN_ANY_XML | IN_ODS],
)
def test_how_the_xml_is_written_does_not_matter(write, name, form):
    change = (IN_ANY_XML | (IN_ODS if name.endswith("ods") else IN_XLSX))[form]
    file = write(name, edited(name, lambda part: change(part) if part.startswith(b"<?xml") else part))
    assert Path(file).read_bytes() != edited(name, lambda part: part)
    with pytest.raises(InputError, match=r'\(b\), column ramp: "#DIV/0!" is not a number'):
        ramps(file, "failed")
    assert ramps(file, "absent") == [99, 99, 2]
    assert ramps(file, "merged") == [7, 7, 99]


def test_the_parts_are_found_by_their_links(write):
    with zipfile.ZipFile(FOLDER / "units.xlsx") as old, zipfile.ZipFile("moved.xlsx", "w") as new:
        for part in old.namelist():
            new.writestr(
                part.replace("xl/", "book/").replace("sheet", "Sheet"), old.read(part).replace(b"xl/", b"book/")
            )
    with pytest.raises(InputError, match='"#DIV/0!" is not a number'):
        ramps("moved.xlsx", "failed")


def test_a_zero_that_only_holds_a_formulas_place_is_refused(write):
    """XlsxWriter stores such zeros, and asks for a full calculation on loading."""
    workbook(Units=[["unit", "cost", "ramp"], ["b", 1, "=B2*2"]]).save("u.xlsx")
    zero = edited(Path("u.xlsx").resolve(), replacing(rb"<v ?/>|<v></v>", b"<v>0</v>"))
    with pytest.raises(InputError, match="never calculated"):
        ramps(write("u.xlsx", zero), "Units")
    calculated = edited(Path("u.xlsx").resolve(), replacing(rb'fullCalcOnLoad="1"', b""))
    assert ramps(write("u.xlsx", calculated), "Units") == [0]
    with zipfile.ZipFile(write("u.xlsx", zero), "a") as book:
        book.writestr("xl/calcChain.xml", '<calcChain><c r="C2" i="1"/></calcChain>')
    assert ramps("u.xlsx", "Units") == [0]


def test_it_is_reported_when_failed_formulas_cannot_be_looked_for(monkeypatch):
    monkeypatch.setattr("xlrd.open_workbook", lambda **_: 1 / 0)
    with pytest.warns(HedgewattWarning, match="a failed formula would read as an empty cell"):
        assert ramps(FOLDER / "units.xls", "failed") == [5, 99, 2]


@pytest.mark.filterwarnings("ignore:.*built in an unusual way")
@pytest.mark.parametrize("name", ["units.xlsx", "units.xlsb", "units.ods"])
def test_a_damaged_workbook_reads_the_same_or_is_refused(write, name):
    """Not .xls, which has no checksum to tell by."""
    draw, refused = random.Random(0), 0
    for _ in range(300):
        raw = bytearray((FOLDER / name).read_bytes())
        raw[draw.randrange(len(raw))] ^= draw.randrange(1, 256)
        try:
            assert ramps(write(name, bytes(raw)), "merged") == [7, 7, 99]
        except InputError:
            refused += 1
    assert 0 < refused < 300
