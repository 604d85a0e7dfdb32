"""Seeded random conditions and damaged tables: a right answer, or an error of one line."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import read as read_columns

from fem_fit import InputError
from fem_fit.io.table import Table
from fem_fit.times import as_dates, as_text, as_times

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)
ROWS = [
    (i, a, b) for i, (a, b) in enumerate((a, b) for a in (-1, 0, 2.5, None) for b in (0, 1, None))
]
TERMS = st.sampled_from(["a", "b", "0", "-1", "2.5", "1e0"])
TESTS = st.builds(
    "{} {}".format,
    st.sampled_from("ab"),
    st.builds("{} {}".format, st.sampled_from(["==", "=", "!=", "<>", "<", "<=", ">", ">="]), TERMS)
    | st.builds("{}in ({}, {})".format, st.sampled_from(["", "not "]), TERMS, TERMS)
    | st.sampled_from(["is missing", "is not missing"]),
)
CONDITIONS = st.recursive(
    TESTS,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner)
        | st.builds("not {}".format, inner)
        | st.builds("({})".format, inner)
    ),
    max_leaves=6,
)
WORDS = [*"ab()`'\",<=!&|", "site", "in", "is", "not", "and", "missing", "1", "1e999", "'x'", "\n",
    "column_9", "`1`", "`²`", "٣", "`" + "9" * 5000 + "`", "\\", "\0"]  # fmt: skip
SEEDS = [
    "# Survey\nlon;lat;v\n3°30'15\"W;40 5 N;1,5\n4,5;41;2\n5;42;NA\n",
    'x,y,"a, b"\r\n1,2,"3"\r\n4,5,6e0\r\n7,8,9\r\n',
    "//c\nCruise\tStation\tLongitude\tLatitude\tDepth\tT\nC\t1\t5\t41\t0\t20\n\t\t\t\t50\t15\n",
    "lat_deg lat_min NS lon(W) v\n40 30 S 3 1\n-0 15 N 4 2\n",
    "Cores\n3\nx\ny\nv\n1 2 3\n4 5 6\nSource: a survey\n",
    "/ x y v\n/= = =\nLine 10\n1 2 *\n3 4 5\nTie 20\n5 6 7\n",
    "/begin_header\n/missing=-9\n/fields=x,y,v\n/end_header\n1,2,-9\n3,4,5\n",
    'WKT,v,seen\n"POINT (1 2)",3,TRUE\n"SRID=4326;LINESTRING (1 2, 3 4)",4,FALSE\n',
]


DATES = ["2024-03-31T01:30+01:00", "31 Mar 2024 1:05 pm", "2020-W53-7", "Q1 2024", "2024-366",
    "2011/12", "20240331.25", "2024-03-31 13:00-14:00", "3/31/24", "0001-01-01",
    "9999-W52"]  # fmt: skip
SERIES = {
    "--time year,week": "x,y,year,week,v\n1,2,2020,53,1\n3,4,2021,1,2\n",
    "--time yr,doy,hhmm --station id": "id,x,y,yr,doy,hhmm,v\na,1,2,2020,5,130,1\n",
    "--time t --time-format %Y%m%d.%f": "x,y,t,v\n1,2,20240331.5,1\n3,4,20240401,2\n",
    "": "x,y,2024-06-01,2024-06-02\n1,2,3,\n4,5,6,7\n",
    "sites.csv": "date,a,b\n2024-06-01,1,2\n2024-06-02,,4\n",
    "sites.csv --time date": "id,date,v\na,2024-06-01,1\nb,2024-06-02,4\n",
}


def damaged(rng, text, spare="01.,;\t \"'#/-eW°\n\r\x0b\x85"):
    result, spare = bytearray(text.encode()), np.frombuffer(spare.encode(), np.uint8)
    for at in rng.integers(len(result), size=rng.integers(1, 4)):
        result[at : at + rng.integers(4)] = rng.choice(spare, rng.integers(3)).tobytes()
    return bytes(result)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "table.csv"
    path.write_text("n,a,b,site\n" + "".join(f"{n},{a},{b},x\n" for n, a, b in ROWS))
    return Table(path)


@seeded
@given(CONDITIONS)
def test_conditions_keep_the_rows_that_sqlite_keeps(table, condition):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("create table t (n, a, b)")
        database.executemany("insert into t values (?, ?, ?)", ROWS)
        query = f"select n from t where {condition.replace('missing', 'null')}"
        expected = [n for (n,) in database.execute(query)]
    if expected:
        assert table.where(condition).numbers(0).tolist() == expected
    else:
        with pytest.raises(InputError, match="No row"):
            table.where(condition)


def test_any_condition_gives_rows_or_one_line(table, rng):
    for _ in range(1500):
        words = ["a", "<", "1", "or", "site", "in", "(", "x", ")"]
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(words) + 1)
            words[at : at + rng.integers(3)] = [WORDS[rng.integers(len(WORDS))]]
        try:
            assert 0 < table.where(" ".join(words)).count() <= len(ROWS)
        except InputError as error:
            assert "\n" not in str(error)
    for condition in ("(" * 5000 + "a > 0", "not " * 5000 + "a > 0"):
        with pytest.raises(InputError, match="nested too deeply"):
            table.where(condition)


@pytest.mark.parametrize("seed", range(len(SEEDS)))
def test_a_damaged_table_gives_numbers_or_one_line(seed, tmp_path):
    rng, path, read = np.random.default_rng(seed), tmp_path / "a.txt", 0
    for _ in range(30):
        path.write_bytes(text := damaged(rng, SEEDS[seed]))
        try:
            table = Table(path)
            for column in filter(table.is_numeric, range(len(table.names))):
                assert len(table.numbers(column)) == len(table.lines)
                read += 1
        except InputError as error:
            assert "\n" not in str(error)
            assert error.__cause__ is None, text  # a library's error is a case not foreseen
    assert read


@pytest.mark.filterwarnings("ignore::fem_fit.FitWarning")
def test_a_damaged_date_gives_a_time_or_one_line(rng):
    read = 0
    for seed in DATES * 40:
        cell = (
            damaged(rng, seed, "0199-/:. +TWQZe").decode().replace("e", rng.choice(["e", "٣", "²"]))
        )
        try:
            found = as_times([cell, *[seed] * rng.integers(2)])
            read += len(as_text(as_dates(found.values) if found.is_dated else found.values))
        except InputError as error:
            assert "\n" not in str(error)
    assert read


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("flags", SERIES)
def test_a_damaged_series_gives_columns_or_one_line(flags, rng):
    read = 0
    for turn in range(24):
        texts = {"a.csv": SERIES[flags], "sites.csv": "id,x,y\na,1,2\nb,3,4\n"}
        target = "sites.csv" if "sites" in flags and turn % 2 else "a.csv"
        for name, text in texts.items():
            Path(name).write_bytes(damaged(rng, text) if name == target and turn else text.encode())
        try:
            found = read_columns(f"a.csv {flags}")
            assert found.times is None or len(found.times) == len(found.points)
            read += 1
        except InputError as error:
            assert "\n" not in str(error) and error.__cause__ is None
    assert read
