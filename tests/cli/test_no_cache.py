"""A read-only installation with no home still fits, and so does one whose caches are full."""

import os
import runpy

import numba.core.caching
import pytest
from cffi import VerificationError
from helpers import files_limited_to, mpirun

from fem_fit.spaces import jit
from fem_fit.support.native import native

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


def scaling(folder, factor):
    """A kernel as a new process would find it, from a source that may have changed."""
    source, text = folder / "kernel.py", f"def scaled(x):\n    return {factor} * x\n"
    if not source.exists() or source.read_text() != text:
        source.write_text(text)
    return native()(runpy.run_path(str(source), run_name="math")["scaled"])


@pytest.mark.parametrize("room", [0, 4000])  # the second is enough for an index, but not for code
def test_a_full_cache_neither_stops_a_kernel_nor_brings_back_an_older_one(room, tmp_path):
    assert scaling(tmp_path, 2)(21) == 42
    changed = scaling(tmp_path, 100)
    with files_limited_to(room):
        assert changed(21) == 2100
    for hits in (0, 1):
        assert (again := scaling(tmp_path, 100))(21) == 2100
        assert again.stats.cache_hits.total() == hits


def test_processes_that_fill_a_cache_at_once_do_not_mix_up_their_kernels(tmp_path, monkeypatch):
    first, second = scaling(tmp_path, 2), scaling(tmp_path, 2)
    first(1)
    (index,) = tmp_path.rglob("*.nbi")
    monkeypatch.setattr(second._cache._cache_file, "_load_index", dict)  # as it was a moment ago
    listed = index.read_bytes()
    second(0.5)
    index.write_bytes(listed)  # the first process's index lands last
    assert repr(scaling(tmp_path, 2)(21)) == "42"


def test_a_form_that_the_shared_cache_has_no_room_for_is_compiled_elsewhere(monkeypatch):
    def form(_, jit_options):
        if jit_options["cache_dir"] == jit.shared_cache():
            raise VerificationError("CompileError: command 'gcc' failed with exit code 1")
        return "compiled"

    monkeypatch.setattr(jit.fem, "form", form)
    assert jit.compile_form(None) == "compiled"


def test_an_interrupted_compiler_leaves_no_lock(tmp_path, monkeypatch):
    def form(*_, **__):
        (tmp_path / "unfinished.c").touch()
        raise KeyboardInterrupt

    finished = {tmp_path / "finished.c", tmp_path / "finished.c.cached"}
    for file in finished:
        file.touch()
    monkeypatch.setattr(jit, "shared_cache", lambda: tmp_path)
    monkeypatch.setattr(jit.fem, "form", form)
    with pytest.raises(KeyboardInterrupt):
        jit.compile_form(None)
    assert set(tmp_path.iterdir()) == finished
