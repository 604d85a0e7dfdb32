"""Files of format version 1 keep their meaning, and bad files are refused."""

import json
import zipfile
from pathlib import Path

import format_reader
import numpy as np
import pyproj
import pytest
from helpers import probes
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds_of_fit import answers, assert_same
from numpy.testing import assert_allclose, assert_array_equal

import fem_fit as ff
from fem_fit.backends.kernels.system import KernelSystem
from fem_fit.geometry import Outline, mesher, outline
from fem_fit.solvers import PenalisedSystem

SAVED = Path(__file__).parents[1] / "saved"
NAMES = [
    *("splines", "bogner_fox_schmit_3d", "trimmed", "trimmed_with_walls", "lagrange", "argyris"),
    *("tagged_2d", "tagged_3d", "meshless", "meshless_flow", "distributed", "transport"),
    *("div_curl_on_a_map", "totals_on_a_map", "function_on_the_edge"),
]
WHOLE = (SAVED / "splines.fit").read_bytes()


def forbid(patch, *targets):
    for owner, name in targets:
        patch.setattr(owner, name, lambda *_, name=name: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize("name", NAMES)
def test_version_1_gives_what_its_fit_gave(name, monkeypatch):
    forbid(
        monkeypatch,
        (mesher, "mesh_polygons"),
        (outline, "repaired"),
        (Outline, "meets"),
        (Outline, "for_totals"),
    )
    with monkeypatch.context() as patch:
        forbid(patch, (PenalisedSystem, "solve"), (KernelSystem, "solve"))
        fit = ff.load(SAVED / f"{name}.fit")
    with np.load(SAVED / "expected.npz") as file:
        expected = {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}
    found = answers(fit, std=not name.startswith("function"))
    assert np.isfinite(expected["values"]).any()
    assert_same({key: found[key] for key in expected}, expected, 1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_version_1_means_what_the_docs_say(name):
    tree, fit = format_reader.read(SAVED / f"{name}.fit"), ff.load(SAVED / f"{name}.fit")
    lower, upper = fit.domain.user_box
    at = lower + (upper - lower) * probes(len(lower), 40)
    plane = at = at[np.isfinite(fit(at).reshape(len(at), -1)[:, 0])]
    if chart := tree["coordinates"]["map"]:
        kind, unit = ("laea", "km") if chart["kind"] == "equal-area" else ("stere", "m")
        lon, lat = chart["centre"]
        project = pyproj.Proj(proj=kind, lon_0=lon, lat_0=lat, ellps="WGS84", units=unit)
        plane = np.transpose(project(*at.T))
    kernels = tree["field"]["kind"] == "kernels"  # which the reader differentiates numerically
    ours = fit.potential(at) if fit.energy.depth and not kernels else fit(at)
    theirs = format_reader.functions_at(tree, plane).reshape(ours.shape)
    assert len(at) > 10
    assert_allclose(ours, theirs, rtol=0, atol=(1e-4 if kernels else 1e-9) * np.abs(ours).max())


def test_the_trimmed_file_has_splines_that_the_land_splits():
    assert len(format_reader.read(SAVED / "trimmed.fit")["field"]["trimmed"]["split_cells"])


def rewritten(path, change, name="splines"):
    """A copy with right checksums, whose tree and members `change` has edited."""
    with zipfile.ZipFile(SAVED / f"{name}.fit") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    tree = json.loads(members.pop("fit.json"))
    change(tree, members)
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in ({"fit.json": json.dumps(tree)} | members).items():
            with archive.open(member, "w") as file:
                if isinstance(content, np.ndarray):
                    np.save(file, content)
                else:
                    file.write(content.encode() if isinstance(content, str) else content)
    return path


def refusal(path, words):
    with pytest.raises(ff.InputError, match=words) as caught:
        ff.load(path)
    assert "\n" not in str(caught.value) and str(path) in str(caught.value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda tree, _: tree.update(version=4), "version 4, from a newer.*Upgrade"),
        (lambda tree, _: tree.update(version="1"), "damaged"),
        (lambda tree, _: tree.update(format="other"), "not a saved fit"),
        (lambda tree, _: tree.pop("energy"), "damaged.*lacks 'energy'"),
        (lambda tree, _: tree["field"].update(degree=3), "damaged.*shape"),
        (lambda tree, _: tree["coordinates"].update(crs="EPSG:0"), "PROJ"),
        (lambda _, files: files.pop("field/coefficients.npy"), "damaged"),
        (lambda _, files: files.update({"field/coefficients.npy": np.array([{}])}), "damaged"),
        (lambda _, files: files.update({"field/mesh/cells.npy": np.array([[0, 1, 999]])}), "point"),
    ],
)
def test_contents_that_do_not_add_up_are_refused(change, words, tmp_path):
    refusal(rewritten(tmp_path / "a.fit", change, "lagrange"), words)


def test_keys_that_a_reader_does_not_know_are_passed_over(tmp_path):
    path = rewritten(tmp_path / "a.fit", lambda tree, _: tree.update(remark="hello"))
    assert_array_equal(ff.load(path)(probes()), ff.load(SAVED / "splines.fit")(probes()))


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "table.csv").write_text("x,y,z\n1,2,3\n")
    np.savez(tmp_path / "arrays.npz", a=[1])
    refusal(tmp_path / "table.csv", "not a saved fit")
    refusal(tmp_path / "arrays.npz", "not a saved fit")
    refusal(tmp_path / "absent.fit", "Cannot read")
    refusal(tmp_path, "Cannot read")


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.integers(0, len(WHOLE) - 1))
def test_a_file_cut_anywhere_is_refused(tmp_path_factory, length):
    path = tmp_path_factory.getbasetemp() / "cut.fit"
    path.write_bytes(WHOLE[:length])
    refusal(path, "cut short")


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.integers(0, len(WHOLE) - 1), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path_factory, place, bits):
    path, content = tmp_path_factory.getbasetemp() / "changed.fit", bytearray(WHOLE)
    content[place] ^= bits
    path.write_bytes(content)
    try:
        fit = ff.load(path)
    except ff.InputError:
        refusal(path, "damaged|not a saved fit")
    else:  # such as a time stamp
        whole = ff.load(SAVED / "splines.fit")
        assert fit.info == whole.info and fit.to_dataframe().equals(whole.to_dataframe())
        assert_array_equal(fit(probes()), whole(probes()))
