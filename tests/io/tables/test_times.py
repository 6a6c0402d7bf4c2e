"""Dates, clock times, durations and text."""

import datetime as dt
import random

import numpy as np
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import pdeflow as pf

from tables import read, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAY = 86400


def times(tmp_path, cells, **options):
    rows = "".join(f"{cell};1\n" for cell in cells.split("|"))
    return read(tmp_path, "when;c\n" + rows).times("when", **options)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d.%m.%Y, %H.%M.%S",
        "%d-%b-%Y %H:%M:%S",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y %I:%M:%S%p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %e %H:%M:%S %Y",
    ],
)
def test_dates_agree_with_the_calendar(tmp_path, form):
    rng = random.Random(0)
    start = dt.datetime(1999, 12, 31)
    moments = [start + dt.timedelta(seconds=rng.randrange(10**9)) for _ in range(200)]
    cells = "|".join(moment.strftime(form) for moment in moments)
    expected = [(moment - start).total_seconds() / 3600 for moment in moments]
    np.testing.assert_allclose(times(tmp_path, cells, unit="h", since="1999-12-31"), expected)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("2024-02-28|NA|2024-03-01", {"unit": "d"}, [0, np.nan, 2]),
        ("20240228|20240301", {"unit": "d"}, [0, 2]),
        ("2024-01|2024-02", {"unit": "d"}, [0, 31]),
        ("2024-02-28 23:00|2024-02-28 24:00|2024-02-29", {}, [0, 3600, 3600]),
        ("2024-03-01 08:00:00.001|2024-03-01 08:00:00.002", {}, [0, 0.001]),
        ("2024-03-31T01:30+01:00|2024-03-31T03:30+02:00", {}, [0, 3600]),
        ("2024-11-03 01:30 EDT|2024-11-03 01:30 EST", {}, [0, 3600]),
        ("2024-03-01 08:00 +0530", {"since": "2024-03-01T00:00Z", "unit": "h"}, [2.5]),
        ("2024-03-01 08:00-05", {"since": dt.date(2024, 3, 1), "unit": "h"}, [8]),
        ("01/03/2024 08:00|01/03/2024 09:00", {}, [0, 3600]),
        ("01/03/2024|02/03/2024", {"order": "dmy"}, [0, DAY]),
        ("01/03/2024|02/03/2024", {"order": "mdy"}, [0, 31 * DAY]),
        ("24/03/01|24/03/02", {"order": "ymd"}, [0, DAY]),
        ("08:00|08:30|13:00", {"unit": "min"}, [0, 30, 300]),
        ("11:30 AM|12:30 PM", {"since": "11:00"}, [1800, 5400]),
        ("0:00:00|12:00:00|36:00:00", {"unit": "h"}, [0, 12, 36]),
        ("00:10:00|00:20:00", {"since": "00:00"}, [600, 1200]),
        ("05:30|45:10|1:00:00", {"order": "ms"}, [330, 2710, 3600]),
        ("00:00.0|01:30.5", {}, [0, 90.5]),
        ("0 days 00:10:00|1 day, 2:00:00|-1 days +23:00:00", {}, [600, DAY + 7200, -3600]),
        ("PT30S|P1DT1.5H", {}, [30, DAY + 5400]),
        ("10 min|1h 30m|2 d|45 s", {}, [600, 5400, 2 * DAY, 45]),
        ("-00:00:30|00:00:30|1.00:00:00", {}, [-30, 30, DAY]),
    ],
)
def test_what_a_column_settles(tmp_path, cells, options, expected):
    np.testing.assert_allclose(times(tmp_path, cells, **options), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("01/03/2024|02/03/2024", {}, 'line 2.*pass order="dmy" or order="mdy"'),
        ("01/03/2024", {"since": "2024-01-01"}, "order="),
        ("13/03/2024|03/14/2024", {}, "line 3.*no date in any order"),
        ("03/14/2024", {"order": "dmy"}, "no date with order='dmy'"),
        ("2023-02-29", {}, "no date"),
        ("2024-03-01 25:00", {}, "is not a date"),
        ("2024-03-01|soon", {}, r"line 3.*missing=\['soon'\]"),
        ("2024-03-01 08:00Z|2024-03-01 09:00", {}, "line 3.*has no zone"),
        ("2024-03-01 08:00 IST|2024-03-01 09:00 UTC", {}, "zone that is not known"),
        ("2024-03-01 08:00", {"since": "2024-03-01T00:00Z"}, "no known zone"),
        ("05:30|45:10", {}, 'order="hm" or order="ms"'),
        ("08:00", {"since": "2024-03-01"}, "has no date"),
        ("10 min", {"since": "2024-03-01"}, "since= does not apply"),
        ("45352.5", {}, "is a number"),
        ("5 m", {}, "is not a date"),
        ("08:00", {"unit": "hours"}, "no unit 'hours'"),
        ("08:00", {"since": "1/3/2024"}, "since= is an ISO date"),
        ("08:00", {"order": "us"}, "no order 'us'"),
    ],
)
def test_refusals(tmp_path, cells, options, message):
    with pytest.raises(pf.InputError, match=message):
        times(tmp_path, cells, **options)


