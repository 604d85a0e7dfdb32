"""Times as people write them."""

from datetime import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fem_fit as ff
from fem_fit.export.frames import chosen_times
from fem_fit.io.table import Table
from fem_fit.spaces.timeline import Timeline
from fem_fit.times import as_dates, as_times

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
