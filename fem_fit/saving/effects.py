"""The fixed effects of a fit, and what it holds of the covariates' sources."""

from dataclasses import replace

import numpy as np

from fem_fit.geometry.coverage import Coverage
from fem_fit.inference.posterior import Posterior
from fem_fit.model import Model
from fem_fit.observations import Dataset
from fem_fit.spaces.design import Design, Effects
from fem_fit.support.records import Tree, checked


def store_effects(posterior: Posterior) -> Tree:
    if not (effects := posterior.field.effects):
        return {}
    design, sources = effects.design, posterior.dataset.coverages
    return {
        "effects": {
            "labels": design.labels,
            "covariates": [
                [name, levels, design.seen[name].tolist() if levels else None]
                for name, levels in design.levels.items()
            ],
            "centres": design.centres + np.zeros(len(design.labels)),
            "estimates": effects.estimates,
            "sources": [[name, source.to_tree()] for name, source in sources.items()],
        }
    }


def with_design(tree: Tree, dataset: Dataset) -> Dataset:
    if not (stored := tree.get("effects")):
        return dataset
    sources = {name: Coverage.restored(source) for name, source in stored["sources"]}
    if dataset.regions:  # which have no table of covariates, and whose sources may be unsaved
        levels = {name: own and tuple(own) for name, own, _ in stored["covariates"]}
        seen = {name: np.array(codes, int) for name, own, codes in stored["covariates"] if own}
        design: Design | None = Design(levels, dataset.domain, sources, seen)
    else:
        design = dataset.designed(sources, centred=False).design
    if not design or stored["labels"] != design.labels:
        raise ValueError("the effects are not those of the covariates")
    centres = checked(stored["centres"], np.float64, len(design.labels))
    return replace(dataset, design=replace(design, centres=centres))


def restore_effects(tree: Tree, model: Model) -> Effects | None:
    if not (design := model.dataset.design):
        return None
    shape = len(design.labels), model.layout.measured
    return Effects(design, checked(tree["effects"]["estimates"], np.float64, *shape))
