"""--covariate, --transform, `fem-fit counts`, --ancillary and --classes."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from census import THREE
from helpers import mpirun
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main

QUICK = "--cells 3 --order 2 --smoothing 1"
RNG = np.random.default_rng(0)
CENTRES = (np.arange(300) + 0.5) / 300
X, Y = np.meshgrid(CENTRES, CENTRES[::-1])
DEM, COVER = RNG.random(X.shape) * 1000, 1.0 + (X > 0.3) + (Y > 0.8)
PIXELS = tuple(RNG.integers(300, size=(2, 80)))
TRUTH = 20 + 3 * X - 0.006 * DEM


def band(path, number=1):
    with rasterio.open(path) as file:
        return file.read(number)


@pytest.fixture(autouse=True)
def stations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = rasterio.Affine(1 / 300, 0, 0, 0, -1 / 300, 1)
    for name, values in (("dem.tif", DEM), ("cover.tif", COVER)):
        with rasterio.open(name, "w", "GTiff", 300, 300, 1, None, grid, "float64") as file:
            file.write(values, 1)
    table = pd.DataFrame({"x": X[PIXELS], "y": Y[PIXELS], "t": TRUTH[PIXELS]})
    table.to_csv("plain.csv", index=False)
    table = table.assign(elev=DEM[PIXELS], soil=["clay", "sand"] * 40, code=COVER[PIXELS])
    table["h"] = table["t"] + 2 * (table["soil"] == "sand") + 5 * (table["code"] == 2)
    table = table.assign(n=np.arange(80) % 7 + 4, k=np.arange(80) % 5)
    table.to_csv("in.csv", index=False)
    return table


def test_a_grid_has_the_pixels_of_the_raster(run):
    info = run(f"values plain.csv --covariate elev=dem.tif {QUICK} -o t.tif -o t.vtu --save t.fit")
    assert_allclose(info["effects"]["elev"][0], -0.006)
    rows, columns = (slice(each.min(), each.max() + 1) for each in PIXELS)
    assert_allclose(band("t.tif"), TRUTH[rows, columns])
    assert_allclose(band("t.tif", 2), (20 + 3 * X - 0.006 * DEM[PIXELS].mean())[rows, columns])
    assert b"t_smooth" in Path("t.vtu").read_bytes()
    Path("dem.tif").unlink()  # the saved fit has what it needs
    run("eval t.fit -o again.tif")
    assert_allclose(band("again.tif"), band("t.tif"))


def test_columns_factors_and_queries(run, stations):
    flags = "--covariates soil,elev=dem.tif --covariate code=cover.tif:factor"
    info = run(f"values in.csv --values h {flags} {QUICK} --save h.fit --residuals r.csv")
    found = {name: estimate for name, (estimate, _) in info["effects"].items()}
    assert found == pytest.approx(
        {"soil[sand]": 2, "elev": -0.006, "code[2]": 5, "code[3]": 0}, abs=1e-6
    )
    assert pd.read_csv("r.csv")["soil"].tolist() == stations["soil"].tolist()
    stations[["x", "y", "soil"]].to_csv("at.csv", index=False)
    stations.assign(elev=stations["elev"] + 1000).to_csv("higher.csv", index=False)
    run("eval h.fit at.csv --std -o a.csv")
    run("eval h.fit higher.csv -o b.csv")
    assert_allclose(pd.read_csv("a.csv")["h"], stations["h"])
    assert_allclose(pd.read_csv("b.csv")["h_fit"], stations["h"] - 6)


def test_a_column_in_other_units_than_its_raster(run, stations):
    stations.assign(elev=stations["elev"] / 0.3048).to_csv("feet.csv", index=False)
    info = run(f"values feet.csv --values t --covariates elev=dem.tif,cover.tif {QUICK}")
    assert any("elev disagrees with its source" in text for text in info["warnings"])
    assert any("add :factor" in text for text in info["warnings"])


def test_a_level_has_one_name_however_it_is_typed(run, stations):
    spellings = ["clay", "fine löss", "clay ", "fine\u00a0lo\u0308ss"]
    stations.assign(soil=spellings * 20).to_csv("typed.csv", index=False)
    info = run(f"values typed.csv --values h --covariates soil,elev,code:factor {QUICK}")
    assert info["effects"]["soil[fine löss]"][0] == pytest.approx(2)


def test_counts_and_transforms_are_those_of_python(run, stations):
    at, options = stations[["x", "y"]], {"energy": ff.Smoothness(2), "space": ff.Splines(3)}
    for command, data, transform, name in [
        (
            "counts --values k --exposure n",
            ff.Counts(at, stations.k, exposure=stations.n),
            None,
            "k_rate",
        ),
        (
            "counts --counts k --trials 4",
            ff.Counts(at, stations.k, trials=4),
            None,
            "k_probability",
        ),
        ("values --values k --transform sqrt", ff.Values(at, stations.k), "sqrt", "k"),
    ]:
        run(f"{command} in.csv {QUICK} --shape 5 -o k.nc --residuals r.vtu")
        fit = ff.fit(data, transform=transform, smoothing=1, **options)
        with xr.open_dataset("k.nc") as grid:
            assert_allclose(grid[name], fit.to_xarray(shape=5)[name])


def test_a_picture_of_the_smooth_part(run):
    info = run(f"values in.csv --values t --covariate elev {QUICK} --report t.html")
    assert any("smooth part alone" in warning for warning in info["warnings"])
    assert "Fit of t_smooth" in Path("t.html").read_text()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("values in.csv --values t --covariate elev -o t.tif", "--covariate elev=elev.tif"),
        ("values in.csv --values t --covariate slope", "no column 'slope'"),
        ("values in.csv --values t --covariate t=dem.tif", "cannot explain itself"),
        ("values in.csv --values t --covariate dem.tif -o dem.tif", "is an input file"),
        ("values in.csv --values t --covariate elev=lost.tif", "no such file"),
        ("values in.csv --values t --covariates elev,elev=dem.tif", "twice"),
        ("counts in.csv --values n --trials k", "more successes than trials in line 2"),
        ("eval h.fit plain.csv -o a.csv", "needs the covariate soil"),
        ("eval h.fit gap.csv -o a.csv", "line 3: the covariate soil is missing"),
        ("eval h.fit gap.csv --where x<0.6 -o a.csv", "level 'peat'"),
        ("eval h.fit -o a.nc", "known only at the data"),
    ],
)
def test_errors(command, words, capsys):
    if command.startswith("eval"):
        Path("gap.csv").write_text("x,y,soil\n0.5,0.5,peat\n0.7,0.5,\n")
        assert main(f"values in.csv --values h --covariate soil {QUICK} --save h.fit".split()) == 0
    assert main(command.split()) == 1
    assert words in capsys.readouterr().err


def test_totals_follow_the_raster(run):
    """The totals are those of a density equal to it."""
    pixels = geopandas.GeoSeries.from_xy(X.ravel(), Y.ravel())
    people = [COVER.ravel()[pixels.within(shape)].sum() / 300**2 for shape in THREE]
    geopandas.GeoDataFrame({"n": people}, geometry=list(THREE), crs=32632).to_file("a.gpkg")
    run("totals a.gpkg --values n --ancillary cover.tif --size 0.3 --shape 5 -o n.tif --save n.fit")
    assert_allclose(band("n.tif", 3).sum(), sum(people))
    assert_allclose(ff.load("n.fit")(np.dstack([X, Y])), COVER, rtol=1e-7)
    run("eval n.fit --onto a.gpkg -o b.csv")
    assert_allclose(pd.read_csv("b.csv")["n_fit"], people)


def test_two_ranks_read_covariates_and_counts(run, stations):
    stations.sort_values("soil").to_csv("in.csv", index=False)  # each rank sees one level
    commands = [
        f"counts in.csv --values k --exposure n --covariates soil,dem.tif {QUICK} --save k.fit",
        "eval k.fit in.csv --std -o at.csv",
    ]
    (effects, _), expected = [run(line)["effects"] for line in commands], pd.read_csv("at.csv")
    script = f"from fem_fit.cli import main\nfor c in {commands}: assert not main(c.split())"
    done = mpirun(2, "-c", script.replace("k.fit'", "k.fit --json'"))
    assert done.returncode == 0, done.stderr
    found = json.JSONDecoder().raw_decode(done.stdout)[0]["effects"]
    assert_allclose([found[name] for name in effects], list(effects.values()), rtol=1e-6)
    pd.testing.assert_frame_equal(pd.read_csv("at.csv"), expected, rtol=1e-6)


@pytest.fixture
def districts():
    """Sixteen squares, whose density is 20 + 3 x + 4 in the east."""
    grid = rasterio.Affine(1 / 300, 0, 0, 0, -1 / 300, 1)
    with rasterio.open("east.tif", "w", "GTiff", 300, 300, 1, None, grid, "float64") as file:
        file.write(1.0 * (X > 0.5), 1)
    x, y = np.indices((4, 4)).reshape(2, -1) / 4
    people = (20 + 3 * (x + 0.125) + 4 * (x >= 0.5)) / 16
    shapes = shapely.box(x, y, x + 0.25, y + 0.25)
    geopandas.GeoDataFrame({"people": people}, geometry=shapes).to_file("districts.gpkg")


@pytest.mark.usefixtures("districts")
@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_totals_take_a_covariate_and_a_transform(run, capsys):
    command = f"totals districts.gpkg --values people --covariate east=east.tif {QUICK}"
    info = run(command)
    assert_allclose(info["effects"]["east"][0], 4, rtol=0.01)
    assert "may fall below 0" in str(info["warnings"])
    info = run(f"{command} --transform log")
    assert_allclose(info["effects"]["east"][0], np.log(25.5 / 21.5), rtol=0.05)
    assert "may fall below 0" not in str(info["warnings"])
    for flags, advice in (("--covariate people", "NAME=FILE"), ("--bounds 0,none", "--transform")):
        assert main(f"{command} {flags}".split()) == 1
        assert advice in capsys.readouterr().err


def test_gradients_take_a_covariate_from_a_raster(run, stations, capsys):
    grid = rasterio.Affine(1 / 300, 0, 0, 0, -1 / 300, 1)
    with rasterio.open("wave.tif", "w", "GTiff", 300, 300, 1, None, grid, "float64") as file:
        file.write(np.sin(9 * X) * np.cos(7 * Y), 1)
    x, y = stations["x"], stations["y"]
    slopes = {
        "dx": 3 + 2 * 9 * np.cos(9 * x) * np.cos(7 * y),
        "dy": -2 * 7 * np.sin(9 * x) * np.sin(7 * y),
    }
    stations[["x", "y"]].assign(**slopes).to_csv("slopes.csv", index=False)
    info = run(f"gradients slopes.csv --values dx,dy --covariate wave=wave.tif {QUICK}")
    assert_allclose(info["effects"]["wave"][0], 2, rtol=0.01)
    assert main(["gradients", "slopes.csv", "--values", "dx,dy", "--covariate", "x"]) == 1
    assert "NAME=FILE" in capsys.readouterr().err
