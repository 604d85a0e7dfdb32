"""The headers, footers and cells that particular programs write."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reading import read

import fem_fit as ff
from fem_fit.cli import main

pytestmark = pytest.mark.usefixtures("folder")
ROWS = "1 2 3.5|4 5 {}|7 8 9.5|"
CSV = "x,y,v|" + ROWS.replace(" ", ",").format("")
GEOSOFT = "/ XYZ EXPORT|/  x  y  v|/== == ==|//Flight 1|Line 10|1 2 3.5|4 5 *|Tie 20.1|7 8 9.5|"
SEABASS = "/begin_header|/missing=-9|/depths=1,2,3|! a note|/fields=x,y,v|/end_header|"
ODV = "Cruise;Station;Lon (°E);Lat (°N);Depth [m];T [degC];{}|"


def columns_of(text, flags=""):
    Path("a.txt").write_text(text.replace("|", "\n"), "utf-8")
    return read(f"a.txt {flags}")


@pytest.mark.parametrize(
    ("text", "lines", "remark"),
    [
        ("Cores|3|x|y|v   in percent|" + ROWS.format("NaN"), [6, 7, 8], ""),
        ("|3 50 50 1|v|x|y|3.5 1 2|-NaN 4 5|9.5 7 8", [6, 7, 8], ""),
        (GEOSOFT, [6, 7, 9], ""),
        (GEOSOFT.replace("|", "\r|"), [6, 7, 9], ""),
        ("/x,y,v|LINE 1|1,2,3.5|4,5,*|7,8,9.5", [3, 4, 5], ""),
        (SEABASS + CSV[6:].replace(",|", ",-9|"), [7, 8, 9], ""),
        (CSV + "|Source: the survey of 2020, revised|(3 rows)", [2, 3, 4], "line 6 starts notes"),
        (CSV + "Provisional data,,|END,,", [2, 3, 4], "line 5 starts notes"),
        ("x y v|" + ROWS.format("NA") + "Exported 3 rows in all", [2, 3, 4], "line 5 starts notes"),
        ('WKT,v|"POINT (1 2)",3.5|POINT(4 5),|"POINT (7 8)",9.5', [2, 3, 4], None),
        ("v;geom|3,5;POINT Z (1 2 0)|;POINT Z (4 5 0)|9,5;MULTIPOINT Z ((7 8 0))", [2, 3, 4], None),
    ],
)
def test_every_layout_gives_the_same_rows(text, lines, remark):
    found = columns_of(text)
    assert_array_equal(found.points[["x", "y"]], [[1, 2], [4, 5], [7, 8]])
    assert_array_equal(found.values["v"], [3.5, np.nan, 9.5])
    assert found.lines.tolist() == lines
    said = " ".join(found.warnings)
    assert remark is None or (remark in said and bool(remark) == bool(said))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CSV + "10,11", "line 5 has 2 fields"),
        (CSV + "1O,11,12", "line 5: '1O'"),
        (CSV + "Total,12|Source: a survey", "line 5 looks like a total"),
        (CSV + "Second survey|1,2,3", "line 5 has 1 field"),
        (GEOSOFT + "Line 30|1 2 ?", r"line 11: '\?'"),
        ("WKT,v|POINT (1 2),3|POINT (4),5", "line 3.*no point or line"),
    ],
)
def test_damage_is_not_taken_for_a_layout(text, words):
    with pytest.raises(ff.InputError, match=words):
        columns_of(text)


def test_a_sheet_may_end_in_notes():
    rows = [["x", "y", "v"], [1, 2, 3], [4, 5, 6], ["Source: a survey", None, None]]
    pd.DataFrame(rows).to_excel("a.xlsx", header=False, index=False)
    found = read("a.xlsx")
    assert found.lines.tolist() == [2, 3] and "row 4 starts notes" in found.warnings[0]


def test_flight_lines_and_shapes_become_columns():
    assert columns_of(GEOSOFT, "--groups line").groups.tolist() == ["L10", "L10", "T20.1"]
    found = columns_of('g,v|"SRID=4326;LINESTRING (5 50, 6 51)",1|SRID=4326;POINT (7 52),2')
    assert found.points["lat"].tolist() == [50, 51, 52] and found.lines.tolist() == [2, 2, 3]
    assert found.crs == "EPSG:4326"


@pytest.mark.parametrize(("label", "bad"), [("QF", 8), ("QV:ARGO", 4), ("QV:SEADATANET:T", 3)])
@pytest.mark.parametrize("again", ["C;1;-9;50", ";;;"])
def test_odv_in_either_form_with_its_flags_and_codes(label, bad, again):
    rows = f"C;1;-9;50;0;20;Q|{again};50;15;{bad}|{again};99;-9;1|C;2;6;51;0;21;1"
    text = "//<MissingValueIndicators>-9 -99</MissingValueIndicators>|" + ODV.format(label) + rows
    found = columns_of(text, "--values T")
    assert found.points.iloc[:, 0].tolist() == [-9, -9, -9, 6]
    assert_array_equal(found.values.iloc[:, 0], [20, 15, np.nan, 21])
    flags, levels = found.warnings
    assert "All 3 values of Depth" in levels
    assert columns_of(text, f"--values T {flags.partition('add ')[2]}").lines.tolist() == [3, 5, 6]


@pytest.mark.parametrize(("yes", "no"), [("TRUE", "FALSE"), ("t", "f"), ("Yes", "No")])
def test_a_column_of_truths_is_ones_and_zeros(yes, no):
    text = f"x,y,seen|1,2,{yes}|3,4,{no}|5,6,NA"
    assert_array_equal(columns_of(text).values["seen"], [1, 0, np.nan])
    assert [*columns_of(f"x,y,seen,v|1,2,{yes},5|3,4,{no},6").values] == ["v"]
    with pytest.raises(ff.InputError, match=f"line 2: '{yes}'"):
        columns_of(text + "|7,8,0.5")


def test_classes_keep_the_names_that_tell_them_apart():
    def levels(cells, flags=""):
        rows = "".join(f"|{i},{i},1,{cell}" for i, cell in enumerate(cells))
        found = columns_of(f"x,y,v,c{rows}", f"--covariate c:factor {flags}").covariates["c"]
        return found.astype(object).fillna("").tolist()

    assert levels(["1.1", "1.10", "1.20", "3", "3.0"]) == ["1.1", "1.10", "1.2", "3", "3"]
    assert levels(["none", "low", "NA"]) == ["none", "low", ""]
    assert levels(["None", "1", "2"]) == ["None", "1", "2"]
    assert levels(["none", "low"], "--missing none") == ["", "low"]


def test_a_saved_fit_knows_such_classes_one_at_a_time():
    steps = {"1.1": 0, "1.10": 5, "1.20": 7, "none": 9}
    table = pd.DataFrame(np.random.default_rng(0).random((24, 2)), columns=["x", "y"])
    table["c"] = [*steps] * 6
    table.assign(v=table["c"].map(steps)).to_csv("a.csv", index=False)
    flags = "--covariate c:factor --cells 2 --order 2 --smoothing 1 --save a.fit"
    assert main(f"values a.csv {flags}".split()) == 0
    for level, step in steps.items():
        Path("at.csv").write_text(f"x,y,c\n0.5,0.5,{level}")
        assert main(["eval", "a.fit", "at.csv", "-o", "b.csv"]) == 0
        assert pd.read_csv("b.csv")["v"][0] == pytest.approx(step, abs=1e-6)