@pytest.mark.parametrize(
    ("cells", "message", "expected"),
    [
        ("01.03.2024|02.03.2024", "day first.*order=", [0, DAY]),
        ("13/03/24|14/03/24", "day first.*order=", [0, DAY]),
        ("23:00|23:45|00:30", "line 4.*next day", [0, 2700, 5400]),
        ("11:00|12:00|01:00", "line 4.*same day", [0, 3600, -36000]),
        ("00:10:00|00:20:00", 'since="00:00"', [0, 600]),
        ("00:00|00:30", 'order="hm" or order="ms"', [0, 1800]),
        ("2024-10-27 02:50|2024-10-27 02:00|2024-10-27 02:50", "summer time", [0, -3000, 0]),
    ],
)
def test_doubts(tmp_path, cells, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert times(tmp_path, cells).tolist() == expected


def test_times_from_several_columns(tmp_path):
    content = "Date,Time,Y,M,D,H\n30.1.2024,23:00,2024,1,30,23\n31.1.2024,,2024,1,31,0\n"
    table = read(tmp_path, content + "31.1.2024,1:00,2024,1,31,1\n")
    np.testing.assert_array_equal(table.times(("date", "time"), "h"), [0, np.nan, 2])
    assert table.times(list("YMDH"), "h").tolist() == [0, 1, 2]
    with pytest.raises(pf.InputError, match=r"table\.times"):
        table["Time"]


@pytest.mark.parametrize("is_mac", [False, True])
def test_times_in_a_workbook(tmp_path, is_mac):
    rows = [
        ["date", "clock", "elapsed", "c"],
        [dt.datetime(2024, 2, 29), dt.time(8), dt.timedelta(minutes=10), 1],
        [dt.datetime(2024, 3, 1, 0, 0, 1, 500000), dt.time(8, 10), dt.timedelta(hours=30), 2.5],
    ]

    def set_epoch(sheet):
        sheet.parent.epoch = CALENDAR_MAC_1904

    table = pf.read_table(workbook(tmp_path, rows, set_epoch if is_mac else None))
    assert table.times("date", since="2024-02-28").tolist() == [DAY, 2 * DAY + 1.5]
    assert table.times("clock").tolist() == [0, 600]
    assert table.times("elapsed").tolist() == [600, 30 * 3600]
    assert table.text("date")[0] == "2024-02-29"
    assert table.text("c").tolist() == ["1", "2.5"]


def test_a_long_table_is_split_by_its_text(tmp_path):
    rows = ['"wild type, 37 °C",08:00,1', '"wild type, 37 °C",09:00,2', "007,08:00,3", "NA,09:00,4"]
    table = read(tmp_path, "\n".join(["strain,time,c", *rows]))
    strain = table.text("strain")
    assert strain.tolist()[2:] == ["007", "NA"]
    assert table["c"][strain == "wild type, 37 °C"].tolist() == [1, 2]
    assert np.unique(strain, return_inverse=True)[1].tolist() == [2, 2, 0, 1]
    assert table.times("time", "h").tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("heading", "cells", "seconds"),
    [
        ("time (mm:ss),c", "10:00|15:00", [600, 900]),
        ("time,c\nmm:ss,mM", "00:00|00:30", [0, 30]),
        ("time (hh:mm),c", "00:00|00:30", [0, 1800]),
        ("time (elapsed),c", "06:00:00|20:00:00|06:00:00", [21600, 72000, 21600]),
        ("time,c", "3/14/2024 11:00\u202fAM|3/14/2024 1:00\u202fPM", [0, 7200]),
        ("time,tz_cd,c", "2024-03-10 01:45,EST|2024-03-10 03:00,EDT", [0, 900]),
    ],
)
def test_the_heading_and_a_column_of_zones_are_heeded(tmp_path, heading, cells, seconds):
    rows = "".join(f"{cell},1\n" for cell in cells.split("|"))
    assert read(tmp_path, f"{heading}\n{rows}").times("time").tolist() == seconds


@pytest.mark.parametrize(
    ("cells", "since", "message"),
    [
        ("2024-03-01 11:00|2024-03-01 12:00|2024-03-01 01:00", None, "clock of 12 hours"),
        ("2024-11-03|2024-12-03|13/03/2024", None, "may have swapped"),
        ("0:00:00|12:00:00|20:00:00|0:00:00", "00:00", "duration that begins anew"),
    ],
)
def test_times_that_go_back_are_doubted(tmp_path, cells, since, message):
    with pytest.warns(UserWarning, match=message):
        assert np.diff(times(tmp_path, cells, since=since)).min() < 0


def test_a_year_of_two_digits_that_seems_to_come_first_is_refused(tmp_path):
    with pytest.raises(pf.InputError, match=r'year first or last.*order="ymd"'):
        times(tmp_path, "24/03/13|24/03/14")
    assert times(tmp_path, "24/03/13|24/03/14", order="ymd").tolist() == [0, DAY]


@pytest.mark.parametrize("delimiter", ";\t")
def test_one_decimal_comma_beside_dates_and_times_is_no_delimiter(tmp_path, delimiter):
    content = "Datum;Zeit;T\n13.03.2024;08:00:00;1,5\n13.03.2024;09:00:00;2,5\n"
    table = read(tmp_path, content.replace(";", delimiter))
    assert table["T"].tolist() == [1.5, 2.5]
    assert table.times(("Datum", "Zeit"), "h").tolist() == [0, 1]
