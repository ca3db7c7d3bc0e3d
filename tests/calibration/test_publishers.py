"""Made-up files in the layouts of grid operators and river gauges. Each is written from a series with its time zone,
and must give what pandas makes of that series."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import hedgewatt as hw
from hedgewatt.calibration import read_history

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")

HOUR = pd.Timedelta(hours=1)


def rows(zone, step, line, first="2023-10-28", last="2023-11-07"):
    """A line for each interval, from its start, its end, its number in the day and its value; and the series."""
    edges = pd.date_range(first, last, freq=step, tz=zone)
    series = pd.Series(np.random.default_rng(0).integers(100, 999, len(edges) - 1), edges[:-1])
    numbers = series.groupby(series.index.date).cumcount() + 1
    return "".join(f"{line(*row)}\n" for row in zip(edges, edges[1:], numbers, series, strict=False)), series


def by_day(series, periods=24):
    local = series.tz_localize(None)
    part = (local.index - local.index.normalize()) * periods // pd.Timedelta(days=1)
    return local.groupby([local.index.strftime("%Y-%m-%d"), part]).mean().unstack().dropna()


def assert_days(history, series, periods=24):
    expected = by_day(series, periods)
    assert history.values.scenario.values.tolist() == expected.index.tolist()
    np.testing.assert_allclose(history.values, expected)


def utc(time):
    return time.tz_convert("UTC")


def american(time):
    return f"{time.month}/{time.day}/{time.year} {(time.hour - 1) % 12 + 1}:{time:%M:%S %p}"


def marked(time):
    return f"{time:%d/%m/%Y %H:%M:%S}" + (f" ({time:%Z})" if time.hour in (1, 2, 3) else "")


TEXAS, EAST, WEST, BERLIN = "America/Chicago", "America/New_York", "America/Los_Angeles", "Europe/Berlin"

LAYOUTS = {
    "ERCOT load": (
        TEXAS, "h", "Hour Ending,x",
        lambda a, b, n, x: f"{a:%m/%d/%Y} {a.hour + 1:02}:00{' DST' if a.fold else ''},{x}",
    ),
    "ERCOT day-ahead": (
        TEXAS, "h", "DeliveryDate,HourEnding,SettlementPoint,x,DSTFlag",
        lambda a, b, n, x: f"{a:%m/%d/%Y},{a.hour + 1:02}:00,HB_NORTH,{x},{'NY'[a.fold]}",
    ),
    "ERCOT real-time": (
        TEXAS, "15min", "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,x",
        lambda a, b, n, x: f"{a:%m/%d/%Y},{a.hour + 1},{a.minute // 15 + 1},{'NY'[a.fold]},{x}",
    ),
    "PJM": (
        EAST, "h", "datetime_beginning_utc,datetime_beginning_ept,zone,x,is_verified",
        lambda a, b, n, x: f"{american(utc(a))},{american(a)},AE,{x},True",
    ),
    "CAISO": (
        WEST, "h", "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,x,GROUP",
        lambda a, b, n, x: f"{utc(a):%FT%T}-00:00,{utc(b):%FT%T}-00:00,{a:%F},{25 if a.fold else a.hour + 1},0,{x},1",
    ),
    "NYISO": (
        EAST, "30min", '"Time Stamp","Time Zone","Name","PTID","x"',
        lambda a, b, n, x: f'"{a:%m/%d/%Y %T}","{a:%Z}","N.Y.C.",61761,{x}',
    ),
    "ISO-NE": (
        EAST, "h", '"C","A report"\n"C","Made 01/02/2024"\n"H","Date","Hour Ending","x"\n"H","Date","HE","MWh"',
        lambda a, b, n, x: f'"D","{a:%m/%d/%Y}","{a.hour + 1:02}{"X" * a.fold}",{x}',
    ),
    "ISO-NE workbook": (EAST, "h", "Date,Hr_End,x", lambda a, b, n, x: f"{a:%F} 00:00:00,{a.hour + 1:02},{x}"),
    "IESO": (
        "EST", "h", "\\\\Hourly report,,\n\\\\Created at 2024-01-31 07:30:13,,\n\\\\For 2023,,\nDate,Hour,x",
        lambda a, b, n, x: f"{a:%F},{n},{x}",
    ),
    "AESO": (
        "America/Edmonton", "h", "Date (HE),x",
        lambda a, b, n, x: f'"{a:%m/%d/%Y} {a.hour + 1:02}{"*" * a.fold}",{x}',
    ),
    "SPP": (
        "Etc/GMT+6", "h", "Interval,GMTIntervalEnd,x",
        lambda a, b, n, x: f"{b:%m/%d/%Y %T},{utc(b):%m/%d/%Y %T},{x}",
    ),
    "EIA": (
        EAST, "h", "Authority,Data Date,Hour Number,Local Time at End of Hour,UTC Time at End of Hour,x",
        lambda a, b, n, x: f"NYIS,{a:%m/%d/%Y},{n},{american(b)},{american(utc(b))},{x}",
    ),
    "AEMO": (
        "Australia/Brisbane", "30min", "REGION,SETTLEMENTDATE,x,PERIODTYPE",
        lambda a, b, n, x: f"NSW1,{b:%Y/%m/%d %T},{x},TRADE",
    ),
    "AEMO archive": (
        "Australia/Brisbane", "30min", "C,NEMP.WORLD,DVD,AEMO,2024/01/07\nI,DISPATCH,PRICE,5,SETTLEMENTDATE,REGIONID,x",
        lambda a, b, n, x: f'D,DISPATCH,PRICE,5,"{b:%Y/%m/%d %T}",SA1,{x}',
    ),
    "NESO": (
        "Europe/London", "30min", "SETTLEMENT_DATE,SETTLEMENT_PERIOD,x",
        lambda a, b, n, x: f"{a:%d-%b-%y},{n},{x}".upper(),
    ),
    "Elexon": (
        "Europe/London", "30min", "PublishTime,StartTime,SettlementDate,SettlementPeriod,x",
        lambda a, b, n, x: f"{utc(b):%FT%TZ},{utc(a):%FT%TZ},{a:%F},{n},{x}",
    ),
    "ENTSO-E": (BERLIN, "15min", "MTU (CET/CEST),Area,x", lambda a, b, n, x: f"{marked(a)} - {marked(b)},BZN|DE,{x}"),
    "Nord Pool": (BERLIN, "h", ";Hours;x", lambda a, b, n, x: f"{a:%d-%m-%Y};{a:%H}\u00a0-\u00a0{b:%H};{x},00"),
    "SMARD": (BERLIN, "h", "Datum von;Datum bis;x", lambda a, b, n, x: f"{a:%d.%m.%Y %R};{b:%d.%m.%Y %R};{x}"),
    "SMARD in English": (
        BERLIN, "h", "End date;Start date;x",
        lambda a, b, n, x: f"{b:%b %d, %Y %I:%M %p};{a:%b %d, %Y %I:%M %p};{x}",
    ),
    "SMARD by clock": (BERLIN, "h", "Datum;Ende;Anfang;x", lambda a, b, n, x: f"{a:%d.%m.%Y};{b:%R};{a:%R};{x}"),
    "Energinet": (BERLIN, "h", "HourUTC;HourDK;PriceArea;x", lambda a, b, n, x: f"{utc(a):%F %R};{a:%F %R};DK1;{x}"),
    "Fingrid": ("UTC", "h", "startTime;endTime;x", lambda a, b, n, x: f"{a:%FT%T}.000Z;{b:%FT%T}.000Z;{x}"),
    "OMIE": (BERLIN, "h", "Año;Mes;Día;Hora;x", lambda a, b, n, x: f"{a:%Y;%m;%d};{n};{x}"),
    "GME": (BERLIN, "15min", "Data;Periodo;x", lambda a, b, n, x: f"{a:%Y%m%d};{n};{x}"),
    "any heading": (BERLIN, "h", "Päivä;Tunti;x", lambda a, b, n, x: f"{a:%d.%m.%Y};{n};{x}"),
    "USGS": (
        EAST, "30min", "# A gauge, made up\n#\n# agency_cd\tthe agency\n#\n"
        "agency_cd\tsite_no\tdatetime\ttz_cd\tx\tx_cd\n5s\t15s\t20d\t6s\t14n\t10s",
        lambda a, b, n, x: f"USGS\t01234567\t{a:%F %R}\t{a:%Z}\t{x}\t{'AP'[n % 2]}",
    ),
    "hours and minutes": ("UTC", "30min", "Year,Month,Day,Hour,Minute,x", lambda a, b, n, x: f"{a:%Y,%m,%d,%H,%M},{x}"),
    "hours beside the time": (BERLIN, "h", "time,hour,x", lambda a, b, n, x: f"{a},{a.hour},{x}"),
    "ends with offsets": (EAST, "h", "interval_end,x", lambda a, b, n, x: f"{b:%FT%T%z},{x}"),
    "up to 24:00": ("UTC", "h", "Date,Time,x", lambda a, b, n, x: f"{a:%F},{n:02}:00,{x}"),
    "up to 2400": ("UTC", "h", "Date,Hour (PST),x", lambda a, b, n, x: f"{a:%F},{n:02}00,{x}"),
    "midnight on the day before": ("UTC", "h", "Date,Hour Ending,x", lambda a, b, n, x: f"{a:%F},{b:%R},{x}"),
    "midnight last": ("UTC", "h", "Date,Time,x", lambda a, b, n, x: f"{a:%F},{b:%R},{x}"),
    "four digits": ("UTC", "15min", "Date,Interval Ending,x", lambda a, b, n, x: f"{a:%F},{n // 4}{b:%M},{x}"),
    "an airport": ("UTC", "h", "valid,x", lambda a, b, n, x: f"{a:%F %H}:56,{x}"),
    "a header of two rows": ("UTC", "h", "When,x\nInterval End,Actual", lambda a, b, n, x: f"{b:%F %R},{x}"),
    "last seconds": ("UTC", "h", "time,x", lambda a, b, n, x: f"{a:%F %H}:59:59,{x}"),
    "drift": (
        "UTC", "h", "Hour_End,x",
        lambda a, b, n, x: f"{b + pd.Timedelta(milliseconds=3 * (n % 3 - 1)):%F %T.%f},{x}",
    ),
    "a logger": ("UTC", "h", "time,x", lambda a, b, n, x: f"{a + pd.Timedelta(seconds=x % 401 - 200):%F %T},{x}"),
}  # fmt: skip


@pytest.mark.parametrize("dates", [("2023-10-28", "2023-11-07"), ("2023-03-11", "2023-03-28")], ids=["fall", "spring"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_its_days(write, name, dates):
    zone, step, header, line = LAYOUTS[name]
    text, series = rows(zone, step, line, *dates)
    assert_days(read_history(write("h.csv", f"{header}\n{text}"), "x", by="day"), series)


@pytest.mark.parametrize("name", ["ERCOT load", "ERCOT day-ahead", "NESO", "PJM", "ENTSO-E", "AEMO"])
def test_a_frame_of_text_gives_the_same_in_any_order(name):
    zone, step, header, line = LAYOUTS[name]
    text, series = rows(zone, step, line)
    frame = pd.read_csv(io.StringIO(f"{header}\n{text}")).sample(frac=1, random_state=0).reset_index(drop=True)
    assert_days(read_history(frame, "x", by="day"), series)


@pytest.mark.parametrize(
    ("dates", "said"),
    [(("2023-03-24", "2023-03-29"), "46 periods.* 1:00 is skipped"), (("2023-10-27", "2023-11-01"), "50 .* twice")],
)
def test_settlement_periods_keep_to_the_clock_when_it_changes(write, dates, said):
    zone, step, header, line = LAYOUTS["NESO"]
    text, series = rows(zone, step, line, *dates)
    with pytest.warns(hw.HedgewattWarning, match=said):
        halves = read_history(write("h.csv", f"{header}\n{text}"), by="day", periods=48)
    assert_days(halves, series, 48)
    assert_days(read_history("h.csv", by="day", periods=2), series.tz_localize(None).groupby(level=0).mean(), 2)


@pytest.mark.parametrize("name", ["ERCOT day-ahead", "NESO", "SMARD", "IESO"])
def test_what_a_heading_states_needs_no_warning(write, name):
    zone, step, header, line = LAYOUTS[name]
    text, series = rows(zone, step, line, "2023-01-12", "2023-01-15")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_days(read_history(write("h.csv", f"{header.splitlines()[-1]}\n{text}"), by="day"), series)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("AEMO", "end of its interval"),
        ("up to 24:00", "run to 24:00"),
        ("PJM", "not from UTC"),
        ("drift", "rounded .* 0.003 seconds"),
        ("USGS", "row 6 was taken for the formats"),
        ("any heading", "Tunti was taken to number"),
    ],
)
def test_each_guess_is_reported(write, name, said):
    zone, step, header, line = LAYOUTS[name]
    with pytest.warns(hw.HedgewattWarning, match=said):
        read_history(write("h.csv", f"{header}\n{rows(zone, step, line)[0]}"), "x", by="day")


def test_options_overrule_headings(write):
    text, series = rows("UTC", "h", lambda a, b, n, x: f"{b:%F %R},{x}")
    with pytest.warns(hw.HedgewattWarning, match="were read as starts"):
        read_history(write("h.csv", f"time,x\n{text}"), by="day")
    assert_days(read_history("h.csv", by="day", stamps="end"), series)
    assert_days(read_history({"file": "h.csv", "stamps": "end"}, by="day"), series)
    assert_days(read_history(series.shift(freq=HOUR), by="day", stamps="end"), series)
    assert_days(read_history(write("h.csv", f"end,x\n{text}"), by="day", stamps="start"), series.shift(freq=HOUR))
    zone, step, header, line = LAYOUTS["PJM"]
    text, series = rows(zone, step, line)
    history = read_history(write("h.csv", f"{header}\n{text}"), by="day", time="datetime_beginning_utc")
    assert_days(history, series.tz_convert("UTC"))


@pytest.mark.parametrize("heading", ["HE {}", "{}", "H{:02}", "{:02}:00"])
def test_a_file_for_each_day_with_hours_across(write, heading):
    _, series = rows("EST", "h", lambda *_: "", "2023-07-01", "2023-07-04")
    for day, values in series.groupby(series.index.date):
        lines = ["Prices", f"{day:%m/%d/%Y}", "", ",,,All hours are EST"]
        lines.append("Node,Type,Value," + ",".join(heading.format(hour) for hour in range(1, 25)))
        for node, kind, factor in [("A", "LMP", 2), ("B", "LMP", 1), ("B", "MCC", 3)]:
            lines.append(f"{node},Hub,{kind}," + ",".join(map(str, factor * values)))
        write(f"{day:%Y%m%d}_lmp.csv", "\n".join(lines))
    assert_days(read_history("*_lmp.csv", by="day", where={"Node": "B", "Value": "LMP"}), series)
    with pytest.raises(hw.InputError, match=r'columns "Node" \(A, B\) and "Value" \(LMP, MCC\)'):
        read_history("*_lmp.csv", by="day")


def test_a_column_with_a_reading_in_every_second_row(write):
    text, series = rows("UTC", "15min", lambda a, b, n, x: f"{a:%F}\t{a:%R}\t{x if n % 2 else ''}\t1")
    with pytest.warns(hw.HedgewattWarning, match="only every 30 minutes"):
        assert_days(read_history(write("h.xls", f"Date\tHeures\tx\ty\n{text}"), "x", by="day"), series[::2])


def test_quarter_hours_that_are_stamped_with_their_hour_only_are_averaged(write):
    text, series = rows("UTC", "15min", lambda start, _, __, value: f"{start:%Y-%m-%d %H}:00,{value}")
    with pytest.warns(hw.HedgewattWarning, match="averaged the readings of 240 repeated times"):
        assert_days(read_history(write("load.csv", "time,load\n" + text), by="day"), series)


def test_one_corrected_reading_with_another_flag_is_no_second_series(write):
    text, series = rows("UTC", "h", lambda start, _, __, value: f"{start:%Y-%m-%d %H:%M},final,{value}")
    text += f"2023-10-28 00:00,provisional,{series.iloc[0] + 10}\n"
    series.iloc[0] += 5
    with pytest.warns(hw.HedgewattWarning, match="averaged the readings of 1 repeated time"):
        assert_days(read_history(write("load.csv", "time,status,load\n" + text), by="day"), series)


@pytest.mark.parametrize("heading", ["Sluttid", "Eindtijd", "Endzeit", "Fecha hasta"])
def test_a_heading_in_another_language_marks_the_end(write, heading):
    text, series = rows("UTC", "h", lambda _, end, __, value: f"{end:%Y-%m-%d %H:%M},{value}")
    assert_days(read_history(write("load.csv", f"{heading},load\n{text}"), by="day"), series)
