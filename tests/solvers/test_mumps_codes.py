"""MUMPS's failures are named rightly, and the retries end."""

import pytest
from helpers import fixed, noisy_wave, probes
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.solvers import mumps
from fem_fit.solvers.ksp import LinearSolver


def test_a_cap_on_memory_is_not_called_singular():
    with pytest.raises(ff.SolverError, match="memory") as caught:
        ff.fit(ff.Values(*noisy_wave()), **fixed(cells=60), petsc_options={"mat_mumps_icntl_23": 1})
    assert "mat_mumps_icntl_23" in str(caught.value)


def test_no_spare_workspace_grows_until_it_is_enough():
    data, settings = ff.Values(*noisy_wave(600, noise=0), exact=True), fixed(cells=40)
    tight = ff.fit(data, **settings, petsc_options={"mat_mumps_icntl_14": 0})
    assert_allclose(tight(probes()), ff.fit(data, **settings)(probes()), atol=1e-6)


def test_a_workspace_that_never_suffices_ends_in_an_error(monkeypatch):
    tried = []
    monkeypatch.setattr(LinearSolver, "_status", lambda self: -9)
    monkeypatch.setattr(mumps, "more_workspace", lambda old: tried.append(old) or old)
    with pytest.raises(ff.SolverError, match=r"working memory \(MUMPS error -9\)"):
        ff.fit(ff.Values(*noisy_wave()), **fixed())
    assert len(tried) == mumps.RETRIES


def test_only_singular_matrices_are_called_so():
    assert [code for code in range(-100, 0) if "singular" in mumps.explain(code)] == [-40, -10, -6]
