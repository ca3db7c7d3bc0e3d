"""A folder of CSV files gives the network that PyPSA reads from a clean one, however its files were saved."""

import pandas as pd
import pytest

import hedgewatt as hw
from hedgewatt.formats.pypsa.networks import calling_pypsa, load_copy

try:
    with calling_pypsa() as pypsa:
        pass
except hw.InputError:
    pytest.skip("PyPSA is not installed", allow_module_level=True)

CLEAN = {
    "buses.csv": "name\nKöln\n",
    "snapshots.csv": ",snapshot,objective\n0,2030-02-13,1.5\n1,2030-02-14,2\n",
    "generators.csv": "name,bus,p_nom,committable,build_year,share\nwind,Köln,1200.5,True,2020,0.5\n",
    "generators-p_max_pu.csv": ",wind\n0,0.25\n1,0.5\n",
}


def folder(write, files):
    for name, content in files.items():
        write(f"net/{name}", content)
    return "net"


def assert_as_pypsa_reads(found, clean):
    with calling_pypsa():
        expected = pypsa.Network(clean)
    pd.testing.assert_frame_equal(found.snapshot_weightings, expected.snapshot_weightings, check_dtype=False)
    pd.testing.assert_frame_equal(found.investment_period_weightings, expected.investment_period_weightings)
    for own in expected.components.values():
        pd.testing.assert_frame_equal(found.c[own.name].static, own.static)
        for attribute, series in own.dynamic.items():
            if not series.empty:
                pd.testing.assert_frame_equal(found.c[own.name].dynamic[attribute], series)


def test_as_a_spreadsheet_saves_them(write):
    saved = {
        "buses.csv": "Name\r\nKöln\r\n".encode("utf-16"),
        "snapshots.csv": ";Snapshot;Objective\n1;14.02.2030;2\n0;13.02.2030;1,5\n",
        "generators.csv": "Bus;Name;P nom [MW];Committable;build_year;share\nKöln;wind ;1.200,5;TRUE;2020;0,5\n",
        "generators-p_max_pu.csv": "snapshot;Wind\n14/02/2030;0,5\n13/02/2030;0,25\n",
    }
    found = load_copy(folder(write, saved))
    assert_as_pypsa_reads(found, folder(write, CLEAN))


def test_investment_periods_and_a_link_with_three_ports(write):
    with calling_pypsa():
        network = pypsa.Network(snapshots=pd.date_range("2030", periods=2, freq="h"))
        network.investment_periods = [2030, 2040]
        network.add("Bus", ["1", "2", "3"])
        network.add("Link", "heat and power", bus0="1", bus1="2", bus2="3", efficiency2=0.4)
        network.add("Load", "1", bus="2", p_set=[1.0, 2, 3, 4])
        network.export_to_csv_folder("net")
    assert_as_pypsa_reads(load_copy("net"), "net")


@pytest.mark.parametrize("name", ["ac-dc-meshed", "model-energy"])
def test_published_folders(public_data, name):
    assert_as_pypsa_reads(load_copy(public_data / "pypsa" / name), public_data / "pypsa" / name)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("generators-p_max_pu.csv", ",wnid\n0,1\n1,1\n", 'Did you mean "wind"'),
        ("generators-p_max_pu.csv", ",wind\n0,1\n1,\n", "row 3 .* the cell is empty"),
        ("generators-p_max_pu.csv", ",wind\n0,1\n", "1 row for 2 snapshots"),
        ("buses.csv", "Our grid\nname\nKöln\n", "lines above the heading"),
        ("generators.csv", "name,bus,committable\nwind,Köln,maybe\n", "column committable"),
        ("snapshots.csv", ",snapshot\n0,01/02/2030\n1,02/02/2030\n", "day or its month first"),
    ],
)
def test_a_fault_names_its_file(write, name, text, message):
    with pytest.raises(hw.InputError, match=f"{name}.*{message}"):
        load_copy(folder(write, CLEAN | {name: text}))


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("generators.csv", "name,bus,p_nom_extendible\nwind,Köln,True\n", 'Did you mean "p_nom_extendable"'),
        ("load.csv", "name,bus\nhomes,Köln\n", "was not read"),
        ("generators-p_max_pu.csv", ",wind\n2013-02-13,1\n2013-02-14,1\n", "taken in their order"),
    ],
)
def test_what_pypsa_would_pass_over_gives_a_warning(write, name, text, said):
    with pytest.warns(hw.HedgewattWarning, match=said):
        load_copy(folder(write, CLEAN | {name: text}))
