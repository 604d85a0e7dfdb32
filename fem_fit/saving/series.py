"""What a series has besides its coefficients: its frames, and the offsets of its stations."""

from dataclasses import replace

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.inference.posterior import Posterior
from fem_fit.model import Model
from fem_fit.observations import Dataset
from fem_fit.records import Tree, checked
from fem_fit.spaces import Basis
from fem_fit.spaces.series import SeriesField
from fem_fit.spaces.stations import Stations


def store_series(posterior: Posterior) -> Tree:
    field, timeline = posterior.field, posterior.dataset.timeline
    if not (timeline and isinstance(field, SeriesField)):
        return {}
    stations = field.stations.points[: len(field.offsets)]
    return {"series": {"frames": timeline.frames, "stations": stations, "offsets": field.offsets}}


def with_frames(tree: Tree, dataset: Dataset) -> Dataset:
    """Those of the file, however this release would pool the times."""
    if not dataset.timeline:
        return dataset
    frames = checked(tree["series"]["frames"], np.float64, None)
    if len(frames) < 2 or not np.all(np.diff(frames) > 0):
        raise ValueError("the frames do not ascend")
    return replace(dataset, timeline=replace(dataset.timeline, frames=frames))


def restore_series(tree: Tree, model: Model, basis: Basis, parts: Floats) -> SeriesField:
    assert model.dataset.timeline
    points = checked(tree["stations"], np.float64, None, basis.domain.dim)
    offsets = checked(tree["offsets"], np.float64, len(points), model.layout.columns)
    arguments = model.dataset.timeline, float(model.energy.duration)
    stations = Stations(points, basis.domain.slack)
    return SeriesField(basis, model.layout, parts, *arguments, stations, offsets)
