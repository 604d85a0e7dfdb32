"""`fem-fit demo`: real terrain from scattered samples, scored on the points left out."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data

from fem_fit.cli.console import Outcome
from fem_fit.errors import InputError
from fem_fit.fitting import fit
from fem_fit.observations import Values
from fem_fit.report.wording import as_rows
from fem_fit.support.arrays import grid_nodes
from fem_fit.support.parallel import on_root

SAMPLES = 3000
METRES_PER_DEGREE = 111_195


def run(arguments: Namespace) -> Outcome:
    """Fit, score and write. Collective."""
    on_root(MPI.COMM_WORLD, lambda: _make_folder(arguments.folder))
    terrain = _terrain().sample(frac=1, random_state=0)
    points, heights = terrain[["east_m", "north_m"]], terrain["elevation_m"]
    result = fit(Values(points[:SAMPLES], heights[:SAMPLES]))
    errors = result(points[SAMPLES:]) - heights[SAMPLES:].to_numpy()
    rms = float(np.sqrt(np.mean(errors**2)))

    files = [str(arguments.folder / name) for name in ("terrain.png", "terrain.vtu")]
    for path in files:
        result.write(path)
    held_out = f"{rms:.1f} m rms on {len(errors):,} other points (their sd: {heights.std():.0f} m)"
    return Outcome(
        result.info | {"held_out_rms": rms, "files": files},
        {"data": "random samples of the Jacksboro fault, Tennessee (USGS, from Matplotlib)"}
        | as_rows(result.info)
        | {"held out": held_out, "files": ", ".join(files)},
    )


def _terrain() -> pd.DataFrame:
    """A corner of the elevation model, in metres from its first node."""
    model = dict(get_sample_data("jacksboro_fault_dem.npz"))
    heights = model["elevation"][::-1][:110, :160].T
    step = METRES_PER_DEGREE * abs(float(model["dy"]))
    steps = step * np.cos(np.radians(model["ymin"])), step
    east, north = grid_nodes(
        [h * np.arange(n) for h, n in zip(steps, heights.shape, strict=True)]
    ).T
    return pd.DataFrame({"east_m": east, "north_m": north, "elevation_m": heights.ravel()})


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create {folder}: {error.strerror}. Give another --folder."
        ) from None
