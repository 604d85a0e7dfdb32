"""The records of stations, however their tables are laid out."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import mpirun
from numpy.testing import assert_allclose
from reading import read

import fem_fit as ff
from fem_fit.cli import main
from fem_fit.times import as_dates, as_text

pytestmark = pytest.mark.usefixtures("folder")
SITES = "id,name,lon,lat,elev|007,Bad Ems,5,50,2020|012,Ulm,6,52,2021|2021,Hof,7,51,30"
DAYS = [(5, "2024-06-01", 1), (5, "2024-06-02", 2), (6, "2024-06-01", 3), (7, "2024-06-02", 6)]
BY_DATE = "lon,lat,elev,{},{}|5,50,9,1,2|6,52,8,3,|7,51,7,NA,6"
LONG = "{},date,v|{a},2024-06-01,1|{a},2024-06-02,2|{b},2024-06-01,3|{c},2024-06-02,6"
BY_STATION = "date,{},{},{}|2024-06-01,1,3,|2024-06-02,2,,6"


def write(text, name="a.csv"):
    Path(name).write_text(text.replace("|", "\n"))


def records(line):
    found = read(line)
    times = as_text(as_dates(found.times)) if found.time_kind[0] else found.times
    return sorted(zip(found.points["lon"], times, found.values.iloc[:, 0], strict=True))


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (BY_DATE.format("2024-06-01", "2024-06-02"), ""),
        (BY_DATE.format("20240601", "20240602"), "--values rain --time day"),
        (BY_DATE.format("X2024.06.01", "X2024.06.02"), ""),
        (BY_DATE.format("D_20240601", "D_20240602"), ""),
        (BY_DATE.format("1 Jun 2024 (mm)", "2 Jun 2024 (mm)"), ""),
        (BY_DATE.format("01/06/2024", "02/06/2024"), "--time-format dmy"),
        (BY_DATE.format("1Jun24", "2Jun24"), "--time-format %d%b%y"),
        (BY_DATE.format("pm10_2024_06_01", "pm10_2024_06_02"), "--values pm10"),
        ("lon,lat,year,month,d1,d2,d31|5,50,2024,6,1,2,|6,52,2024,6,3,,|7,51,2024,6,,6,",
         "--time year,month,day"),
        ("id,20240601,20240602|007,1,2|012,3,|2021,,6", "sites.csv"),
        (LONG.format("id", a="007", b="012", c="2021"), "sites.csv --time date"),
        (LONG.format("Station", a="7", b="12.0", c="2021"), "sites.csv --time date"),
        (LONG.format("ort", a="Bad Ems", b="ULM", c="Hof"),
         "sites.csv --time date --station ort,name"),
        (BY_STATION.format("Bad Ems", "Ulm", "Hof"), "sites.csv"),
        (BY_STATION.format("Bad.Ems", "Ulm [mm]", "Hof"), "sites.csv --time date --values rain"),
        (BY_STATION.format("7", "12", "2021"), "sites.csv"),
        (BY_STATION.format("X007", "X012", "X2021"), "sites.csv --station id"),
        ("year,month,day,Bad Ems,Ulm,Hof|2024,6,1,1,3,|2024,6,2,2,,6", "sites.csv"),
        (",Bad Ems,Ulm,Hof|2024-06-01,1,3,|2024-06-02,2,,6", "sites.csv"),
    ],
)  # fmt: skip
def test_every_layout_gives_the_same_records(text, flags):
    write(text)
    write(SITES, "sites.csv")
    assert records(f"a.csv {flags}") == DAYS


def test_years_and_months_as_columns():
    write(SITES, "sites.csv")
    write("id,2020,2021|007,1,2")  # which are also heights, and an id
    assert records("a.csv sites.csv") == [(5, 2020, 1), (5, 2021, 2)]
    write("lon,lat,Year,Jan,Feb,Annual|5,50,2020,1,2,3")
    assert records("a.csv") == [(5, "2020-01-01", 1), (5, "2020-02-01", 2)]
    write("lon,lat,u_Jan,u_Feb,v_Jan,v_Feb|5,50,1,2,3,4")
    assert read("a.csv --values u,v").values.to_numpy().tolist() == [[1, 3], [2, 4]]
    assert read("a.csv --values u_Feb").times is None
    assert read("a.csv --values u --where month==2").times is None


def test_a_header_may_be_very_long():
    times = pd.date_range("2024-06-01", periods=400, freq="h").strftime(f"{'rain' * 18}_%FT%H:00")
    write("|".join([",".join(["x", "y", *(" " * 200 + times)]), *[",".join("1" * 402)] * 2]))
    assert len(read(f"a.csv --values {'rain' * 18}").times) == 800


def test_files_of_any_format_and_number_join():
    sites = pd.DataFrame({"id": ["a", "b"], "lon": [5.0, 6], "lat": [50, 52], "elev": [9, 8]})
    sites.to_csv("sites.csv", sep=";", decimal=",", index=False)
    days = pd.to_datetime(["2024-06-01", "2024-06-02"])
    pd.DataFrame([["a", 1.5, 2]], columns=["id", *days]).to_excel("a.xlsx", index=False)
    write("id,2024-06-03,2024-06-04|b,3.5,4", "b.csv")
    found = read("sites.csv a.xlsx b.csv --covariate elev --where value>1.7")
    assert found.covariates["elev"].tolist() == [9, 8, 8]
    assert [found.files[i].name for i in found.owners] == ["a.xlsx", "b.csv", "b.csv"]
    write("date,v|2024-06-01,1", "a.csv")
    write("date,v|2024-06-02,2", "b.csv")
    assert records("a.csv b.csv sites.csv --time date") == [DAYS[0], (6, "2024-06-02", 2)]


@pytest.mark.parametrize(
    ("text", "sites", "flags", "words"),
    [
        (BY_DATE.format("01/06/2024", "02/06/2024"), "", "", "--time-format dmy or mdy"),
        (BY_DATE.format("t_2020", "t_2021"), "", "", "a column for each time, give --values t"),
        (BY_DATE.format(2020, 2021) + "|8,50,1,2,?", "", "", r"a.csv, line 5: '\?' in column 2021"),
        ("lon,lat,year,Dec,Jan|5,50,2020,1,2", "", "", "into the next year"),
        (BY_STATION.format(*"abc"), "", "", "file with the positions"),
        (BY_STATION.format(*"abc"), SITES, "sites.csv", "no ids that sites.csv has"),
        ("id,v|007,1", SITES + "|007,Ems,5.5,50,1", "sites.csv", "sites.csv, line 5.*another pos"),
        ("id,v|007,1", SITES.replace("5,50", "5,fifty"), "sites.csv", "sites.csv, line 2: 'fifty'"),
        ("site,v|1,1|2,2", "id,code,x,y|1,2,0,0|2,1,1,1", "sites.csv", "ways, by id or code"),
    ],
)  # fmt: skip
def test_what_is_in_doubt_is_refused(text, sites, flags, words):
    write(text)
    write(sites, "sites.csv")
    with pytest.raises(ff.InputError, match=words):
        read(f"a.csv {flags}")


def test_stations_with_no_position_are_named():
    write(SITES, "sites.csv")
    write(BY_STATION.format("Kiel", "Ulm", "Hof"))
    assert "no position for the column Kiel" in read("a.csv sites.csv").warnings[0]
    write(LONG.format("name", a="Kiel", b="Ulm", c="Hof"))
    found = read("a.csv sites.csv --time date")
    assert "no position for the station Kiel" in found.warnings[0]
    assert found.points["lon"].isna().tolist() == [True, True, False, False]


def test_an_id_holds_the_rows_of_a_station_together():
    write("n,x,y,v|1,0,0,1|1,0.2,0,2|1,0.1,0.3,3|2,9,9,4|2,,,5|,4,4,6")
    found = read("a.csv --station n")
    assert found.points.to_numpy().tolist() == [[0.1, 0]] * 3 + [[9, 9]] * 2 + [[4, 4]]
    assert not found.warnings
    write("n,x,y,v|1,0,0,1|1,0,0,2|1,5,0,3|2,9,9,4")
    assert "station 1 lie far apart" in read("a.csv --station n").warnings[0]


def test_ranks_that_share_a_wide_table_fit_the_long_one():
    rng, days = np.random.default_rng(0), ["2024-06-01", "2024-06-02", "2024-06-03"]
    table = pd.DataFrame(rng.random((12, 5)).round(3), columns=["x", "y", *days])
    table.assign(id=range(12)).to_csv("wide.csv", index=False)
    table.melt(["x", "y"], var_name="time").to_csv("long.csv", index=False)
    flags = "--cells 3 --order 2 --length 1 --smoothing 1e-3 --save long.fit"
    assert main(shlex.split(f"values long.csv --time time {flags}")) == 0
    line = "values wide.csv --station id --settings long.fit --save wide.fit"
    script = "from fem_fit.cli import main; from fem_fit.io.tables import shares\n"
    done = mpirun(2, "-c", f"{script}shares.SMALLEST = 1; main({line.split()})")
    assert "a column for each time" in done.stdout, done.stderr
    at = table[["x", "y"]].to_numpy() * 0.9 + 0.05
    fits = (ff.load(f"{name}.fit")(at, time=days[1]) for name in ("wide", "long"))
    assert_allclose(*fits, atol=1e-7)
