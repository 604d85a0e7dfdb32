"""Run by test_shares.py on several ranks: tables read in shares, against one rank's reading."""

import contextlib
import gzip
import io
import json
import shlex
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import fem_fit as ff
from fem_fit.cli import main
from fem_fit.cli.columns import read_columns
from fem_fit.cli.parser import build_parser
from fem_fit.cli.shares import own_columns
from fem_fit.cli.suspects import suspect_codes
from fem_fit.export import data
from fem_fit.io import csv
from fem_fit.io.tables import shares, source

COMM = MPI.COMM_WORLD
ROWS = [f"{i % 30}.5,{i // 30}.25,{i % 7 + 1},{'abc'[i // 300]}" for i in range(900)]


def text(changes=None, head=("x,y,v,site",), rows=ROWS, end="\n", tail=()):
    rows = [(changes or {}).get(i, row) for i, row in enumerate(rows)]
    return end.join([*head, *rows, *tail]).encode()


def parquet(geo=None, **options):
    import pyarrow as pa
    import pyarrow.parquet as pq

    frame = pd.read_csv(io.BytesIO(text())).rename_axis("id")
    frame["site"] = frame["site"].astype("category")
    frame["gaps"] = pd.array([*range(899), None], "Int64")
    frame["single"] = np.float32([*range(899), -999.9])
    if geo is not None:
        frame["shape"] = shapely.to_wkb(shapely.points(frame.pop("x"), frame.pop("y"), geo))
    table, stream = pa.Table.from_pandas(frame), io.BytesIO()
    if geo is not None:
        about = {"primary_column": "shape", "columns": {"shape": {"encoding": "WKB"}}}
        table = table.replace_schema_metadata({"geo": json.dumps(about)})
    pq.write_table(table, stream, **options)
    return stream.getvalue()


def cases():
    """The content, the flags, whether it is read in shares, and part of its error or warning."""
    semis, head = [f"{i % 30};{i // 30};1,{i:03}" for i in range(900)], ["x;y;v"]
    joined = dict.fromkeys(range(1, 900, 2), "x,y,v,site")
    titles = [f"# a long preamble, which fills the first share {i}" for i in range(400)]
    zeros = [f"{i},{i % 9},{int(i < 800)},0,{int(i % 100 > 0)}" for i in range(900)]
    yield text(), "--groups site --sigma 0.5", True, ""
    yield text({5: "", 400: "# note", 700: "> gap"}, end="\r\n", tail=["# end"]), "", True, ""
    yield text(joined), "", True, ""
    yield text(head=[*titles, "x,y,v,site"], tail=titles), "--groups site", True, ""
    yield text({9: "1,1,ND,a"}, tail=titles * 2), "--missing ND --where 'site != b'", True, ""
    yield text(head=[], rows=[r[:-2].replace(",", " ") for r in ROWS]), "", True, ""
    yield text(), "--where 'site == c' --where 'v > 2'", True, ""
    yield text({800: "1,1,oops,c"}), "--where 'site != c'", True, ""
    yield text({850: "1,1,-9999,c", 3: "1,1,99999,a"}), "", True, "-9999 in column v"
    yield text(head=["x,y,u,v,CHC"], rows=zeros), "--values u,v", True, "100 of 900 vectors"
    yield text({899: "1;1;2,5"}, head, semis), "", True, ""
    yield text({0: "1,1,1,é"}).replace(b",c", b",\xe9"), "--groups site", True, ""
    yield text({i: f'{i},1,1,"a,b"' for i in range(0, 900, 9)}), "--groups site", True, ""
    yield b"x,y,v\n1,2,3", "", True, ""
    yield text(head=head, rows=semis), "", True, "could mark decimals"
    yield text({500: "1,1,oops,b", 800: "1,1,worse,c"}), "", True, "line 502: 'oops'"
    yield text({800: "1,1,inf,c"}), "", True, "line 802: 'inf'"
    yield text({500: "1,1", 800: "1"}), "", None, "line 502 has 2 fields"
    yield text({800: "1,1,\0,c"}), "", None, "line 802 has a zero byte"
    yield text(tail=["Source: a survey", "Provisional,,,"]), "", True, "line 902 starts notes"
    yield text(tail=["Total,1,1,c", *titles]), "", None, "line 902 looks like a total"
    yield text({700: "1,1,0,c"}), "--values v --sigma v", True, "line 702: sigma"
    yield text({700: "0,0,1,c"}), "--directions x,y", True, "line 702: the direction"
    yield text({700: "1,1,999,c"}), "--speed v --bearing v --convention towards", True, "360"
    yield text(), "--where 'site == d'", True, "('a', 'b', 'c')"
    yield text({800: f'1,"{"a" * 200_000}"'}), "", None, "Check that it is whole"
    yield text(), "--where 'v > 9'", True, "No row"
    yield text({450: '1,1,1,"' + "2,2,2,b\n" * 200 + '"'}), "", False, ""
    yield text({450: '1,1,1,"b'}), "", False, "line 452 has a quotation mark"
    yield text().decode().encode("utf-16"), "--groups site --sigma 2.0", False, ""
    yield gzip.compress(text()), "", False, ""
    yield parquet(row_group_size=70), "--values gaps --groups site --where 'id > 650'", True, ""
    yield parquet(), "--values single --missing=-999.9 --groups gaps", True, ""
    yield parquet(), "--values site", True, "row 1: 'a'"
    yield parquet(np.zeros(900)), "--values v", True, ""
    yield parquet(1.0 + (np.arange(900) >= 600)), "--values v", True, "have heights"
    yield parquet(1.0 * (np.arange(900) > 800)), "--values v --coords 1,2,3", False, ""
    yield parquet()[:-9], "", False, "Check that it is whole"


