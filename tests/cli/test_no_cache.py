"""A read-only installation with no home still fits."""

import os

import numba.core.caching
import pytest
from helpers import mpirun

from fem_fit.native import native

FORM = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from fem_fit.spaces.jit import compile_form
square = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
form = compile_form(ufl.SpatialCoordinate(square)[0] * ufl.dx)
assert abs(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form)) - 0.5) < 1e-12
"""


def test_loops_compile_with_nowhere_to_keep_them(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(double)
    assert native()(double)(21) == 42


def test_forms_compile_on_two_ranks_with_nowhere_to_keep_them(tmp_path):
    (tmp_path / "file").touch()  # nothing can be made below it, even by root
    (tmp_path / "tmp").mkdir()
    places = {f"XDG_{kind}_HOME": str(tmp_path / "file") for kind in ("CACHE", "CONFIG")}
    places["TMPDIR"] = str(tmp_path / "tmp")
    done = mpirun(2, "-c", FORM, env=os.environ | places)
    assert done.returncode == 0, done.stderr
    assert not list((tmp_path / "tmp").glob("fem_fit-*"))
