"""Keeping rows by a condition."""

import pytest

from fem_fit import InputError
from fem_fit.cli import main
from fem_fit.io.table import Table

CONTENT = """x,dist.m,U m/s,flag,site id,lab
1,10,0,1,A,0.5
2,20,-0,-1,b,<0.1
3,30,2.5,,A and B,0.7
4,40,-1,3,,ND
"""


@pytest.fixture
def table(tmp_path):
    (tmp_path / "t.csv").write_text(CONTENT)
    return Table(tmp_path / "t.csv", missing=["nd"])


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("FLAG>0", [1, 4]),
        ("flag = -1", [2]),
        ("flag != 1", [2, 4]),
        ("not flag > 0", [2]),
        ("flag > 0 or flag is missing", [1, 3, 4]),
        ("flag > 0 || x == 3", [1, 3, 4]),
        ("lab is not missing", [1, 2, 3]),
        ("`site id` is missing", [4]),
        ("15 < dist.m <= 3e1", [2, 3]),
        ("U != 0", [3, 4]),
        ("`U m/s` < flag", [1, 4]),
        ("column_1 in (1, 3)", [1, 3]),
        ("flag not in (1, 3)", [2]),
        ("x == 1 or x == 2 AND flag < 0", [1, 2]),
        ("(x == 1 or x == 2) & flag < 0", [2]),
        ("`site id` == 'A and B'", [3]),
        ("`site id` <> A", [2, 3, 4]),
        ('`site id` in ("A", b)', [1, 2]),
    ],
)
def test_conditions(condition, kept, table):
    some = table.where(condition)
    assert some.numbers(0).tolist() == kept
    assert some.text(0).tolist() == list(map(str, kept))
    assert (some.lines - 1).tolist() == kept


def test_removed_rows_may_hold_anything(table):
    with pytest.raises(InputError, match="line 3"):
        table.where("x > 1").numbers(5)
    assert table.where("x != 2").where("lab > 0.6").numbers(5).tolist() == [0.7]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("flags > 0", "'flags' is not a column.*Its columns are"),
        ("x != flg", "'flg' is neither a column nor"),
        ("3 != 0", "column_3"),
        ("flag", "expected a comparison"),
        ("flag > 0 and", "found the end"),
        ("(flag > 0", r"expected '\)'"),
        ("flag > 0 x", "expected 'and'"),
        ("x == 'A", "expected a column"),
        ("x > '2'", "without quotation marks"),
        ("`site id` > 0", "line 2: 'A'"),
        ("x > 9", "No row"),
        ("abs(x) > 1", "expected a comparison"),
        ("(" * 2000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_condition_is_explained(condition, message, table):
    with pytest.raises(InputError, match=message):
        table.where(condition)


def test_the_summary_counts_what_is_skipped(tmp_path, capsys):
    rows = [f"{i % 4},{i // 4},{i},{i % 5}" for i in range(20)]
    (tmp_path / "t.csv").write_text("\n".join(["x,y,h,flag", *rows[:9], "#9,9,9,9", *rows[9:]]))
    flags = "--values h --where flag>0 --where h<19 --cells 4 --order 2 --smoothing 1"
    assert main(["values", str(tmp_path / "t.csv"), *flags.split()]) == 0
    printed = capsys.readouterr().out
    assert "5 rows by --where, 1 comment line" in printed
    assert "15 used" in printed
