"""The table reader on generated files."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fem_fit import InputError
from fem_fit.io.table import Table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
NUMBERS = st.floats(-1e12, 1e12, allow_subnormal=False) | st.integers(-9999, 9999).map(float)
NOTES = st.text("abé 12,;|\"'\n", max_size=8).map("n".__add__)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("generated") / "table.txt"


@st.composite
def files(draw, damaged=False):
    """The bytes of a file, its numbers, and the line of each row. Damage goes in the last row."""
    width = draw(st.integers(2, 5))
    numbers = np.array(draw(st.lists(st.tuples(*[NUMBERS] * width), min_size=3, max_size=12)))
    numbers[0, 0] = 0.5  # which settles the decimal mark
    delimiter, mark = draw(st.sampled_from(",;\t| ")), draw(st.sampled_from(".,"))
    spelling = draw(st.sampled_from(["{!r}", "{:.17g}", "{:+.16E}"]))
    rows = [[spelling.format(x).replace(".", mark) for x in row] for row in numbers.tolist()]
    for row in draw(st.sets(st.integers(2, len(rows) - 1), max_size=2)):
        rows[row][-1] = draw(st.sampled_from(["NA", "nan", "N/A"] + [""] * (delimiter != " ")))
        numbers[row, -1] = np.nan
    if damaged:
        rows[-1][1:2] = draw(st.sampled_from([["1x"], ["7", "7"], []]))
    if delimiter != " " and draw(st.booleans()):
        rows = [[*row, draw(NOTES)] for row in rows]

    def line(cells):
        csv.writer(buffer := io.StringIO(), delimiter=delimiter).writerow(cells)
        return buffer.getvalue().removesuffix("\r\n") + "\n"

    text, lines = "", []
    if draw(st.booleans()):
        text = draw(st.sampled_from(["", "Survey of 2020\n\n", "% 1 2 3\n", "# "]))
        text += line("abcdef"[: len(rows[0])])
    for row in rows:
        text += draw(st.sampled_from(["", "", "", "\n", "  \n", "# 12 °C\n", "> 1\n"]))
        lines.append(text.count("\n") + 1)
        text += line(row)
    text = text.removesuffix(draw(st.sampled_from(["", "\n"])))
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"])))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return text.encode(encoding), numbers, lines


@seeded
@given(files())
def test_numbers_and_lines_survive_any_dialect(path, file):
    content, numbers, lines = file
    path.write_bytes(content)
    table = Table(path)
    assert table.lines.tolist() == lines
    for column, expected in enumerate(numbers.T):
        assert_allclose(table.numbers(column), expected, rtol=1e-15)


@seeded
@given(files(damaged=True))
def test_a_damaged_row_is_named(path, file):
    content, _, lines = file
    path.write_bytes(content)
    with pytest.raises(InputError, match=rf"line {lines[-1]}\b"):
        Table(path).numbers(1)


@seeded
@given(st.binary(max_size=40) | st.text('12.,;\t "#e-x\n\r', max_size=40).map(str.encode))
def test_anything_else_gives_numbers_or_one_line(path, content):
    path.write_bytes(b"x,y\n1,2\n" * (len(content) % 2) + content)
    try:
        table = Table(path)
        assert all(len(table.numbers(i)) == len(table.lines) for i in range(len(table.names)))
    except InputError as error:
        assert "\n" not in str(error)
        assert error.__cause__ is None or content.startswith((b"\x1f\x8b", b"CDF"))  # gzip, NetCDF
