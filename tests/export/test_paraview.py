"""ParaView itself opens our files. Optional: set FEM_FIT_PARAVIEW=1, with pvpython on PATH."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import mpirun
from numpy.testing import assert_allclose
from paraview_cases import CASES, CONTOURS, ELL, FLOW, LEVELS, SERIES, SUFFIXES, series_truth, truth

SUPPORT = Path(__file__).parents[1] / "support"

pytestmark = [
    pytest.mark.skipif(not os.environ.get("FEM_FIT_PARAVIEW"), reason="FEM_FIT_PARAVIEW is unset"),
    pytest.mark.skipif(not shutil.which("pvpython"), reason="pvpython is not on PATH"),
]


@pytest.fixture(scope="module", params=[1, 3], ids="{} ranks".format)
def folder(request, tmp_path_factory):
    written = tmp_path_factory.mktemp("written")
    # Through mpi4py, an error on one rank ends them all.
    done = mpirun(request.param, "-m", "mpi4py", SUPPORT / "paraview_cases.py", cwd=written)
    assert done.returncode == 0, done.stderr
    # As a user copies the results from a cluster.
    folder = written.rename(written.with_name(f"moved {written.name}"))
    files = [f"{case}.{suffix}" for case in (*CASES, "uncertain") for suffix in SUFFIXES]
    files += [p.name for p in folder.glob("series_*") if p.suffix not in (".h5", ".frames")]
    files += [f"{case}.vtp" for case in CONTOURS]
    # ParaView has a Python and an MPI of its own, which must not find ours.
    ours = Path(sys.executable).parent
    path = os.pathsep.join(p for p in os.environ["PATH"].split(os.pathsep) if Path(p) != ours)
    done = subprocess.run(
        [shutil.which("pvpython"), SUPPORT / "paraview_dump.py"]
        + [folder / name for name in (*files, "points2.vtu", "points3.vtu")],
        env={"PATH": os.pathsep.join([os.defpath, path]), "HOME": str(folder)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert "ERR|" not in done.stderr
    return folder


def seen(path):
    with np.load(f"{path}.npz") as file:
        arrays = {str(name): file[f"array_{i}"] for i, name in enumerate(file["names"])}
        return file["points"], file["sizes"], arrays


@pytest.mark.parametrize("suffix", [*SUFFIXES, "xdmf2"])  # the last by the older XDMF reader
@pytest.mark.parametrize("case", CASES)
def test_fields(case, suffix, folder):
    dim, components, measure = CASES[case]
    points, sizes, arrays = seen(folder / f"{case}.{suffix}")
    names = {*components, *(f"{name}_std" for name in components)}
    expected = truth(points, len(components))
    if suffix == "nc":  # the whole box, with NaN outside the domain
        measure = 1
        if case == "mesh2":
            expected[(points[:, :2] > ELL.bounds[2] / 2 + 1e-6).all(axis=1)] = np.nan
    assert sizes.min() > 0  # no cell is inside out
    assert sizes.sum() == pytest.approx(measure, rel=1e-5)
    assert set(arrays) >= names
    assert_allclose(np.column_stack([arrays[name] for name in components]), expected, atol=1e-5)
    inside = np.isfinite(expected[:, 0])
    assert (arrays[f"{components[0]}_std"][inside] > 0).all()
    if len(components) > 1:
        assert_allclose(arrays["divergence"][inside], 1 - 5 + 9 * (dim == 3), atol=1e-5)
        if suffix != "nc":
            assert_allclose(arrays["flow"], np.pad(expected, ((0, 0), (0, 3 - dim))), atol=1e-5)


@pytest.mark.parametrize("case", SERIES)
def test_stepping_through_a_series(case, folder):
    steps = [("vtu", 0, 0)]
    for suffix in ("pvd", "xdmf", "xdmf2", *["nc"] * (folder / f"series_{case}.nc").exists()):
        first = 0 if suffix == "nc" else 19812  # days since the first frame, or since 1970
        steps += [(f"{suffix}.{step}", step, first + day) for step, day in enumerate((0, 1, 3))]
    for name, step, time in steps:
        points, sizes, arrays = seen(path := folder / f"series_{case}.{name}")
        with np.load(f"{path}.npz") as file:
            assert file["time"] == time
        measure = {"globe": 5.1e14, "surface": 1.25}.get(case, 1)
        assert sizes.min() > 0 and sizes.sum() == pytest.approx(measure, rel=0.01)
        components = FLOW if case == "flow3" else ["depth"]
        found = np.column_stack([arrays[each] for each in components])
        errors = found - series_truth(case, points.astype(float), step)
        if case == "fault":  # its points are there twice, once for each side
            at_fault = np.abs(points[:, 0] - 0.5) < 1e-6
            assert np.ptp(errors[at_fault]) > 3.9
            errors = errors[~at_fault]
        assert np.abs(errors).max() < (0.3 if case == "globe" else 0.02)
        assert (arrays[f"{components[0]}_std"] > 0).all()


@pytest.mark.parametrize("case", CONTOURS)
def test_contours(case, folder):
    points, sizes, arrays = seen(folder / f"{case}.vtp")
    expected = truth(points, len(CASES[case][1]))
    level = arrays["depth" if case == "scalar3" else "flow_magnitude"]
    assert sizes.min() >= 0 and sizes.sum() > 1 and set(level) == set(LEVELS)
    assert_allclose(np.linalg.norm(expected, axis=1), level, atol=1e-4)


@pytest.mark.parametrize("suffix", [*SUFFIXES, "xdmf2"])
def test_draws_exceedance_and_mask(suffix, folder):
    points, _, arrays = seen(folder / f"uncertain.{suffix}")
    near, far, expected = points[:, 0] < 0.55, points[:, 0] > 0.75, truth(points, 1)[:, 0]
    assert np.count_nonzero(near) >= 66
    for name in ("depth", "depth_draw_1", "depth_draw_2"):
        assert_allclose(arrays[name][near], expected[near], atol=0.05)
    assert not np.array_equal(arrays["depth_draw_1"][near], arrays["depth_draw_2"][near])
    assert_allclose(arrays["depth_std"][near], 0.01, rtol=0.3)
    clear = near & (np.abs(expected + 2) > 0.05)
    assert_allclose(arrays["depth_above_minus_2"][clear], expected[clear] > -2, atol=1e-6)
    assert all(np.isnan(each[far]).all() for name, each in arrays.items() if "depth" in name)


@pytest.mark.parametrize("dim", [2, 3])
def test_residual_points(dim, folder):
    points, sizes, arrays = seen(folder / f"points{dim}.vtu")
    data, table = (pd.read_csv(folder / f"{name}{dim}.csv") for name in ("data", "points"))
    assert sizes.tolist() == [1] * len(data)
    assert_allclose(points[:, :dim], data.iloc[:, :dim], atol=1e-6)
    assert_allclose(arrays["h"], data.h)
    assert_allclose(arrays["line"], data.index + 2)
    assert_allclose(arrays["h_residual"], table.h_residual, atol=1e-6)
    assert 0.05 < arrays["h_residual"].std() < 0.15
