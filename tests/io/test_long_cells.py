"""Parsing takes time in proportion to the input. In its square, these would outlast the timeout."""

from pathlib import Path

import pytest

from fem_fit.cli import main
from fem_fit.io.units import bare

LONG = 10**6
ROWS = "".join(f"{i % 3},{i // 3},{i}\n" for i in range(9))


@pytest.mark.parametrize("piece", ["1", "1.", "1:", "1°"])
def test_a_long_cell_is_refused_by_its_line(piece, folder, capsys):
    Path("t.csv").write_text(f"x,y,v\n{ROWS}1,1,{piece * LONG}x\n{ROWS}", "utf-8")
    assert main(["values", "t.csv", "--values", "v"]) == 1
    said = capsys.readouterr().err
    assert "line 11" in said and len(said) < 500


@pytest.mark.parametrize("piece", ["a(", "a["])
def test_a_long_name_has_no_unit(piece):
    assert bare(piece * LONG) == piece * LONG
