"""Times as people write them."""

import json
from datetime import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fem_fit as ff
from fem_fit.export.frames import chosen_times
from fem_fit.io.gis import read_features
from fem_fit.io.layers import write_layer
from fem_fit.io.table import Table
from fem_fit.spaces.timeline import Timeline
from fem_fit.times import as_dates, as_text, as_times

DAYS = pd.to_datetime(["2024-03-31", "2024-04-01"])
MOMENTS = pd.to_datetime(["2024-03-31 00:30", "2024-04-01 13:05"])
MONTHS = pd.to_datetime(["2023-12-01", "2024-01-01"])


def table_of(folder, cells):
    rows = (f"{i}.5;{cell}" for i, cell in enumerate(cells))
    names = ";".join("abcde"[: cells[0].count(";") + 1])
    (path := folder / "a.csv").write_text("\n".join([f"x;{names}", *rows]))
    return Table(path, missing=["-"])


def dates_in(table, form=None):
    times = table.times([*range(1, len(table.names))], form)
    assert times.is_dated
    return list(as_dates(times.values))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-03-31|2024/4/1", DAYS),
        ("31/03/2024|1/4/2024", DAYS),
        ("3/31/2024|4/1/2024", DAYS),
        ("31.03.2024|01.04.2024", DAYS),
        ("March 31st, 2024|Mon, 1 Apr 2024", DAYS),
        ("31MAR2024|01-Apr-2024", DAYS),
        ("20240331|20240401", DAYS),
        ("2024-03-30 24:00|2024-04-01T00:00:00.000", DAYS),
        ("202403310030|202404011305", MOMENTS),
        ("3/31/2024 12:30 AM|4/1/2024 1:05:00 p.m.", MOMENTS),
        ("2024-03-31T01:30+01:00|2024-04-01 15:05 +0200", MOMENTS),
        ("20240331T003000Z|2024-04-01 09:35 UTC-3:30", MOMENTS),
        ("31.03.2024;00:30|01.04.2024;13:05", MOMENTS),
        ("2024;3;31;0;30|2024;4;1;13;5", MOMENTS),
        ("2023-12|01/2024", MONTHS),
        ("Dec 2023|January 2024", MONTHS),
        ("202312|202401", MONTHS),
        ("2023;12|2024;1", MONTHS),
    ],
)
def test_dates_in_files_and_in_python(text, expected, tmp_path):
    cells = text.split("|")
    assert dates_in(table_of(tmp_path, cells)) == list(expected)
    given = [int(cell) if cell.isdecimal() else cell.replace(";", " ") for cell in cells]
    found = as_times([*given, None]).values
    assert list(as_dates(found[:2])) == list(expected) and np.isnan(found[2])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("01/01/2024|01/02/2024", "line 3.*2024-02-01 or 2024-01-02.*--time-format dmy or mdy"),
        ("31/03/24|30/04/24", "--time-format dmy or ymd"),
        ("31/03/2024|30/03/2024|03/29/2024", "line 4.*not in the order dmy"),
        ("2024-02-28|2024-02-30", "line 3.*no date"),
        ("20240226|20240227|20240228|20241399", "line 5.*no date"),
        ("2024-03-31 12:00Z|2024-03-31 13:00", "line 3.*no time zone"),
        ("2024-03-31 12:00 CST|2024-03-31 13:00 CST", "zone as"),
        ("240331|240401", "dates or plain numbers"),
        ("31032024|1042024", "dates or plain numbers"),
        ("12.2023|01.2024", "dates or plain numbers"),
        ("12:30|13:30", "DATE,CLOCK"),
        ("March 31 12:00|March 31 13:00", "neither"),
        ("Mar-24|Apr-24", "no date"),
        ("1|2|x", "line 4.*not a number"),
    ],
)
def test_doubtful_times_are_refused(text, words, tmp_path):
    with pytest.raises(ff.InputError, match=words):
        dates_in(table_of(tmp_path, text.split("|")))


