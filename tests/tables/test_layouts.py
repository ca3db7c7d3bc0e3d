"""Files as people save them give the clean file's numbers, or a message that names the cause."""

import datetime
import gzip
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedgewatt import HedgewattWarning, InputError, from_file, read_smps
from hedgewatt.study.reading import read_study
from hedgewatt.tables import files
from hedgewatt.tables.dated import read_series, times_of
from hedgewatt.tables.records import read_records
from hedgewatt.tables.values import load, to_array

SITES = {"site": pd.Index(["north", "south"], name="site")}
HOUR = pd.Timedelta(hours=1)


def read(value):
    return to_array(value, SITES, "demand").values.tolist()


def quietly(work, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HedgewattWarning)
        return work(*arguments)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("site,demand\n,MW\nnorth,1.5\nsouth,2\n", "taken for the units"),
        ("site,demand\nunit,[anything]\nnorth,1.5\nsouth,2\n", "taken for the units"),
        ("site,demand\nnorth,1.5\nsouth,2\nSource: our own meters\n", "notes under the table"),
        ("site,demand\nnorth,1.5\nsouth,2\n\nSpecial value\n:,not available\n", "from row 5 on"),
        ("site,demand\nnorth,1.5\nsouth,2\nTotal,3.5\n", "sum of the others"),
        ("Peak demand, by site\n\nsite,demand\nnorth,1.5\nsouth,2\n", "row 3 was taken for the header"),
        ("Peak demand, by site\nsite;demand\nnorth;1.5\nsouth;2\n", "row 2 was taken for the header"),
        ("# made up, all of it\nsite,demand\nnorth,1.5\nsouth,2\n", "row 2 was taken for the header"),
        ("north,south,remarks\n1.5,2,checked\n", "does not use the column remarks"),
        (b"site,demand,\xc3\xa9\xc3\xa9\xc3\xa9\nnorth,1.5,\xff\nsouth,2,a\n", "line 2: a byte is not UTF-8"),
        ("site,demand\nnorth,1.5\n# checked twice\nsouth,2\n", "taken for comments"),
    ],
)
def test_rows_around_the_table_are_set_aside_and_said(write, text, said):
    with pytest.warns(HedgewattWarning, match=said):
        assert read(write("t.csv", text)) == [1.5, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,demand\nnorth,tbd\nsouth,2\n", '"tbd" is not a number'),
        ("site,demand\nnorth,1\nsouth,\n", "the cell is empty"),
        ("site,demand\nnorth,1\n\nsouth,tbd\n", '"tbd" is not a number'),
        ("site,demand\nnorth,ND\nsouth,2\n", "a mark for missing data"),
        ("site,demand\nnorth,1\nsouth,:\n", "a mark for missing data"),
        ("site,demand\nnorth,1\nsouth,2\nthe old plant by the river,tbd\n", "the model has no site"),
    ],
)
def test_a_faulty_row_is_not_taken_for_decoration(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write("t.csv", text))


def test_an_ambiguous_point_between_tabs_is_reported(write):
    with pytest.warns(HedgewattWarning, match="taken for the decimal mark"):
        assert read(write("t.csv", "site\tdemand\nnorth\t1.234\nsouth\t2\n")) == [1.234, 2]


def test_headings_may_differ_by_case_spaces_and_a_unit(write):
    assert read(write("t.csv", " NORTH ,South (MW)\n1,2\n")) == [1, 2]
    units = read_records(
        write("u.csv", "Unit,Max-Output [MW],Ramp\nA,5,n/a\n"), "units", "unit", ["max_output"], {"ramp": 9}
    )
    assert (units["max_output"].item(), units["ramp"].item()) == (5, 9)


@pytest.mark.parametrize(
    "text",
    [
        "site;mw\nnorth;150 %\nsouth;200,0%\n",
        "site,mw\nnorth,\uff11\uff0e\uff15\nsouth\u200b,2\n",
        ",mw,\nnorth,1.5,\nsouth,2,\n",
    ],
)
def test_percentages_wide_digits_and_a_lone_heading(write, text):
    assert read(write("t.csv", text)) == [1.5, 2]


