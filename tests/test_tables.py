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
    "commented header": "% made by hand\n# " + PLAIN.replace("\n3", "\n> segment\n3"),
    "capitals and padding": PLAIN.upper().replace(",", " , "),
    "text over two lines": 'x,y,z,note\n1.5,-2,1234.5,"a,\nb"\n3,4.25,,\n5,6,0.7,c\n',
    "unicode minus and fortran": PLAIN.replace("-2", "\u22122").replace("e-1", "D-1"),
    "missing code": PLAIN.replace(",\n", ",-9999\n"),
}


def read(tmp_path, content, columns="xyz", **options):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = Table(path, **options)
    return np.column_stack([table.numbers(table.find(name)) for name in columns])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, tmp_path):
    assert_array_equal(read(tmp_path, FORMS[form], missing=[-9999]), EXPECTED)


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
        ("x,y,z\n", "no rows of numbers"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08", "not a text file"),
    ],
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
