"""An output takes the place of an older one whole, or not at all."""

import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
from helpers import files_limited_to, fixed, mpirun, noisy_wave

import fem_fit as ff
from fem_fit import io
from fem_fit.io.csv import write_shares, write_table

POINTS, VALUES = noisy_wave(60)
OUTPUTS = [*io.FIELD_FORMATS, ".fit"]


@pytest.fixture(scope="module")
def fit():
    return ff.fit(ff.Values(POINTS, VALUES), crs=32632, **fixed())


def write(fit, name, shape):
    if name.endswith(".fit"):
        return fit.save(name)
    contours = name.endswith(io.CONTOUR_FORMATS)
    fit.write(name, shape=shape, levels=np.linspace(-0.5, 0.5, shape) if contours else None)


def contents():
    return {path: path.is_dir() or path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("suffix", OUTPUTS)
def test_a_full_disk_is_named_and_costs_nothing(fit, suffix, folder, capfd):
    write(fit, name := f"a{suffix}", 30)
    needed = max(path.stat().st_size for path in Path().rglob("*") if path.is_file())
    write(fit, name, 5)
    before = contents()
    for room in (needed // 2,) if suffix == ".png" else (300, needed // 2, needed - 50):
        with files_limited_to(room), pytest.raises(ff.InputError) as caught:
            write(fit, name, 30)
        assert str(caught.value).startswith(f"Cannot write {name}: ")
        assert str(caught.value).endswith("Free some space, or write elsewhere.")
        assert contents() == before
    assert not capfd.readouterr().err


def test_a_geopackage_is_not_left_without_its_index(fit, folder):
    """GDAL takes back what it could not finish, which leaves room on the disk again."""
    write(fit, "a.gpkg", 30)
    whole, refused = Path("a.gpkg").stat().st_size, 0
    for room in range(whole - 2**15, whole + 2**14, 2**12):
        try:
            with files_limited_to(room):
                write(fit, "a.gpkg", 30)
        except ff.InputError:
            refused += 1
        with closing(sqlite3.connect("a.gpkg")) as file:
            counts = [
                file.execute(f"select count(*) from {t}").fetchone() for t in ("a", "rtree_a_geom")
            ]
        assert counts[0] == counts[1]
    assert 8 <= refused < 12


@pytest.mark.parametrize("suffix", [".fit", ".csv", ".nc", ".shp", ".xdmf", ".pvtu", ".pvd"])
def test_permissions_are_kept(fit, suffix, folder):
    write(fit, f"a{suffix}", 5)
    Path("plain").touch()
    files = [path for path in Path().rglob("*") if path.is_file() and path.name != "plain"]
    for path in files:
        assert path.stat().st_mode == Path("plain").stat().st_mode
        path.chmod(0o640)
        os.utime(path, (0, 0))
    write(fit, f"a{suffix}", 6)
    assert {path.stat().st_mode & 0o777 for path in files} == {0o640}
    assert all(path.stat().st_mtime > 0 for path in files)


def test_a_link_stays_one_and_a_pipe_is_not_replaced(fit, folder):
    Path("link.csv").symlink_to("real.csv")
    write(fit, "link.csv", 3)
    assert Path("link.csv").is_symlink() and len(pd.read_csv("real.csv")) == 9
    os.mkfifo("pipe.csv")
    with pytest.raises(ff.InputError, match="a pipe"):
        write(fit, "pipe.csv", 3)


def test_an_interruption_among_the_renamings_leaves_no_mixture(folder, monkeypatch):
    move, names = shutil.move, ["a.dbf", "a.shp", "a.shx"]

    def interrupted(*paths):
        move(*paths)
        monkeypatch.setattr(shutil, "move", move)
        raise KeyboardInterrupt

    for name in (*names, "a.qix"):
        Path(name).write_text("old")
    monkeypatch.setattr(shutil, "move", interrupted)
    with pytest.raises(KeyboardInterrupt), io.replacing(Path("a.shp")) as temporary:
        for name in names:
            temporary.with_name(name).write_text("new")
    assert contents() == {Path(name): b"new" for name in names}


@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_text_that_a_spreadsheet_would_run_stays_text(kind, folder):
    formulas = ["=1+1", "+1+1", "-A1", "@SUM(A1)", "\t=1", "-2+3", "-1e3*2"]
    harmless = ["clay", "a=b", "-1.5", "+2e-3", "-1,5", "-", "-inf", "-33°52'"]
    cells = pd.Series([*formulas, *harmless, None], dtype=kind)
    table = pd.DataFrame({"=name": cells, "number": -1.0})
    write_table(Path("a.csv"), table)
    write_shares(MPI.COMM_SELF, Path("b.csv"), table)
    found = pd.read_csv("a.csv", dtype=str, keep_default_na=False)
    assert list(found["'=name"]) == [*(f"'{cell}" for cell in formulas), *harmless, ""]
    assert set(found["number"]) == {"-1.0"} and table["=name"][0] == "=1+1"
    assert Path("b.csv").read_text() == Path("a.csv").read_text()


def test_one_rank_whose_disk_is_full_spoils_no_piece(folder):
    done = mpirun(2, __file__, env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)})
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    comm, shared = MPI.COMM_WORLD, ff.fit(ff.Values(POINTS, VALUES), **fixed())
    for output in ("a.pvtu", "a.pvd"):
        write(shared, output, 5)
        old = contents()
        comm.barrier()
        refusal = pytest.raises(ff.InputError, match=f"^Cannot write {output}: .*some space")
        with files_limited_to(2000 if comm.rank else 2**30), refusal:
            write(shared, output, 30)
        comm.barrier()
        assert contents() == old
        comm.barrier()
