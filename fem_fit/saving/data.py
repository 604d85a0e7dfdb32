"""What a fit found out about each row of its observations, saved beside those rows."""

from dataclasses import replace

import numpy as np

from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.observations import Dataset, PointBlock, PointObservation
from fem_fit.saving.gathering import placed
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Parts
from fem_fit.support.records import Tree, checked


def store_data(posterior: Posterior, findings: Findings) -> list[Tree]:
    """One tree for each observation. Collective; whole on rank 0."""
    dataset, trees = posterior.dataset, []
    found = vars(findings) | {"multipliers": posterior.multipliers}
    for number, (observation, block) in enumerate(
        zip(dataset.observations, dataset.blocks, strict=True)
    ):
        trees.append(tree := observation.rows_to_tree(block, dataset.holders))
        if isinstance(observation, PointObservation) and isinstance(block, PointBlock):
            reweighted = bool(
                posterior.model.likelihood.stages or dataset.copies or block.scale != 1
            )
            tree |= _store_weights(dataset, observation, block, reweighted)
        for key, arrays in found.items():
            rows = arrays and arrays[number]
            tree[key] = rows if rows is None else Parts.of(dataset.holders, rows)
    return trees


def as_weighted(dataset: Dataset, trees: list[Tree]) -> Dataset:
    """With the weights and folds that the fit gave to the points."""
    blocks, folds = [], 0
    for block, tree in zip(dataset.blocks, trees, strict=True):
        if isinstance(block, PointBlock):
            count = len(tree["points"])
            if tree["trust"] is not None:
                block = block.reweighted(checked(tree["trust"], np.float64, count)[block.rows])
            block = replace(block, scale=float(tree.get("scale", 1)))
            if tree.get("working") is not None:
                working = checked(tree["working"], np.float64, count)[block.rows]
                block = replace(block, data=working[:, None, None] - dataset.offset)
            if tree["folds"] is not None:
                block = replace(block, folds=checked(tree["folds"], np.int64, count)[block.rows])
                folds = max(folds, 1 + int(tree["folds"].max(initial=-1)))
            blocks.append(block)
    return dataset.with_points(blocks, folds=folds)


def restore_findings(
    dataset: Dataset, trees: list[Tree], robust: bool
) -> tuple[Findings, list[Floats | None]]:
    """And the multipliers."""
    residuals, outliers, multipliers = [], [], list[Floats | None]()
    for observation, tree in zip(dataset.observations, trees, strict=True):
        shape, held = (len(observation), *observation.data_shape), tree["multipliers"]
        residuals.append(checked(tree["residuals"], np.float64, *shape))
        outliers += [checked(tree["outliers"], np.bool_, shape[0])] if robust else []
        multipliers.append(None if held is None else checked(held, np.float64, *shape))
    return Findings(residuals, outliers if robust else None), multipliers


def _store_weights(
    dataset: Dataset, observation: PointObservation, used: PointBlock, reweighted: bool
) -> Tree:
    comm, count = dataset.comm, dataset.first_row(observation)[1]
    trust = folds = None
    if reweighted:
        given = observation.linked(dataset.as_given(observation, used))
        ratios = used.weights[:, 0, 0] / given.weights[:, 0, 0]
        trust = placed(comm, used.rows, ratios, count, 1)
    if used.folds is not None:
        folds = placed(comm, used.rows, used.folds, count, -1)
    tree = {"trust": trust, "folds": folds, "scale": used.scale}
    if used.sizes is not None:
        tree["working"] = placed(comm, used.rows, used.data[:, 0, 0] + dataset.offset, count, 0)
    return tree