def test_a_space_that_does_not_break_is_a_space(write):
    wanted = {"site": pd.Index(["Le Havre"])}
    assert to_array(write("t.csv", "site,mw\nLe\u00a0Havre,3\n"), wanted, "demand").item() == 3


def test_remarks_are_no_label_of_an_open_dimension(write):
    wanted = {"scenario": None, "year": None}
    with pytest.warns(HedgewattWarning, match="does not use the column Remarks"):
        found = to_array(write("t.csv", "scenario,2030,2031,Remarks\na,1,2,checked\nb,3,4,\n"), wanted, "demand")
    assert found.values.tolist() == [[1, 2], [3, 4]]
    for text, message in [("scenario,2030,2031\na,1,tbd", "not a number"), ("case,2030,2031\na,1,2", "head it with")]:
        with pytest.raises(InputError, match=message):
            to_array(write("t.csv", text), wanted, "demand")


def test_parquet_gzip_and_files_with_the_wrong_ending(write):
    polars.DataFrame({"demand": [2.0, 1.234], "__index_level_0__": ["south", "north"]}).write_parquet("t.parquet")
    assert read("t.parquet") == [1.234, 2]
    assert read(write("t.csv.gz", gzip.compress(b"site,mw\nnorth,1\nsouth,2\n"))) == [1, 2]
    assert read(write("t.xls", "site\tmw\nnorth\t1\nsouth\t2\n")) == [1, 2]
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        read(write("cut.parquet", Path("t.parquet").read_bytes()[:60]))


def test_a_workbooks_own_numbers_keep_their_point_beside_text_with_commas(write):
    book = openpyxl.Workbook()
    for row in [["site", "mw"], ["north", 1.234], ["south", "2,5"]]:
        book.active.append(row)
    book.save("t.xlsx")
    assert read("t.xlsx") == [1.234, 2.5]


@pytest.mark.parametrize(
    ("names", "page"), [(["Северная станция", "Южная станция"], "cp1251"), (["Łódź", "Plzeň"], "cp1250")]
)
def test_other_code_pages(write, names, page):
    file, wanted = write("t.csv", "site,mw\n{},1\n{},2\n".format(*names).encode(page)), {"site": None}
    assert to_array({"file": file, "encoding": page}, wanted, "x").site.values.tolist() == names
    with pytest.warns(HedgewattWarning, match="read as Windows-125[12]"):
        guessed = to_array(file, wanted, "x").site.values.tolist()
    assert (guessed == names) == (page == "cp1251")


@pytest.mark.parametrize(
    ("names", "page"),
    [
        (["云南水电", "新疆风电"], "gbk"),
        (["横浜火力", "ソーラー"], "cp932"),
        (["울산", "해상풍력"], "cp949"),
        (["澎湖風場", "大潭電廠"], "cp950"),
        (["Θεσσαλονίκη", "Ρόδος"], "cp1253"),
        (["l\u2019île", "Übergröße"], "cp1252"),
    ],
)
def test_a_few_names_tell_the_script_and_the_guess_is_shown(write, names, page):
    file = write("t.csv", "site,mw\n{},1\n{},2\n".format(*names).encode(page))
    with pytest.warns(HedgewattWarning, match=f'which gives "{names[0]}"'):
        assert to_array(file, {"site": None}, "x").site.values.tolist() == names


def days(value):
    return [f"{day:%Y-%m-%d %H}" for day in to_array(value, {"time": None}, "x").indexes["time"]]


@pytest.mark.parametrize(
    "form",
    ["%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y/%m/%d %H:%M", "%d-%b-%y %H:%M", '"%B %d, %Y %H:%M"'],
)
def test_dates_in_any_clear_form_and_order(write, form):
    moments = [datetime.datetime(2020, 7, 13, 15), datetime.datetime(2020, 7, 6, 0)]
    file = write("t.csv", "time,x\n" + "".join(f"{moment.strftime(form)},1\n" for moment in moments))
    assert days(file) == ["2020-07-06 00", "2020-07-13 15"]