def test_a_format_settles_doubts_and_short_years_are_reported(tmp_path):
    for cells, form in (
        (["3/31/24", "4/1/24"], None),
        (["31-Mar-24", "1-Apr-24"], None),
        (["24/03/31", "24/04/01"], "ymd"),
        (["240331", "240401"], "%y%m%d"),
    ):
        table = table_of(tmp_path, cells)
        assert dates_in(table, form) == list(DAYS)
        assert "taken as 2024-03-31" in table.warnings[0]
    assert dates_in(table_of(tmp_path, ["3/31/65"])) == [pd.Timestamp("1965-03-31")]
    for cells in (["20240331.0", "20240401.0"], ["2024;3.0;31", "2024;4.0;1"]):
        assert dates_in(table_of(tmp_path, cells)) == list(DAYS)
    (tmp_path / "b.csv").write_text("x,Date\n1,45382\n2,45383\n")
    table = Table(tmp_path / "b.csv")
    assert not table.times([1], None).is_dated and "count of days" in table.warnings[0]
    for cells, form in ((["20240331", "7"], "number"), (["1711843200", "2024.25"], None)):
        times = table_of(tmp_path, cells).times([1], form)
        assert not times.is_dated and list(times.values) == [*map(float, cells)]


def test_the_dates_that_formats_hold_themselves(tmp_path):
    zoned = MOMENTS.tz_localize("UTC").tz_convert("Europe/Berlin")
    pd.DataFrame({"x": [1, 2], "t": zoned}).to_parquet(tmp_path / "a.parquet")
    clocks = {"x": [1, 2], "y": [1, 2], "day": DAYS, "clock": [time(0, 30), time(13, 5)]}
    pd.DataFrame(clocks).to_excel(tmp_path / "a.xlsx", index=False)
    about = {"units": "minutes since 2024-03-31", "calendar": "noleap"}
    axes = {"time": ("time", [30, 2225], about), "y": [0.0], "x": [0.0]}
    xr.Dataset({"z": (tuple(axes), np.ones((2, 1, 1)))}, axes).to_netcdf(tmp_path / "a.nc")
    for name, columns in (("parquet", ["t"]), ("xlsx", ["day", "clock"]), ("nc", ["time"])):
        table = Table(tmp_path / f"a.{name}")
        assert list(as_dates(table.times([*map(table.find, columns)], None).values)) == list(
            MOMENTS
        )
    assert list(as_dates(as_times(pd.Series(zoned)).values)) == list(MOMENTS)


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        ("2024-02-28..2024-03-01", ("2024-02-28", "2024-03-01", "D")),
        ("..2024-01-02@20min", ("2024-01-01", "2024-01-02", "20min")),
        ("..@1mo", ("2024-01-01", "2024-04-01", "MS")),
        ("2024-01-03,2024-01-01..2024-01-03", ("2024-01-01", "2024-01-03", "D")),
        (slice("2024-03-30", None, pd.Timedelta(hours=6)), ("2024-03-30", "2024-04-01", "6h")),
    ],
)
def test_picking_frames(wanted, expected):
    days = as_times(pd.date_range("2024-01-01", "2024-04-01")).values
    timeline = Timeline(days, (days[0], days[-1]), True)
    found = as_dates(chosen_times(timeline, wanted))
    assert list(found) == list(pd.date_range(*expected[:2], freq=expected[2]))
    for bad, words in (("..@1m", "step"), ("..@1s", "frames"), ("2024-02-02..2024-02-01", "no fr")):
        with pytest.raises(ff.InputError, match=words):
            chosen_times(timeline, bad)


def times_in(folder, text, form=None):
    """Of a table whose rows are set apart by |, and whose first row names its columns."""
    header, *rows = text.split("|")
    lines = [f"x;y;{header}", *(f"{i}.5;1;{row}" for i, row in enumerate(rows))]
    (folder / "a.csv").write_text("\n".join(lines), "utf-8")
    table = Table(folder / "a.csv")
    found = table.times([*range(2, len(table.names))], form)
    shown = as_dates(found.values) if found.is_dated else found.values
    return "|".join(as_text(shown)), " ".join(table.warnings)


