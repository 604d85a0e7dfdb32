"""What a back end cannot do is refused before any work, and reweighting reuses its work."""

import numpy as np
import pytest
from census import THREE
from helpers import fixed, noisy_wave, wave_gradient

import fem_fit as ff
from fem_fit.solvers import LinearSolver

POINTS, VALUES = noisy_wave()
DATA = ff.Values(POINTS, VALUES)
FREE, KERNELS = {"solver": "matrix-free"}, {"space": ff.Meshless()}


@pytest.mark.parametrize(
    ("message", "more", "arguments"),
    [
        ("matrix-free solver does not support robust", [], FREE | {"robust": True}),
        ("matrix-free solver does not support bounds", [], FREE | {"bounds": (0, 1)}),
        ("matrix-free solver does not support groups", [], FREE | {"groups": "blocks"}),
        ("matrix-free .* exact data", [ff.Values([[0, 0]], [0], exact=True)], FREE),
        ("matrix-free .*=Meshless", [], FREE | KERNELS),
        (
            "Multigrid does not support Argyris",
            [ff.Totals(THREE, [1, 2, 3])],
            {"solver": "multigrid", "space": ff.Argyris()},
        ),
        ("Multigrid .*=Meshless", [], KERNELS | {"solver": "multigrid"}),
        ("finite-element solver .*=Meshless", [], KERNELS | {"solver": "jor"}),
        (
            "Meshless does not support petsc_options",
            [],
            KERNELS | {"petsc_options": {"ksp_rtol": 1}},
        ),
        ("Meshless does not support robust", [], KERNELS | {"robust": True}),
        ("Meshless .* gradients", [ff.Gradients(POINTS, wave_gradient(POINTS))], KERNELS),
    ],
)
def test_refusals(message, more, arguments):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(DATA, *more, **fixed() | arguments)


def test_a_robust_fit_makes_one_mesh_and_one_symbolic_factorisation(monkeypatch):
    calls = []
    for owner, name in (
        (LinearSolver, "__init__"),
        (LinearSolver, "update"),
        (ff.Splines, "build"),
    ):

        def counted(*arguments, name=name, method=getattr(owner, name)):  # noqa: B008
            calls.append(name)
            return method(*arguments)

        monkeypatch.setattr(owner, name, counted)
    fit = ff.fit(ff.Values(POINTS, VALUES + 5 * (np.arange(200) == 7)), robust=True, **fixed())
    assert fit.outliers[7]
    assert calls.count("build") == calls.count("__init__") == 1
    assert calls.count("update") > 5
