"""Large files are written a piece at a time, and come out the same."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import fixed, mpirun, noisy_wave, probes
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.backends.draws import sampled, samplers
from fem_fit.export import sampler
from fem_fit.support import parallel

POINTS, VALUES = noisy_wave(300)
SETTINGS = fixed() | {"space": ff.Lagrange(2, 0.125), "solver": "multigrid"}


def write_in_pieces(folder, rank=0, ranks=1):
    """As a large job does, with a std from draws."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (parallel, sampler):
            patch.setattr(module, "PIECE", 100)
        patch.setattr(samplers, "MOST_WHOLE", 0)
        patch.setattr(sampled, "DRAWS", 4)
        data = (np.array_split(each, ranks)[rank] for each in (POINTS, VALUES))
        fit = ff.fit(ff.Values(*data), distributed=True, **SETTINGS)
        with pytest.warns(ff.FitWarning, match="random draws"):
            fit.write(folder / "map.nc", shape=(20, 17), std=True)
        fit.save(folder / "map.fit")
        return fit, fit.to_xarray(shape=(20, 17), std=True)


def test_pieces_from_three_ranks_make_the_same_files(tmp_path):
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = mpirun(3, "-m", "mpi4py", __file__, tmp_path, env=paths)
    assert done.returncode == 0, done.stderr
    written, loaded = xr.load_dataset(tmp_path / "map.nc"), ff.load(tmp_path / "map.fit")
    fit, expected = write_in_pieces(tmp_path)
    name, error = expected.data_vars
    nodes = np.stack(np.meshgrid(*(expected[axis] for axis in expected[name].dims[::-1])), axis=-1)
    assert_allclose(written[name], fit(nodes), atol=1e-7)
    assert_allclose(written[name].actual_range, [written[name].min(), written[name].max()])
    assert_allclose(written[error], expected[error], rtol=0.02)
    assert_allclose(loaded(probes()), fit(probes()), atol=1e-7)
    assert_allclose(loaded.residuals, VALUES - fit(POINTS), atol=1e-7)


if __name__ == "__main__":
    from mpi4py import MPI

    write_in_pieces(Path(sys.argv[1]), MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size)
