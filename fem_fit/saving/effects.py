"""The fixed effects of a fit, and what it holds of the covariates' sources."""

from dataclasses import replace

import numpy as np

from fem_fit.geometry.coverage import Coverage
from fem_fit.inference.posterior import Posterior
from fem_fit.observations import Dataset
from fem_fit.records import Tree, checked
from fem_fit.spaces.design import Effects


def store_effects(posterior: Posterior) -> Tree:
    if not (effects := posterior.field.effects):
        return {}
    design, sources = effects.design, posterior.dataset.coverages
    return {
        "effects": {
            "labels": design.labels,
            "centres": design.centres + np.zeros(len(design.labels)),
            "estimates": effects.estimates,
            "sources": [[name, source.to_tree()] for name, source in sources.items()],
        }
    }


def restore_effects(
    tree: Tree, dataset: Dataset, components: int
) -> tuple[Dataset, Effects | None]:
    """The data give the design again, but for the rounding in its centres."""
    if not (design := dataset.design):
        return dataset, None
    stored, count = tree["effects"], len(design.labels)
    if stored["labels"] != design.labels:
        raise ValueError("the effects are not those of the covariates")
    design = replace(design, centres=checked(stored["centres"], np.float64, count))
    sources = {name: Coverage.restored(source) for name, source in stored["sources"]}
    effects = Effects(design, checked(stored["estimates"], np.float64, count, components))
    return replace(dataset, design=design, coverages=sources), effects