def test_day_and_month_are_never_guessed_in_silence(write):
    file = write("t.csv", "time,x\n01/02/2020,1\n01/03/2020,2\n")
    with pytest.raises(InputError, match="day or its month first"):
        days(file)
    assert days({"file": file, "dates": "day-first"}) == ["2020-02-01 00", "2020-03-01 00"]
    assert days({"file": file, "dates": "month-first"}) == ["2020-01-02 00", "2020-01-03 00"]
    with pytest.warns(HedgewattWarning, match="day first"):
        assert days(write("t.csv", "time,x\n01.02.2020,1\n")) == ["2020-02-01 00"]
    with pytest.raises(InputError, match="Write all dates alike"):
        days(write("t.csv", "time,x\n13/02/2020,1\n02/14/2020,2\n"))
    assert read(
        {"file": write("t.csv", "site,built,mw\nnorth,01/02/2020,1\nsouth,01/03/2020,2\n"), "column": "mw"}
    ) == [1, 2]


def test_the_hour_that_comes_twice(write):
    with pytest.raises(InputError, match="if the clocks went back"):
        days(write("t.csv", "time,x\n27.10.2019 02:00,1\n27.10.2019 02:00,2\n"))
    file = write("t.csv", "time,x\n2019-10-27 02:00+02:00,1\n2019-10-27 02:00+01:00,2\n")
    assert days(file) == ["2019-10-27 00", "2019-10-27 01"]


def test_a_date_in_the_title_and_times_in_a_column(write):
    text = "Day of 08/02/2012\nHours\tLoad\tKind\n00:00\t1\treal\n00:30\t3\treal\n01:00\tND\treal\n01:30\t5\treal\n"
    series = quietly(lambda: read_series(load(write("load_2012-02-08.csv", text), "x"), HOUR))
    assert series["Load"].to_dict() == {
        pd.Timestamp("2012-02-08"): 2,
        pd.Timestamp("2012-02-08 01:00"): pytest.approx(np.nan, nan_ok=True),
    }
    with pytest.raises(InputError, match="day or its month first"):
        quietly(lambda: read_series(load(write("load.csv", text), "x"), HOUR))


@pytest.mark.parametrize(
    ("file", "column", "rows", "moment", "value"),
    [
        (
            "load-france/pic-journalier-consommation-brute.csv",
            "Pic journalier consommation",
            4077,
            "2012-02-08",
            101867,
        ),
        ("load-france/elec_consumption_peaks.csv", "Power", 27, "2012-02-08 19:00", 101.7),
        ("load-france/eCO2mix_RTE_En-cours-TR.xls", "Consommation", 26 * 96, "2016-06-01 00:15", 47658),
        ("load-france/eco2mix-daily/RTE_CO2mix_2012-02-08.csv", "Consommation", 96, "2012-02-08 23:45", 92421),
        ("entsoe-finland/Day-ahead Prices_201901010000-202001010000.csv", "Day-ahead Price", 8761, "2019-01-01", 28.32),
        ("river-flow/fulda_climate.csv", "Q", 3653, "1979-01-02", 110),
    ],
)
def test_published_series_give_the_figures_that_they_print(public_data, file, column, rows, moment, value):
    table = quietly(load, {"file": public_data / file, "column": column}, "x")
    assert len(table) == rows
    assert table.numbers(table.chosen, blank=np.nan)[times_of(table)[0] == moment].tolist() == [value]


def test_every_published_series_is_read_as_it_is(public_data):
    folders = ("load-france", "load-germany", "entsoe-finland", "river-flow")
    found = [file for name in folders for file in (public_data / name).rglob("*") if file.suffix in (".csv", ".xls")]
    assert len(found) >= 17
    for file in found:
        table = quietly(load, file, "x")
        times, others = times_of(table)
        series = [table.numbers(at, blank=np.nan) for at in range(len(table.header)) if at not in others]
        assert not times.hasnans, file
        assert np.isfinite(series[0]).mean() > 0.9, file