@pytest.mark.parametrize(
    ("text", "expected", "remark"),
    [
        ("t|2020-W53|2021W01|2021-W01-7", "2020-12-28|2021-01-04|2021-01-10", ""),
        ("t|2023-Q4|2024Q1|Q2 2024", "2023-10-01|2024-01-01|2024-04-01", ""),
        ("t|2024-060|2024-366T12:00", "2024-02-29 00:00|2024-12-31 12:00", ""),
        ("year;week|2020;53|2021;01", "2020-12-28|2021-01-04", "ISO 8601"),
        ("year_week|202301|202310", "2023-01-02|2023-03-06", "ISO 8601"),
        ("Quarter;Year|Q4;2023|1;2024", "2023-10-01|2024-01-01", ""),
        ("year;day;month|2023;1;2|2023;2;2", "2023-02-01|2023-02-02", ""),
        ("month;day;year|2;1;2023|2;2;2023", "2023-02-01|2023-02-02", ""),
        ("year;day|2023;1|2023;12", "2023-01-01|2023-01-12", ""),
        ("Yr;DOY;hhmm|2023;32;10|2023;32;1230", "2023-02-01 00:10|2023-02-01 12:30", ""),
        ("YY;MM;DD;hh;mm|23;02;01;00;10", "2023-02-01 00:10", "two digits"),
        ("hour;date|5;2023-02-01|24;2023-02-01", "2023-02-01 05:00|2023-02-02 00:00", ""),
        ("year;dekad|2023;1|2023;2", "2023-01-01|2023-02-01", "dekad was taken as the month"),
        ("obs_year;obs_week|2021;1", "2021-01-04", "ISO 8601"),
        ("year;month;dekad|2023;1;2", "2023-01-02", "dekad was taken as the day"),
        (
            "t|2024-03-31 23:00-00:00|2024-04-01 00:00-01:00",
            "2024-03-31 23:00|2024-04-01 00:00",
            "starts",
        ),
        ("winter|2011/12|2012/13", "2011|2012", "Seasons"),
        ("winter|1999-2000|2000-2001", "1999|2000", "Seasons"),
        ("t|2005/06|2005/07", "2005-06-01|2005-07-01", ""),
        (
            "t|2024-03-31 08:00-09:00|2024-04-01 09:00-10:00",
            "2024-03-31 08:00|2024-04-01 09:00",
            "starts",
        ),
        (
            "date;hour|2024-03-31;13-14|2024-03-31;23-24",
            "2024-03-31 13:00|2024-03-31 23:00",
            "starts",
        ),
        ("t|2024-03-31 06:00 - 07:00", "2024-03-31 06:00", "starts"),
        (
            "t|2024-03-10 01:00-05:00|2024-03-10 03:00-04:00",
            "2024-03-10 06:00|2024-03-10 07:00",
            "",
        ),
    ],
)
def test_weeks_seasons_intervals_and_named_parts(text, expected, remark, tmp_path):
    found, said = times_in(tmp_path, text)
    assert found == expected and remark in said and bool(said) == bool(remark)


@pytest.mark.parametrize(
    ("text", "form", "expected"),
    [
        ("t|2005/06|2006/07", "number", "2005|2006"),
        ("t|2005/06|2006/07", "ymd", "2005-06-01|2006-07-01"),
        ("t|20240331|20240331.25", "%Y%m%d.%f", "2024-03-31 00:00|2024-03-31 06:00"),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(text, form, expected, tmp_path):
    with pytest.raises(ff.InputError, match=f"line 3.*--time-format {form}"):
        times_in(tmp_path, text)
    assert times_in(tmp_path, text, form)[0] == expected


@pytest.mark.parametrize(
    "text",
    ["year;week|2023;52|2023;53", "t|2023-365|2023-366", "year;quarter|2023;4|2023;5",
     "t|2024-03-31 12:00+14:00|2024-03-31 12:00+15:00"],
)  # fmt: skip
def test_times_that_do_not_exist_are_refused(text, tmp_path):
    with pytest.raises(ff.InputError, match="line 3"):
        times_in(tmp_path, text)


@pytest.mark.parametrize(
    "text", ["year;month;hour|2023;1;2", "date;minute|2023-01-01;10", "year;week;dow|2023;1;2"]
)
def test_a_column_does_not_count_as_another_part_than_it_is_named(text, tmp_path):
    with pytest.raises(ff.InputError, match="stands where the"):
        times_in(tmp_path, text)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg"])
def test_a_layer_keeps_the_zone_of_each_time(suffix, tmp_path):
    clocks = ["2024-03-31T01:30:00+01:00", "2024-04-01T13:05:00Z"]
    point = {"type": "Point", "coordinates": [5, 50]}
    rows = [{"type": "Feature", "geometry": point, "properties": {"t": t}} for t in clocks]
    (tmp_path / "b.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": rows}))
    write_layer(tmp_path / f"a.{suffix}", read_features(tmp_path / "b.geojson"))
    table = Table(tmp_path / f"a.{suffix}")
    assert list(as_dates(table.times([table.find("t")], None).values)) == list(MOMENTS)
    assert table.where("t == '2024-03-31 01:30:00'").lines.tolist() == [1]
