"""Seeded random conditions and damaged tables: a right answer, or an error of one line."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_fit import InputError
from fem_fit.io.table import Table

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
]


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
    spare = np.frombuffer("01.,;\t \"'#/-eW°\n\r\x0b\x85".encode(), np.uint8)
    for _ in range(30):
        text = bytearray(SEEDS[seed].encode())
        for at in rng.integers(len(text), size=rng.integers(1, 4)):
            text[at : at + rng.integers(4)] = rng.choice(spare, rng.integers(3)).tobytes()
        path.write_bytes(text)
        try:
            table = Table(path)
            for column in filter(table.is_numeric, range(len(table.names))):
                assert len(table.numbers(column)) == len(table.lines)
                read += 1
        except InputError as error:
            assert "\n" not in str(error)
            assert error.__cause__ is None, bytes(text)  # a library's error is a case not foreseen
    assert read
