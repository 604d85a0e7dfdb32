"""Errors that the fit raises about rows name the lines of the user's file."""

import re
from pathlib import Path

import pytest
from helpers import mpirun

from fem_fit.cli import main

pytestmark = pytest.mark.usefixtures("folder")
CASES = {
    "counts a.csv --values n --exposure area": "no exposure in line 29",
    "counts a.csv --values n --exposure area --where y>1": "no exposure in line 29",
    "counts a.csv --values area": "not a whole number in line 4 and",
    "values a.csv --values n --exact --cells 3 --order 2": "conflict: lines 4, 34 are both",
}


@pytest.fixture(autouse=True)
def hauls(folder):
    rows = [f"{i % 5},{i // 5},{1 + i},{0.5 * (i != 25)}" for i in range(30)]
    Path("a.csv").write_text("\n".join(["Hauls", "", "x,y,n,area", *rows, "0,0,9,1"]))


@pytest.mark.parametrize("line", CASES)
def test_the_line_is_named(line, capsys):
    assert main(line.split()) == 1
    assert CASES[line] in capsys.readouterr().err


def test_ranks_name_the_same_lines():
    script = f"from fem_fit.cli import main\nfor line in {[*CASES]}: main(line.split())"
    said = mpirun(2, "-c", script).stderr
    assert re.search(".*".join(CASES.values()), said, re.DOTALL), said
