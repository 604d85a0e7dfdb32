"""Real data sets, with nothing tuned."""

import accuracy
import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import rms

import fem_fit as ff


@pytest.mark.usefixtures("data_folder")
def test_swiss_rainfall():
    assert accuracy.rainfall(0) <= 61


def test_texas_wind_beats_its_mean_on_stations_left_out(data_folder):
    table = pd.read_csv(data_folder / "texas-wind/texas-wind.csv").sample(frac=1, random_state=0)
    points, wind = table[["longitude", "latitude"]], table.filter(like="wind_speed")
    fit = ff.fit(ff.Values(points[40:], wind[40:]))
    assert rms(fit(points[:40]) - wind[:40]) < 0.6 * rms(wind[:40] - wind[40:].mean())


def test_mirror_slopes_give_the_published_curvature(data_folder):
    with h5py.File(data_folder / "mirror-slopes/data.h5") as file:
        group = file["DataSofastCalculation/facet/facet_000/SlopeSolverData"]
        surface, slopes = group["v_surf_points_facet"][:].T, group["slopes_facet_xy"][:].T
    data = ff.Gradients(surface[:, :2], slopes)
    heights = ff.fit(data, groups=0.4)(surface[:, :2])
    assert np.corrcoef(heights, surface[:, 2])[0, 1] > 0.97
