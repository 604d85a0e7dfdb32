"""A program written against release 69de8c2. It passes there, and must pass for good."""

import json
from pathlib import Path

import interface
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import fem_fit as ff

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())
SECOND = json.loads(Path(__file__).with_name("interface_f01ef1e.json").read_text())
BOTH = pytest.mark.parametrize("released", [RELEASED, SECOND], ids=["69de8c2", "f01ef1e"])
XY = np.random.default_rng(0).random((150, 2))
Z = np.sin(3 * XY[:, 0]) * XY[:, 1]
SQUARE = ff.Box([0, 0], [1, 1])


@BOTH
def test_every_name_keeps_its_arguments(released):
    today = interface.signatures()
    for name, arguments in released["signatures"].items():
        for argument, form in arguments.items():
            assert today[name][argument] in (form, form.removesuffix(" required")), (name, argument)
        added = {form for argument, form in today[name].items() if argument not in arguments}
        assert not [form for form in added if form.endswith("required")], name


@BOTH
def test_every_command_keeps_its_flags(released):
    today = interface.flags()
    for command, flags in released["flags"].items():
        assert set(flags) <= set(today[command]), command


def test_scalars_from_a_table_to_files(tmp_path):
    table = pd.DataFrame({"east": XY[:, 0], "north": XY[:, 1], "depth": Z})
    data = ff.Values(table[["east", "north"]], table["depth"], sigma=0.01)
    fit = ff.fit(data)
    assert set(RELEASED["info"]) <= set(fit.info)
    assert isinstance(fit.info["order"], int) and fit.info["criterion"] in ("reml", "gcv")
    assert fit.energy.order == fit.info["order"] and fit.energy.length == fit.info["length"]
    assert len(fit.space.cells) == 2 and fit.space.degree == 3 and fit.domain.lower.shape == (2,)
    assert fit.outliers is None and fit.cv_error is None and fit.crs is None
    assert fit.residuals.shape == (150,) and 3 < fit.edf <= 150 and "edf" in fit.summary()
    assert fit([0.5, 0.5]) == pytest.approx(np.sin(1.5) / 2, abs=0.01)
    assert fit.gradient([0.5, 0.5]) == pytest.approx([1.5 * np.cos(1.5), np.sin(1.5)], abs=0.05)
    assert 0 < fit.std([0.5, 0.5]) < 0.01
    assert fit.integrate(SQUARE) == pytest.approx((1 - np.cos(3)) / 6, abs=0.01)
    assert list(fit.to_dataframe()) == ["east", "north", "depth", "depth_residual"]
    assert set(fit.to_xarray(shape=5, std=True)) == {"depth", "depth_std"}
    assert fit.function.name == "depth"

    again = ff.fit(data, energy=fit.energy, space=fit.space, smoothing=fit.smoothing)
    fit.save(tmp_path / "depth.fit")
    fit.write(tmp_path / "depth.csv", spacing=0.25, region=SQUARE)
    assert len(pd.read_csv(tmp_path / "depth.csv")) == 25
    for each in (again, ff.load(tmp_path / "depth.fit")):
        assert_allclose(each(XY), fit(XY), atol=1e-7)


def test_vectors_totals_and_equations():
    given = {"domain": SQUARE, "space": ff.Splines(cells=5), "smoothing": 1e-4}
    spin = XY[:, ::-1] * [-1, 1]
    flow = ff.fit(ff.Values(XY, spin), energy=ff.DivCurl(rho=10, order=2), **given)
    assert_allclose([flow.divergence(XY), flow.curl(XY) - 2], 0, atol=1e-7)
    assert_allclose(sum(flow.helmholtz(XY)), spin, atol=1e-7)
    assert flow.potential(XY).shape == (150, 2) and flow.info["rho"] == flow.energy.rho == 10

    halves = [shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)]
    density = ff.fit(ff.Totals(halves, [1, 9]), bounds=(0, None), **given)
    assert_allclose(density.integrate(halves), [1, 9])
    assert density.multipliers.shape == (2,) and density(XY).min() >= 0

    wall = ff.Boundary(value=0, where=lambda points: np.isclose(points[:, 0], 0))
    conduction = ff.PDE.elliptic({((1, 0), (1, 0)): 1, ((0, 1), (0, 1)): 1}, source=2)
    assert ff.fit(energy=conduction, boundary=wall, **given)([1, 0.5]) == pytest.approx(1, abs=1e-5)


def test_errors_keep_their_kinds():
    with pytest.raises(ValueError) as caught:
        ff.fit(ff.Values(XY, Z[:5]))
    assert isinstance(caught.value, ff.InputError) and isinstance(caught.value, ff.FitError)
    with pytest.warns(ff.FitWarning):
        ff.fit(ff.Values(XY, np.r_[np.nan, Z[1:]]), space=ff.Meshless(), smoothing=0.1)


def test_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "z": Z}).to_csv("in.csv", index=False)
    info = run(
        "values in.csv --values z --order 2 --cells 6 --smoothing 1e-5 --robust --save z.fit"
    )
    assert set(RELEASED["info"]) <= set(info) and info["smoothing"] == 1e-5
    run("eval z.fit in.csv -o out.csv")
    assert len(pd.read_csv("out.csv")) == 150
