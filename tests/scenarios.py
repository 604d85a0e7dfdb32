"""Fits that must give the same numbers on any number of ranks. `test_mpi.py` runs this file."""

import pickle
import sys
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from helpers import fixed, noisy_wave, probes, wave, wave_gradient

import fem_fit as ff

COMM = MPI.COMM_WORLD
POINTS, VALUES = noisy_wave()
SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def figures(fit, at=None):
    at = probes(fit.domain.dim, 40) if at is None else at
    return [fit(at), fit.gradient(at), fit.std(at) / np.nanmax(fit.std(at)), np.log(fit.smoothing)]


@scenario
def automatic():
    fit = ff.fit(ff.Values(POINTS, VALUES))
    return [*figures(fit), fit.residuals, fit.to_xarray(shape=5)["value"].to_numpy()]


@scenario
def gcv_on_a_distributed_system():
    from fem_fit.selection import resolution

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(resolution.LADDERS, 2, resolution.Ladder(600, 4, 0, 0, 1000))
        return figures(ff.fit(ff.Values(POINTS, VALUES), **fixed(length=0.4, smoothing="gcv")))


@scenario
def mixed_and_exact():
    slopes = ff.Gradients(POINTS[:50], wave_gradient(POINTS[:50]), sigma=3)
    pins = ff.Values(POINTS[:6], wave(POINTS[:6]), exact=True)
    return figures(ff.fit(ff.Values(POINTS, VALUES), slopes, pins, **fixed(cells=14)))


@scenario
def slopes_alone():
    return figures(ff.fit(ff.Gradients(POINTS, wave_gradient(POINTS)), **fixed(order=3)))


@scenario
def coupled_in_3d():
    points, values = noisy_wave(300, dim=3)
    data = ff.Values(points, values, directions=probes(3, 300) - 0.5)
    return figures(ff.fit(data, **fixed(3) | {"space": ff.BognerFoxSchmit((3, 1, 2))}))


@scenario
def more_ranks_than_cells():
    fit = ff.fit(ff.Values(POINTS, VALUES), **fixed(cells=1))
    with tempfile.TemporaryDirectory() as folder:
        fit.write(Path(COMM.bcast(folder), "out.pvtu"), shape=2)
    return figures(fit)


@scenario
def a_rank_with_no_points():
    """Rank 0 passes and asks for nothing, and the last rank's cells hold no data."""
    mine = np.array_split(np.arange(200), max(COMM.size - 1, 1))[COMM.rank - 1]
    mine = mine[:0] if COMM.rank == 0 and COMM.size > 1 else mine
    data = ff.Values(POINTS[mine] * [0.3, 1], (VALUES - wave(POINTS) + POINTS[:, 1] ** 2)[mine])
    fit = ff.fit(data, distributed=True, groups=mine % 5, **fixed(cells=18, smoothing="auto"))
    local = (fit(POINTS[mine]), fit.residuals)
    table = fit.to_dataframe().to_numpy()
    return [*(np.concatenate(COMM.allgather(rows)) for rows in local), fit.cv_error, table]


@scenario
def robust():
    values = VALUES + 5 * (np.arange(200) % 31 == 0)
    fit = ff.fit(ff.Values(POINTS, values), robust=True, **fixed())
    return [*figures(fit), fit.outliers]


@scenario
def iterative():
    options = {"pc_type": "bjacobi", "ksp_rtol": 1e-13}
    return [ff.fit(ff.Values(POINTS, VALUES), petsc_options=options, **fixed())(probes())]


@scenario
def dolfinx_function():
    function = ff.fit(ff.Values(POINTS, VALUES), **fixed()).function
    return [COMM.allreduce(function.x.array[: function.x.index_map.size_local].sum())]


@scenario
def an_error_on_one_rank_is_raised_on_all():
    last, raised = COMM.rank == COMM.size - 1, []
    fit = ff.fit(ff.Values(POINTS, VALUES), **fixed())
    for attempt in (
        lambda: ff.fit(ff.Values(POINTS, VALUES[last:]), distributed=True),
        lambda: fit(np.ones((1, 2 + last))),
        lambda: fit.write("absent/out.nc"),
        lambda: ff.fit(ff.Values(POINTS, VALUES + COMM.rank), smoothing=COMM.size - 2 or 1),
    ):
        with pytest.raises(ff.InputError):
            attempt()
        raised.append(COMM.allreduce(1) / COMM.size)
    return raised


if __name__ == "__main__":
    warnings.simplefilter("error", ff.FitWarning)
    results = {name: function() for name, function in SCENARIOS.items()}
    Path(sys.argv[1], f"{COMM.rank}.pickle").write_bytes(pickle.dumps(results))
