"""The times of NetCDF files, and the ways in which they hold the records of stations."""

import numpy as np
import pytest
import xarray as xr
from reading import read

from fem_fit import InputError
from fem_fit.times import as_dates, as_text

pytestmark = pytest.mark.usefixtures("folder")
DAYS = {"units": "days since 2024-06-01"}
SITES = {"lon": ("station", [5.0, 6, 7]), "lat": ("station", [50.0, 52, 51])}
SITES["height"] = "station", [10.0, 20, 30]
# Of each reading: its station, its day and its value.
STATION, DAY, VALUE = np.array([[0, 0, 1], [0, 1, 2], [2, 0, 3], [2, 1, 4], [2, 3, 5]]).T
RECORDS = [(5.0 + s, f"2024-06-0{1 + d}", v) for s, d, v in zip(STATION, DAY, VALUE, strict=True)]


def write(variables, name="a.nc", **attributes):
    xr.Dataset(variables, attrs=attributes).to_netcdf(name)


def records(line):
    found = read(f"{line} --time time")
    rows = found.points["lon"], as_text(as_dates(found.times)), found.values["v"]
    return sorted(row for row in zip(*rows, strict=True) if row[1] and row[2] == row[2])


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    ("units", "number"),
    [
        ("seconds since 2019-04-02 22:00:00 0:00", 1800),
        ("hours since 2019-04-02 12", 10.5),
        ("hours since 2019-4-2T12Z", 10.5),
        ("minutes since 2019-04-02 16:00:00 -6:00", 30),
        ("Hours since 2019-04-03 00:00 2:00", 0.5),
        ("min since 2019-04-03 04:00:00.0 +0530", 0),
        ("hr since 20190402 UTC", 22.5),
        ("day as %Y%m%d.%f", 20190402.9375),
    ],
)
def test_reference_times_are_read_as_udunits_has_them(units, number, calendar):
    about = {"units": units, "calendar": calendar}
    others = {"age": ("station", [1, 2, 3], {"units": "days since planting"})}
    never = 9.969209968386869e36  # what a number that was never written holds
    write(SITES | others | {"time": ("station", [number, never, np.nan], about)})
    times = read("a.nc --values height --time time").times
    assert list(as_text(as_dates(times))) == ["2019-04-02 22:30", "", ""]


def test_months_are_dates_only_where_they_have_one_length():
    for about, expected in (
        ({"units": "months since 1960-01-01"}, None),
        ({"units": "months since 1960-01-01", "calendar": "360_day"}, "1976-11-01"),
        ({"units": "month as %Y%m.%f"}, "0002-02-01"),
    ):
        write(SITES | {"time": ("station", [202.0] * 3, about)})
        found = read("a.nc:height --time time")
        assert (as_text(as_dates(found.times))[0] if found.time_kind[0] else None) == expected


def test_ragged_arrays_give_each_reading_its_station():
    readings = {"time": ("obs", DAY, DAYS), "v": ("obs", VALUE)}
    counts = "station", [2, 0, 3], {"sample_dimension": "obs"}
    write(SITES | readings | {"row_size": counts})
    assert records("a.nc") == records("a.nc:v") == RECORDS
    assert read("a.nc:height").values["height"].tolist() == [10, 20, 30]
    order = [4, 0, 2, 1, 3]
    shuffled = {name: (v[0], v[1][order], *v[2:]) for name, v in readings.items()}
    write(SITES | shuffled | {"of": ("obs", STATION[order], {"instance_dimension": "station"})})
    assert records("a.nc") == RECORDS
    profiles = {
        "of": ("profile", STATION, {"instance_dimension": "station"}),
        "size": ("profile", [1, 1, 2, 1, 1], {"sample_dimension": "obs"}),
        "time": ("profile", DAY, DAYS),
        "z": ("obs", [0, 0, 0, 9, 0, 0]),
        "v": ("obs", [1, 2, 3, -1, 4, 5]),
    }
    write(SITES | profiles)
    assert records("a.nc --values v --where z==0") == RECORDS
    for more, words in (
        ({"row_size": ("station", [2, 9, 3], counts[2])}, "more rows than there are"),
        ({"w": ("o", [1]), "w_size": ("station", [1, 0, 0], {"sample_dimension": "o"})}, "ragged"),
    ):
        write(SITES | readings | {"row_size": counts} | more)
        with pytest.raises(InputError, match=words):
            read("a.nc --values v")


def test_stations_may_each_have_a_row_of_times():
    times, values = np.full((2, 3, 3), np.nan)
    times[STATION, [0, 1, 0, 1, 2]], values[STATION, [0, 1, 0, 1, 2]] = DAY, VALUE
    dims = "station", "obs"
    write(SITES | {"time": (dims, times, DAYS), "v": (dims, values)}, featureType="timeSeries")
    assert records("a.nc:v") == RECORDS


def test_a_file_may_hold_one_station_or_one_time():
    for s in (0, 2):
        own = {"time": ("time", DAY[s == STATION], DAYS), "v": ("time", VALUE[s == STATION])}
        write({"lon": ((), 5.0 + s), "lat": ((), 50.0)} | own, f"{s}.nc")
    assert records("0.nc 2.nc") == RECORDS
    for d in (0, 1, 3):
        own = {"lon": 5.0 + STATION, "lat": 50.0 + STATION, "v": VALUE}
        write({k: ("n", x[d == DAY]) for k, x in own.items()} | {"time": ((), d, DAYS)}, f"{d}.nc")
    assert records("0.nc 1.nc 3.nc") == RECORDS
