"""The examples in the manual and the docstrings run, and the table of combinations is true."""

import doctest
import re
import shlex
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from census import THREE
from helpers import noisy_wave, probes, unit_box
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import build_parser, main
from fem_fit.inference.selection import optimiser, search

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (
        re.search(r"fem-fit ((values|gradients|counts|totals|eval) .*)", line) for line in lines
    )
    return [shlex.split(match[1], comments=True) for match in found if match]


@pytest.fixture
def short_search(tmp_path, monkeypatch, coarse_grids):
    """An example runs as it is written, but its search takes one step and keeps its first mesh.

    How well the search chooses is the business of the tests of inference.
    """
    monkeypatch.chdir(tmp_path)
    Path("demos").symlink_to(ROOT / "demos")
    monkeypatch.setattr(optimiser, "MOST_STEPS", 1)
    monkeypatch.setattr(search, "MOST_MESHES", 0)


@pytest.fixture
def users_files(short_search):
    (xy, z), (xyz, w) = noisy_wave(90), noisy_wave(60, dim=3)
    places, heads = {"lon": xy[:, 0] + 10, "lat": xy[:, 1] + 50}, np.arange(90) * 37 % 360
    plane = {"x": xy[:, 0], "y": xy[:, 1]}
    for name, columns in {
        "soundings.csv": places | {"depth": z, "track": np.arange(90) % 9},
        "slopes.csv": plane | {"sx": z, "sy": xy[:, 0]},
        "tracks.csv": dict(zip("xyzuvw", [*xyz.T, *xyz.T + w], strict=True)),
        "winds.csv": places | {"knots": 5 + z, "direction": 90 + 20 * xy[:, 0]},
        "radials.csv": places | {"velo": z * np.sin(np.radians(heads)), "head": heads},
        "frame.vec": plane | {"u": z, "v": -z, "CHC": np.arange(90) % 9},
        "B00001.txt": plane | {"u": z, "v": -z},
        "stations.csv": places
        | {"tmax": z, "zinc": np.exp(z), "soil": ["clay", "sand"] * 45, "height": heads}
        | {"birds": heads // 50, "hours": 2, "present": heads % 2},
        "ozone.csv": {name: np.tile(column[:30], 3) for name, column in places.items()}
        | {"date": pd.date_range("2024-06-01", periods=3).repeat(30), "ozone": 50 + z},
        "big.csv": plane | {"z": z},
        "counts.csv": {"state": [1, 1, 2], "county": [1, 3, 1], "births": [5, 6, 1]},
    }.items():
        pd.DataFrame(columns).to_csv(name, index=False)
    grid = rasterio.Affine(0.1, 0, 9.9, 0, -0.1, 51.1)
    for name, cells in (("dem.tif", np.outer(z[:12], z[12:24])), ("cover.tif", np.tri(12))):
        with rasterio.open(name, "w", "GTiff", 12, 12, 1, "EPSG:4326", grid, "float64") as file:
            file.write(cells, 1)
    pd.DataFrame(places).to_excel("sites.xlsx", index=False)
    pd.DataFrame(places | {"depth": z}).add(0.001).to_excel("more.xlsx", index=False)
    np.savetxt(
        "dem.asc",
        np.where(np.eye(8), -9, np.add.outer(z[:8], z[8:16])),
        header="ncols 8\nnrows 8\nxllcorner 0\nyllcorner 0\ncellsize 30\nnodata_value -9",
        comments="",
    )
    axes = [
        pd.to_datetime(["1970-01-01", "1970-02-01"]),
        np.arange(0, 80, 8.0),
        np.arange(0, 40, 5.0),
    ]
    index = pd.MultiIndex.from_product(axes, names=["time", "latitude", "longitude"])
    pd.DataFrame({"uwnd": np.sin(np.arange(160) / 9)}, index).to_xarray().to_netcdf("wind.nc")
    shapes = shapely.transform(THREE, lambda p: np.add(p, [10, 50]))
    columns = {"people": [4, 8, 2], "fips": ["01001", "01003", "02001"]}
    for name in ("counties.gpkg", "districts.gpkg", "bay.geojson"):
        geopandas.GeoDataFrame(columns, geometry=shapes, crs=4326).to_file(name)
    scarp = shapely.LineString([(10.5, 50.2), (10.6, 50.8)])
    geopandas.GeoSeries([scarp], crs=4326).to_file("scarps.gpkg")


@pytest.mark.filterwarnings("ignore:.*outside the domain")  # the regressor's own remark
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.usefixtures("short_search")
def test_python_examples_run(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert any(isinstance(getattr(value, "fit_", value), ff.Fit) for value in names.values())


@pytest.mark.parametrize("page", [*filter(commands, PAGES)], ids=lambda p: p.name)
@pytest.mark.usefixtures("users_files")
def test_commands_run(page):
    for command in commands(page):
        assert main(command) == 0, command


@pytest.mark.parametrize("name", [*ff.__all__, "SplineRegressor"])
def test_a_public_name_is_in_the_reference_and_its_examples_are_true(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert f":: {name}" in (ROOT / "docs/reference.rst").read_text()
    public, runner = getattr(ff, name), doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    names = {"ff": ff, "np": np}
    for example in doctest.DocTestFinder().find(public):
        example.globs = names  # a class comes first, and its methods use what its example made
        runner.run(example, clear_globs=False)
    assert not runner.failures
    assert runner.tries or issubclass(public, Exception)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r'(?:\]\(|src=")([^):"#]*)(?:#([^)]*))?[)"]', page.read_text()
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_flag_and_public_name_is_documented():
    text, (choices,) = (
        "".join(map(Path.read_text, PAGES)),
        build_parser()._subparsers._group_actions,
    )
    flags = {
        action.option_strings[0]
        for p in choices.choices.values()
        for action in p._actions
        if action.option_strings
    }
    assert not [
        flag for flag in flags - {"-h"} if not re.search(rf"(?<![\w-]){flag}(?![\w-])", text)
    ]
    fit = ff.fit(
        ff.Values(*noisy_wave()), space=ff.Splines(3), energy=ff.Smoothness(2), smoothing=1
    )
    names = [*ff.__all__, *(f".{name}" for name in dir(fit) if not name.startswith("_"))]
    text = (ROOT / "docs/api.md").read_text()
    assert not [name for name in names if not re.search(rf"{re.escape(name)}\b", text)]


def combinations():
    table = (
        (ROOT / "docs/api.md").read_text().partition("## Energies and spaces")[2].split("\n\n")[2]
    )
    head, _, *rows = (
        [c.strip(" `") for c in line.split("|")[1:-1]]
        for line in table.splitlines()
        if line.startswith("|")
    )
    return [
        (row[0], space, kinds)
        for row in rows
        for space, kinds in zip(head[1:], row[1:], strict=True)
    ]


@pytest.mark.parametrize(("energy", "space", "kinds"), combinations())
def test_what_combines(energy, space, kinds):
    """Each kind of data must give back a field that varies, and has no divergence or curl."""
    energy, space = (eval(f"ff.{text}") for text in (energy, space))
    points, slope = probes(count=120), np.array([[1.0, 2], [2, -1]] if energy.depth else [2, -1])
    values, (x, y) = ff.Values(points, points @ slope), points.T
    corners = np.stack(np.meshgrid(*[np.arange(6) / 6] * 2), -1).reshape(-1, 2)
    squares = shapely.box(*corners.T, *(corners + 1 / 6).T)
    few = ff.Values(points[:5], points[:5] @ slope, sigma=1)
    stream = isinstance(energy, ff.DivergenceFree)
    potential = x * y + y**2 - x**2 if stream else (x**2 - y**2) / 2 + 2 * x * y
    for kind, data in {
        "V": [values],
        "G": [
            few,
            ff.Gradients(points, np.full((120, *slope.shape), slope)),
        ],
        "P": [few, ff.Potentials(points, potential)],
        "T": [ff.Totals(squares, (corners + 1 / 12) @ [2, -1] / 36, sigma=0.001)],
    }.items():
        settings = {"domain": unit_box(), "energy": energy, "space": space, "smoothing": 1e-6}
        if kind in kinds:
            at = 0.25 + probes() / 2  # a membrane levels off at the boundary
            assert_allclose(ff.fit(*data, **settings)(at), at @ slope, atol=0.1)
        else:
            with pytest.raises(ff.InputError):
                ff.fit(*data, **settings)