def attempt(comm, read):
    try:
        columns = read()
    except ff.FitError as error:
        return None, [str(error)]
    return columns, suspect_codes(comm, columns)


def check_reading(content, flags, is_shared, message):
    path = Path("t.parquet" if content.startswith(b"PAR1") else "t.csv")
    COMM.barrier()
    if COMM.rank == 0:
        path.write_bytes(content)
    COMM.barrier()
    arguments = build_parser().parse_args(["values", str(path), *shlex.split(flags)])
    whole, expected = attempt(MPI.COMM_SELF, lambda: read_columns(arguments))
    own, said = attempt(COMM, lambda: own_columns(COMM, arguments))
    assert said == expected, (said, expected)
    assert message in " ".join(said) if message else not said, said
    assert is_shared is None or (shares.read_share(path, COMM) is not None) == is_shared, flags
    for name, value in vars(whole).items() if whole else ():
        if isinstance(value, np.ndarray | pd.DataFrame):
            assert_array_equal(np.concatenate(COMM.allgather(getattr(own, name))), value, name)
        else:
            assert getattr(own, name) == value, name


def check_pictures():
    rng = np.random.default_rng(0)
    points = rng.random((400, 2))
    values = points.sum(axis=1) + rng.normal(0, 0.01, 400) + 5 * (np.arange(400) % 50 == 7)
    values[3] = np.nan
    model = {"space": ff.Splines(4), "energy": ff.Smoothness(2), "smoothing": 1.0}
    own = slice(*[0, 0, 151, 400][COMM.rank : COMM.rank + 2])
    one = ff.fit(ff.Values(points, values), comm=MPI.COMM_SELF, **model)
    many = ff.fit(ff.Values(points[own], values[own]), distributed=True, **model)
    pd.testing.assert_frame_equal(many.to_dataframe(gather=False), one.to_dataframe().iloc[own])
    pd.testing.assert_frame_equal(many.to_dataframe(), one.to_dataframe())
    expected, found = (
        data.markers(fit._posterior.model, [fit.residuals], [fit.residuals > 2])
        for fit in (one, many)
    )
    assert len(found.points) == (0 if COMM.rank else 57)
    if COMM.rank == 0:
        assert found.histogram[0].sum() == 399 and len(found.suspects) == 8
        for name in ("points", "values", "residuals", "suspects"):
            assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7)


def check_a_failed_write():
    with contextlib.suppress(ff.FitError):
        csv.write_shares(COMM, Path("nowhere/r.csv"), pd.DataFrame({"a": range(200)}))
        raise AssertionError("every rank should have raised")


def run(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        status = main(shlex.split(line))
    return {"statuses": COMM.allgather(status), "out": out.getvalue()}


if __name__ == "__main__":
    shares.SMALLEST, source.SAMPLED, csv._PIECE, data.MOST_POINTS = 0, 50, 64, 60
    for case in cases():
        check_reading(*case)
    check_a_failed_write()
    results = [run(line) for line in sys.argv[1:]]
    if COMM.rank == 0:
        print(json.dumps(results))
    check_pictures()
