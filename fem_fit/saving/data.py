"""The observations of a fit, with what the fit found out about each row."""

from dataclasses import replace

import numpy as np

from fem_fit.arrays import Floats, Mask
from fem_fit.inference.estimate import Estimate
from fem_fit.observations import Dataset, Gradients, Observation, Potentials, Totals, Values
from fem_fit.observations.regions import Regions
from fem_fit.observations.tally import Tally
from fem_fit.parallel import gathered
from fem_fit.saving.archive import Tree, checked
from fem_fit.saving.gathering import placed
from fem_fit.saving.geometry import restore_shapes, store_shapes
from fem_fit.saving.unsaved import restore_given, store_given

_KINDS = {"values": Values, "gradients": Gradients, "potentials": Potentials}
_WORDS = {0: "values", 1: "gradients", -1: "potentials"}  # by derivative


def store_data(
    estimate: Estimate, residuals: list[Floats], outliers: list[Mask] | None
) -> list[Tree]:
    """One tree for each of the user's observations. Collective; whole on rank 0."""
    dataset, robust = estimate.dataset, outliers is not None
    trees = [_store_points(dataset, number, robust) for number in range(len(dataset.samples))]
    trees += map(_store_totals, dataset.tallies)
    found = {"residuals": residuals, "outliers": outliers, "multipliers": estimate.multipliers}
    for number, tree in enumerate(trees):
        tree |= {key: _whole(dataset, arrays and arrays[number]) for key, arrays in found.items()}
    return dataset.arranged(trees)


def restore_observations(trees: list[Tree]) -> tuple[list[Observation | Totals], list[Tally]]:
    """As `Dataset` takes them."""
    given: list[Observation | Totals] = []
    tallies = []
    for tree in trees:
        if tree["kind"] == "totals":
            tallies.append(tally := _restore_tally(tree))
            given.append(Totals(tally.regions.shapes, tally.totals))
        else:
            given.append(_restore_points(tree))
    return given, tallies


def as_weighed(dataset: Dataset, trees: list[Tree]) -> Dataset:
    """With the weights and folds that the fit gave to the points of each of `trees`."""
    samples = list(dataset.samples)
    for number, tree in enumerate(trees):
        sample, count = samples[number], len(tree["points"])
        if tree["trust"] is not None:
            trust = checked(tree["trust"], np.float64, count)[sample.rows]
            sample = replace(sample, weights=sample.weights * trust[:, None, None])
        if tree["folds"] is not None:
            sample = replace(sample, folds=checked(tree["folds"], np.int64, count)[sample.rows])
        samples[number] = sample
    result = dataset.replaced(samples)
    folds = [int(t["folds"].max(initial=-1)) for t in trees if t["folds"] is not None]
    result.folds = 1 + max(folds, default=-1)
    return result


def restore_findings(tree: Tree) -> tuple[Floats, Mask | None, Floats | None]:
    """The residuals, outliers and multipliers of one observation."""
    shape = (tree["count"],) if tree["kind"] == "totals" else tree["data"].shape
    outliers, multipliers = tree["outliers"], tree["multipliers"]
    return (
        checked(tree["residuals"], np.float64, *shape),
        None if outliers is None else checked(outliers, np.bool_, shape[0]),
        None if multipliers is None else checked(multipliers, np.float64, *shape),
    )


def _store_points(dataset: Dataset, number: int, robust: bool) -> Tree:
    comm, observation, used = dataset.comm, dataset.observations[number], dataset.samples[number]
    given, (first, count) = observation.sample, dataset.first_row(number)
    shape, sigma = (len(given), *observation.data_shape), None
    if comm.allreduce(observation.has_sigma):
        sigma = np.broadcast_to(given.weights**-0.5, given.data.shape).reshape(shape)
    trust = folds = None
    if robust:
        ratios = used.weights[:, 0, 0] / given.weights[used.rows - first, 0, 0]
        trust = placed(comm, used.rows, ratios, count, 1)
    if used.folds is not None:
        folds = placed(comm, used.rows, used.folds, count, -1)
    return {
        "kind": _WORDS[given.derivative],
        "exact": given.exact,
        "coordinate_names": observation.coordinate_names,
        "data_names": observation.data_names,
        "points": _whole(dataset, given.points),
        "data": _whole(dataset, given.data.reshape(shape)),
        "directions": _whole(dataset, given.directions),
        "sigma": _whole(dataset, sigma),
        "trust": trust,
        "folds": folds,
    }


def _restore_points(tree: Tree) -> Observation:
    along = {} if tree["directions"] is None else {"directions": tree["directions"]}
    observation = _KINDS[tree["kind"]](
        tree["points"], tree["data"], sigma=tree["sigma"], exact=tree["exact"], **along
    )
    observation.coordinate_names, observation.data_names = (
        tree[key] and tuple(tree[key]) for key in ("coordinate_names", "data_names")
    )
    return observation


def _store_totals(tally: Tally) -> Tree:
    shapes = tally.regions.shapes
    tagged = shapes.dtype != object
    return {
        "kind": "totals",
        "name": tally.name,
        "weight": store_given(tally.weight),
        "count": tally.given,
        "rows": tally.rows,
        "labels": tally.regions.labels.tolist(),
        "regions": None if tagged else store_shapes(shapes),
        "tags": shapes if tagged else None,
        "totals": tally.totals,
        "variances": tally.variances,
        "sizes": tally.sizes,
        "centres": tally.centres,
    }


def _restore_tally(tree: Tree) -> Tally:
    rows = checked(tree["rows"], np.int64, None)
    shapes = restore_shapes(tree["regions"]) if tree["tags"] is None else tree["tags"]
    return Tally(
        regions=Regions(shapes, np.array(tree["labels"], str)),
        totals=checked(tree["totals"], np.float64, len(rows)),
        variances=checked(tree["variances"], np.float64, len(rows)),
        sizes=checked(tree["sizes"], np.float64, len(rows)),
        centres=checked(tree["centres"], np.float64, len(rows), None),
        rows=rows,
        given=tree["count"],
        mine=slice(None),
        weight=restore_given(tree["weight"]),
        name=tree["name"],
        lost=None,
    )


def _whole(dataset: Dataset, rows: np.ndarray | list | None) -> np.ndarray | None:
    """From rows as the user passed them."""
    if not isinstance(rows, np.ndarray):
        return None
    return gathered(dataset.comm, rows) if dataset.distributed else rows
