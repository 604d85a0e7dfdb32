"""Text tables as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fem_fit import InputError
from fem_fit.io.table import Table

PLAIN = "x,y,z\n1.5,-2,1234.5\n3,4.25,\n5,6,7e-1\n"
EXPECTED = [[1.5, -2, 1234.5], [3, 4.25, np.nan], [5, 6, 0.7]]
FULL = PLAIN.replace(",\n", ",NA\n")
FORMS = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-le"),
    "windows": ("# 12 °C\n" + PLAIN).replace("\n", "\r\n").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "tabs and names with spaces": "n\t" + PLAIN.replace(",", "\t").replace("\n", "\nwell 1\t", 3),
    "spaces": FULL.replace(",", "   ").replace("\n", "\n  "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": FULL.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'x,y,z\n"1,5",-2,"1.234,5"\n3,"4,25",\n5,6,"0,7"\n',
    "thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "title and blank rows": "Survey of 2020,,\n,,\n" + PLAIN.replace("\n3", "\n\n,,\n3"),
    "units row": PLAIN.replace("z\n", "z\nm,m,kg\n"),
    "units row of dashes": PLAIN.replace("z\n", "z\n,-,-\n"),
    "commented header": "% made by hand\n# " + PLAIN.replace("\n3", "\n> segment\n3"),
    "capitals and padding": PLAIN.upper().replace(",", " , "),
    "text over two lines": 'x,y,z,note\n1.5,-2,1234.5,"a,\nb"\n3,4.25,,\n5,6,0.7,c\n',
    "unicode minus and fortran": PLAIN.replace("-2", "\u22122").replace("e-1", "D-1"),
    "units in the names": PLAIN.replace("x,y,z", "X (m),y_km,z [°C]"),
    "numbers in the title": "Exported,2024,1,15\n" + PLAIN,
    "names from R": 'x y z\n"1" 1.5 -2 1234.5\n"2" 3 4.25 NA\n"3" 5 6 0.7\n',
    "delimiter after each row": PLAIN.replace("\n", ",\n").replace("z,", "z"),
    "files joined": PLAIN.replace("\n3", "\n\ufeffx,y,z\n3"),
    "tecplot": 'VARIABLES = "X mm", "Y mm", "Z"\nZONE I=3, J=1\n' + FULL.partition("\n")[2],
    "codar": "%TableColumnTypes: X Y Z\n%% East North Up\n" + FULL[6:].replace(",", " "),
    "missing word": PLAIN.replace(",\n", ",n.d.\n"),
    "missing code": PLAIN.replace(",\n", ",-9999\n"),
}


def read(tmp_path, content, columns="xyz", **options):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = Table(path, **options)
    return np.column_stack([table.numbers(table.find(name)) for name in columns])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, tmp_path):
    assert_array_equal(read(tmp_path, FORMS[form], missing=[-9999, "N.D."]), EXPECTED)


def test_without_a_header_no_row_is_lost(tmp_path):
    assert_array_equal(read(tmp_path, PLAIN.partition("\n")[2], "123"), EXPECTED)


@pytest.mark.parametrize(("decimal", "first"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_comma_needs_the_flag(decimal, first, tmp_path):
    content = "x;y;z\n1,234;2;3\n4;5;6\n"
    with pytest.raises(InputError, match="--decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=decimal)[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "1,2,<0.1\n", "line 5: '<0.1' in column z"),
        (PLAIN + "1,2,inf\n", "line 5.*infinite"),
        (PLAIN + "1,2,3,5\n", "line 5 has 4 fields"),
        ("x y z\n1 2 3\n4 6\n7 8 9\n", "line 3 has 2 fields"),
        ("x;y;z\n1,5;2,5;3\n4.5;5;6\n", "line 3: '4.5'"),
        (PLAIN.replace("z", "w"), "Its columns are: x, y, w"),
        (PLAIN.replace("z", "y"), "several columns"),
        ("n,x,y,z\na,1,2,3\nb,4,5,6\nTotal,5,7,9\n", "line 4 looks like a total"),
        (PLAIN + "#DIV/0!,2,3\n", "line 5: '#DIV/0!'"),
        (PLAIN + '1,2,"3\n4,5,6\n', "line 5 has a quotation mark"),
        ("x;y;z\n181.072;333.611;12\n", "the dot in 181.072.*--decimal"),
        ("x y z\n1.5 2.25 1,234\n3.5 4.5 2,5\n", "the comma in 1,234"),
        ("x,y,z\n1,5,2,5,3,5\n", "Line 1 has 3 names for 6 columns"),
        ("x,y,z\n", "no rows of numbers"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08", "not a text file"),
    ],
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("name,people\nTract 12 01,500\nTract 12 02,70\n", ["Tract 12 01", "Tract 12 02"]),
        ("fips;people\n01001;500\nNA;70\n", ["01001", "NA"]),
        ("fips,2020\n01001,500\n01003,70\n", ["01001", "01003"]),
        ("Adams\t500\nLa Paz\t70\n", ["Adams", "La Paz"]),
    ],
)
def test_a_key_and_one_number_make_a_table(content, keys, tmp_path):
    assert_array_equal(read(tmp_path, content, "2"), [[500], [70]])
    assert Table(tmp_path / "table.txt").text(0).tolist() == keys


def test_lines_are_right_far_into_a_long_file(tmp_path):
    rows = ["x,y,z", *(f"{i},0.5,1" for i in range(100_000))]
    rows[40_000:40_000] = ["", "# a pause"]
    assert_array_equal(read(tmp_path, "\n".join(rows), "x")[:, 0], np.arange(100_000))
    for damage, message in (("1,2", "has 2 fields"), ("1,2,3?", "in column z")):
        rows[90_001] = damage
        with pytest.raises(InputError, match=f"line 90002.* {message}"):
            read(tmp_path, "\n".join(rows))


def test_two_columns_with_decimal_commas_are_not_three(tmp_path):
    assert_array_equal(read(tmp_path, "0,5 -3,25\n7,0 1,5\n", "12"), [[0.5, -3.25], [7, 1.5]])
