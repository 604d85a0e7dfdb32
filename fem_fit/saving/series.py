"""What a series has besides its coefficients: its frames, and the offsets of its stations."""

from dataclasses import replace

import numpy as np

from fem_fit.inference.posterior import Posterior
from fem_fit.model import Model
from fem_fit.observations import Dataset
from fem_fit.spaces import Basis
from fem_fit.spaces.series import SeriesField
from fem_fit.spaces.stations import Stations, Wander
from fem_fit.support.arrays import Floats
from fem_fit.support.records import Tree, checked


def store_series(posterior: Posterior) -> Tree:
    field, timeline = posterior.field, posterior.dataset.timeline
    if not (timeline and isinstance(field, SeriesField)):
        return {}
    stations = field.stations.points[: len(field.offsets)]
    tree: Tree = {"frames": timeline.frames, "stations": stations, "offsets": field.offsets}
    if wander := posterior.dataset.wander:
        tree["wander"] = {"centres": wander.centres, "radii": wander.radii}
    return {"series": tree}


def with_frames(tree: Tree, dataset: Dataset) -> Dataset:
    """Those of the file, however this release would pool the times and the positions."""
    if not dataset.timeline:
        return dataset
    frames = checked(tree["series"]["frames"], np.float64, None)
    if len(frames) < 2 or not np.all(np.diff(frames) > 0):
        raise ValueError("the frames do not ascend")
    timeline, wander = replace(dataset.timeline, frames=frames), None
    if saved := tree["series"].get("wander"):
        centres = checked(saved["centres"], np.float64, None, dataset.domain.dim)
        wander = Wander(centres, checked(saved["radii"], np.float64, len(centres)))
    return replace(dataset, timeline=timeline, wander=wander, repeated=None)


def restore_series(tree: Tree, model: Model, basis: Basis, parts: Floats) -> SeriesField:
    assert model.dataset.timeline
    points = checked(tree["stations"], np.float64, None, basis.domain.dim)
    offsets = checked(tree["offsets"], np.float64, len(points), model.layout.columns)
    arguments = model.dataset.timeline, float(model.energy.duration)
    stations = Stations(points, basis.domain.slack, model.dataset.wander)
    bounds = model.bounds if model.is_bounded else None
    return SeriesField(basis, model.layout, parts, *arguments, stations, offsets, bounds)