def test_limits_are_reported_with_what_would_fit(write, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "site", 1
    book.save("t.xlsx")
    with pytest.raises(InputError, match=f"the limit is {files.MOST_CELLS:,}"):
        read("t.xlsx")
    monkeypatch.setattr(files, "MOST_BYTES", 1_000_000)
    monkeypatch.setattr(files, "MOST_UNPACKED", 2_000_000)
    with pytest.raises(InputError, match="has more than 1 MB"):
        read(write("t.csv", "1\n" * 600_000))
    with pytest.raises(InputError, match="unpacks to more than 2 MB"):
        read(write("t.csv.gz", gzip.compress(b"1\n" * 1_100_000)))
    for reader in (from_file, read_smps):
        with pytest.raises(InputError, match="unpacks to more than 2 MB"):
            reader("t.csv.gz")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_from_notepad(write, encoding):
    file = write("study.toml", 'title = "Été"\r\n[plans.a]\r\nmethod = "deterministic"\r\n'.encode(encoding))
    assert quietly(read_study, Path(file)).title == "Été"


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ('title = "C:\\data"', "paths with /"),
        ("title = \u201cA\u201d", "plain quotes"),
        ("gap = 0,5", "decimal point"),
        ('title = "\\u00e9"\nkind = normal', "text in quotes.*\n    kind = normal"),
        ("[plans.my plan]\n", "without spaces"),
        ("gap = 0.1", r"under \[settings\]"),
        ("[plans.a]\ntime_limit = 5", r"under \[settings\]"),
    ],
)
def test_slips_in_a_study_are_named(write, line, advice):
    with pytest.raises(InputError, match=advice):
        read_study(Path(write("study.toml", line)))


@given(
    values=st.lists(st.integers(-(10**9), 10**9).map(lambda cents: cents / 100), min_size=2, max_size=6),
    style=st.sampled_from([(",", ".", ""), (";", ",", ""), (";", ",", "."), ("\t", ".", ","), ("|", ",", " ")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(st.sampled_from(["title", "units", "blank", "footer", "margin"])),
    data=st.data(),
)
def test_any_mix_of_habits_gives_the_same_numbers(write, values, style, encoding, ending, extras, data):
    (delimiter, decimal, thousands), labels = style, [f"sité {at}" for at in range(len(values))]
    written = [f"{value:,.2f}".translate({44: thousands, 46: decimal}) for value in values]
    body = data.draw(st.permutations([list(pair) for pair in zip(labels, written, strict=True)]))
    rows = [["Demand by site", ""]] * ("title" in extras) + [["Site", "Demand"]] + [["", "MW"]] * ("units" in extras)
    rows += [body[0], *[["", ""]] * ("blank" in extras), *body[1:]] + [["Source: made up", ""]] * ("footer" in extras)
    text = ending.join(delimiter.join([""] * ("margin" in extras) + row) for row in rows)
    wanted = {"site": pd.Index(labels, name="site")}
    assert quietly(to_array, write("t.csv", text.encode(encoding)), wanted, "demand").values.tolist() == values


@given(
    st.lists(
        st.sampled_from([*',;\t"\n\n#.-/ :', "site", "north", "south", "1", "02", "2020", "MW", "Total", "é"]),
        max_size=30,
    )
)
def test_any_text_gives_finite_numbers_or_a_message(write, pieces):
    try:
        values = quietly(read, write("t.csv", "".join(pieces)))
    except InputError as error:
        values = [0.0] * 2 * ("t.csv" in str(error))
    assert np.isfinite(values).sum() == 2


def test_where_picks_the_rows_of_any_table_and_stamps_is_for_histories(write):
    file = write("t.csv", "site,year,mw\nnorth,2030,1\nsouth,2030,2\nnorth,2040,3\nsouth,2040,4\n")
    assert read({"file": file, "where": {"year": 2040}}) == [3, 4]
    with pytest.raises(InputError, match="are for histories"):
        read({"file": file, "where": {"year": 2040}, "stamps": "end"})
