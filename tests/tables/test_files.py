import pandas as pd
import pytest

from hedgewatt import HedgewattWarning, InputError
from hedgewatt.tables.matrices import to_square
from hedgewatt.tables.records import read_records
from hedgewatt.tables.values import to_array

SITES = {"site": pd.Index(["Évry", "Köln"], name="site")}


def read(value):
    return to_array(value, SITES, "demand").values.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        "site,mw\nÉvry,1234.5\nKöln,-2\n",
        "site;mw\r\nÉvry;1234,5\r\nKöln;-2\r\n",
        "site;mw\nÉvry;1.234,5\nKöln;-2\n",
        "site\tmw\nÉvry\t1\u00a0234,5\nKöln\t\u22122\n",
        'site,mw\n"Évry","1,234.5"\nKöln,-2e0\n',
        "sep=;\nsite;mw;\nÉvry;1234.5;\nKöln;-2;\n",
    ],
)
def test_ways_of_saving_give_the_same_numbers(write, text, encoding):
    assert read(write("t.csv", text.encode(encoding))) == [1234.5, -2]


def test_guesses_are_reported(write):
    with pytest.warns(HedgewattWarning) as said:
        assert read(write("t.csv", "Données;;\n\nsite;mw\nÉvry;1,5\nKöln;2\n".encode("cp1252"))) == [1.5, 2]
    assert "Windows-1252" in str(said[0].message)
    assert "row 3 was taken for the header" in str(said[1].message)


@pytest.mark.parametrize(("cell", "with_comma", "with_point"), [("1,234", 1.234, 1234), ("1.234", 1234, 1.234)])
def test_an_ambiguous_mark_is_asked_about(write, cell, with_comma, with_point):
    file = write("t.csv", f"site;mw\nÉvry;{cell}\nKöln;2\n")
    with pytest.raises(InputError, match=r"row 2 .* decimal mark or a thousands separator"):
        read(file)
    assert read({"file": file, "decimal": ","}) == [with_comma, 2]
    assert read({"file": file, "decimal": "."}) == [with_point, 2]


def records(write, text):
    return read_records(write("u.csv", text), "units", "unit", ["cost"], {"must_run": 0})


def test_records_keep_their_order_and_fill_in_defaults(write):
    units = records(write, "Unit,Must Run,cost\n9,yes,1\n2,,2\n")
    assert units["cost"].to_series().to_dict() == {9: 1, 2: 2}
    assert units["must_run"].values.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unit,cost\nA,1\nB,2\nA,3\n", "row 4, column unit: unit A appears twice, here and in row 2"),
        ("unit,cost,mustrun\nA,1,1\n", 'unknown column "mustrun". Did you mean "must_run"'),
        ("unit,cost\nA,1\nB,2\nTotal,4\n", "looks like a sum"),
        ("unit,must_run\nA,1\n", "no column cost"),
        ("cost,must_run\n1,1\n", "no column unit"),
        ("unit,cost\nA,1\nB,\n", r"row 3 \(B\), column cost: the cell is empty"),
    ],
)
def test_faults_in_records(write, text, message):
    with pytest.raises(InputError, match=message):
        records(write, text)


def test_an_unused_column_is_reported(write):
    with pytest.warns(HedgewattWarning, match="does not use the column owner"):
        records(write, "unit,cost,owner\nA,1,us\n")


def test_a_square_is_matched_on_both_axes_and_repeated_along_other_dimensions(write):
    coords = [pd.Index([1, 2], name="hour"), pd.Index(["a", "b"], name="site")]
    file = write("c.csv", "site,a,b\nb,1,3\na,2,1\n")
    assert to_square(file, coords, "c").tolist() == [[2, 1, 0, 0], [1, 3, 0, 0], [0, 0, 2, 1], [0, 0, 1, 3]]
    file = write("c.csv", ",2|b,2|a,1|b,1|a\n1|a,4,0,0,1\n1|b,0,0,2,0\n2|a,0,3,0,0\n2|b,9,0,0,4\n")
    assert to_square(file, coords, "c").tolist() == [[1, 0, 0, 4], [0, 2, 0, 0], [0, 0, 3, 0], [4, 0, 0, 9]]
    with pytest.raises(InputError, match="header: site b is missing"):
        to_square(write("c.csv", "site,a,c\na,1,0\nb,0,1\n"), coords, "c")
