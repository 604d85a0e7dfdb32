"""A loaded fit answers as the saved one did."""

import pickle
import warnings

import format_reader
import kinds_of_fit
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import fixed, mpirun, noisy_wave, probes
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds_of_fit import ACROSS_RANKS, BAY, DATA, FLOW, KINDS, answers, assert_same, made
from numpy.testing import assert_allclose, assert_equal

import fem_fit as ff
from fem_fit.export.scores import selection_curve
from fem_fit.saving import archive


@pytest.fixture
def reloaded(tmp_path):
    def reloaded(fit):
        fit.save(tmp_path / "a.fit")
        return ff.load(str(tmp_path / "a.fit"))

    return reloaded


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, reloaded):
    fit, std = made(kind), not kind.startswith("function")
    loaded = reloaded(reloaded(fit))
    assert_same(answers(loaded, std), answers(fit, std))
    assert loaded.summary() == fit.summary()
    for name in ("info", "residuals", "outliers", "multipliers", "smoothing", "crs", "_names"):
        assert_equal(getattr(loaded, name), getattr(fit, name), err_msg=name)
    for name in ("energy", "space", "domain"):
        assert repr(getattr(loaded, name)) == repr(getattr(fit, name))


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [("tagged_3d", "vtu"), ("totals_on_a_map", "vtu"), ("function_in_the_form", "png")],
)
@pytest.mark.usefixtures("coarse_grids")
def test_files_and_pictures_are_the_same(kind, suffix, reloaded, tmp_path):
    made(kind).write(old := tmp_path / f"old.{suffix}")
    reloaded(made(kind)).write(new := tmp_path / f"new.{suffix}")
    assert old.read_bytes() == new.read_bytes()


def test_the_report_traces_the_same_cross_validation(reloaded, tmp_path):
    fit = ff.fit(DATA, groups="blocks", **fixed(smoothing="auto"))
    old, new = (selection_curve(each._posterior) for each in (fit, reloaded(fit)))
    assert new.label == old.label == "cross-validation of groups"
    assert_allclose(new.scores, old.scores)
    reloaded(fit).report(tmp_path / "report.html")
    assert "held out" in (tmp_path / "report.html").read_text()


def test_tags_still_name_regions(reloaded):
    assert_allclose(reloaded(made("tagged_3d")).integrate([2, 1]), [3, 1])


@pytest.mark.parametrize(
    ("kind", "data", "more"),
    [
        *((kind, DATA, {}) for kind in ("splines", "trimmed", "meshless", "tension", "transport")),
        ("argyris", FLOW, {}),
        ("tagged_2d", DATA, {"boundary": ff.Boundary(0.5, where=7)}),
    ],
)
def test_settings_can_be_passed_back(kind, data, more, reloaded):
    loaded = reloaded(made(kind))
    chosen = {name: getattr(loaded, name) for name in ("domain", "energy", "space", "smoothing")}
    with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
        assert_allclose(ff.fit(data, **chosen, **more)(probes()), made(kind)(probes()), atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("function_in_the_form", r"PDE\(membrane\)"),
        ("function_on_the_edge", "boundary conditions"),
        ("function_as_weight", "weight of the totals"),
    ],
)
def test_what_needs_a_function_says_so(kind, cause, reloaded, tmp_path):
    loaded = reloaded(made(kind))
    for ask in (
        lambda: loaded.std(probes()),
        lambda: loaded.write(tmp_path / "a.nc", std=True),
        lambda: loaded.report(tmp_path / "a.html"),
    ):
        with pytest.raises(ff.InputError, match=f"{cause}.*Fit again"):
            ask()


def test_an_energy_without_its_functions_cannot_be_passed_back(reloaded):
    with pytest.raises(ff.InputError, match="Make the PDE again"):
        ff.fit(DATA, energy=reloaded(made("function_in_the_form")).energy)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    made("splines").save(path := tmp_path / "a.fit")
    before = path.read_bytes()
    monkeypatch.setattr(archive.npy, "write_array_header_1_0", full)
    for target, words in ((path, "No space"), (tmp_path / "no/a.fit", "folder"), ("a.nc", ".fit")):
        with pytest.raises(ff.InputError, match=words):
            made("trimmed").save(target)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@st.composite
def problems(draw):
    dim, degree = draw(st.sampled_from([2, 2, 3])), draw(st.integers(1, 3))
    origin, unit = draw(st.sampled_from([0, -3.7, 5e5])), draw(st.sampled_from([0.1, 1, 700]))
    points, values = noisy_wave(draw(st.integers(15, 40)), dim=dim, seed=draw(st.integers(0, 99)))
    values = values[:, None] ** np.arange(1, draw(st.integers(2, 4)))
    values[draw(st.lists(st.integers(0, 14), max_size=3))] = np.nan
    sigma = draw(st.sampled_from([None, 0.3, 1 + points[:, :1], 1 + np.nan_to_num(values) ** 2]))
    count = dim + values.shape[1]
    names = draw(
        st.lists(st.text(min_size=1, max_size=4), min_size=count, max_size=count, unique=True)
    )
    table = pd.DataFrame(np.c_[origin + unit * points, values], columns=names)
    cells = draw(st.tuples(*[st.integers(1, 9 if dim == 2 else 2)] * dim))
    spaces = [ff.Splines(cells, degree, draw(st.integers(0, degree - 1))), ff.Meshless()]
    domains = [None]
    if dim == 2:
        domains.append(shapely.transform(BAY, lambda x: origin + unit * x))
    domain = draw(st.sampled_from(domains))
    if domain is None:  # no Gmsh, which is slow to start
        spaces += [ff.Lagrange(degree, unit * 0.8), *[ff.Argyris(unit * 0.8)] * (dim == 2)]
    space = draw(st.sampled_from(spaces))
    order = 2 if isinstance(space, ff.Meshless) else 1
    data = ff.Values(table.iloc[:, :dim], table.iloc[:, dim:], sigma=sigma)
    settings = {"energy": ff.Smoothness(order), "smoothing": 0.01 * unit ** (2 * order - dim)}
    return data, settings | {"space": space, "domain": domain, "crs": False}


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(problems())
def test_any_fit_comes_back_and_reads_as_documented(tmp_path_factory, problem):
    path, (data, settings) = tmp_path_factory.getbasetemp() / "any.fit", problem
    with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
        fit = ff.fit(data, **settings)
    fit.save(path)
    loaded = ff.load(path)
    assert_same(answers(loaded), answers(fit))
    assert loaded.to_dataframe().equals(fit.to_dataframe())
    at = fit.domain.lower + fit.domain.sides * probes(fit.domain.dim, 6)
    at = at[np.isfinite(fit(at)[:, 0])]
    assert_allclose(format_reader.functions_at(format_reader.read(path), at), fit(at), atol=1e-4)


def on_three_ranks(folder, task):
    done = mpirun(3, "-m", "mpi4py", kinds_of_fit.__file__, folder, task)
    assert done.returncode == 0, done.stderr
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(3)]


def test_saved_on_one_rank_and_loaded_on_three(tmp_path):
    for kind in ACROSS_RANKS:
        made(kind).save(tmp_path / f"{kind}.fit")
    (tmp_path / "cut.fit").write_bytes((tmp_path / "trimmed.fit").read_bytes()[:-50])
    wrong = archive.read(tmp_path / "lagrange.fit")
    wrong["field"]["degree"] = 2
    archive.write(tmp_path / "wrong.fit", wrong, 2)
    expected = {kind: answers(made(kind)) for kind in ACROSS_RANKS}
    for results in on_three_ranks(tmp_path, "load"):
        assert ["damaged or cut short" in error for error in results["errors"]] == [True, True]
        for kind in ACROSS_RANKS:
            assert_same(results[kind], expected[kind], 1e-10)


def test_saved_on_three_ranks_and_loaded_on_one(tmp_path):
    results = on_three_ranks(tmp_path, "save")[0]
    for kind in ACROSS_RANKS:
        assert_same(answers(ff.load(tmp_path / f"{kind}.fit")), results[kind], 1e-10)
    loaded = ff.load(tmp_path / "distributed.fit")
    assert_equal(loaded.outliers, made("distributed").outliers)
    assert loaded.outliers[0].any()
