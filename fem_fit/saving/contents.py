"""A whole fit, to and from the sections of its file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from shapely.errors import ShapelyError

from fem_fit.arguments.checks import check_observations, limits
from fem_fit.backends import Method
from fem_fit.backends.kernels.field import KernelField
from fem_fit.backends.laws.backend import LawField
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.likelihoods import Bisquare
from fem_fit.model import Feature, Model, refuse
from fem_fit.observations import Condition, Dataset, Observation
from fem_fit.priors import PDE, Energy, Law, Prior
from fem_fit.priors.energy import Sum
from fem_fit.report import summary
from fem_fit.saving import archive, data, geometry
from fem_fit.saving.consistency import check_tree
from fem_fit.saving.effects import restore_effects, store_effects, with_design
from fem_fit.saving.kernels import restore_kernels, store_kernels
from fem_fit.saving.laws import restore_law_field, store_law_field
from fem_fit.saving.series import restore_series, store_series, with_frames
from fem_fit.saving.simplices import restore_simplices, store_simplices
from fem_fit.saving.splines import restore_splines, store_splines
from fem_fit.spaces import ElementField, Field, Meshless, Space, Splines
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.series import SeriesField
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.parallel import Comm, on_root, together, unlimited
from fem_fit.support.records import Saved, Tree

_OF_DAMAGE = (
    *(LookupError, TypeError, ValueError, AttributeError),
    *(ArithmeticError, RecursionError, ShapelyError),
)
_BASES = {
    "b-splines": restore_splines,
    "bernstein": restore_simplices,
    "argyris": restore_simplices,
}


@dataclass(frozen=True)
class Contents:
    """What a `Fit` is made from."""

    posterior: Posterior
    findings: Findings
    info: dict[str, Any]


def save(path: Path, contents: Contents) -> None:
    """Collective."""
    comm = contents.posterior.dataset.comm
    on_root(comm, lambda: archive.check_target(path))
    tree = _store(contents)
    model = contents.posterior.model
    version = max(
        each.format_version for each in (model.space, model.energy, *model.dataset.observations)
    )
    version = 2 if model.layout.curved or model.dataset.domain.breaks else version
    version = 2 if contents.posterior.std_factor != 1 else version
    version = 3 if model.dataset.wander or _combines_more(model) else version
    newer = (contents.posterior.law, *(each.format_version > 2 for each in model.conditions))
    version = 3 if any(newer) else version
    archive.write(path, tree, version, comm)


def _combines_more(model: Model) -> bool:
    """Whether it has features that format 2 could not hold together."""
    has, timed = model.features, Feature.EXACT | Feature.BOUNDS | Feature.BOUNDARY | Feature.GROUPS
    return bool(
        (
            model.dataset.design
            and (model.layout.coupled or has & (Feature.GRADIENTS | Feature.TOTALS))
        )
        or (model.dataset.link and has & (Feature.TOTALS | Feature.BOUNDARY))
        or (model.dataset.timeline and (has & timed or isinstance(model.energy, Sum | PDE)))
    )


@contextmanager
def loading(path: Path, comm: Comm) -> Iterator[Contents]:
    """What does not add up, here or in the block, is blamed on the file. Collective."""
    with together(comm):
        tree = None if comm.rank else archive.read(path)
    tree = unlimited(comm).bcast(tree)
    try:
        yield _restore(tree, comm)  # all ranks judge the same tree, and so fail alike
    except _OF_DAMAGE as error:
        raise archive.damaged(path, error) from error


def _store(contents: Contents) -> Tree:
    posterior, model, dataset = (
        contents.posterior,
        contents.posterior.model,
        contents.posterior.dataset,
    )
    return (
        {
            "coordinates": geometry.store_chart(dataset.chart),
            "domain": geometry.store_domain(dataset.domain) | {"given": dataset.has_own_domain},
            "shape": model.layout.shape,
            "field": _store_field(posterior.field, model),
            "bounds": [float(bound) if np.isfinite(bound) else None for bound in model.bounds],
            "space": model.space.to_tree(),
            "energy": model.energy.to_tree(),
            "boundary": [condition.to_tree() for condition in model.conditions],
            "strong_boundary": model.strong_boundary,
            "smoothing": model.prior.weight,
            "smoothing_used": float(posterior.smoothing),
            "noise_variance": float(posterior.variance),
            "std_factor": posterior.std_factor,
            "is_judged": posterior.is_judged,
            "observations": data.store_data(posterior, contents.findings),
            "summary": contents.info,
        }
        | store_effects(posterior)
        | store_series(posterior)
        | _store_physics(posterior)
    )


def _store_physics(posterior: Posterior) -> Tree:
    tree = store_law_field(posterior.field) if isinstance(posterior.field, LawField) else {}
    if not (posterior.partner and posterior.law):
        return tree
    info = summary.describe(*posterior.partner, 0.0)
    return {"law": posterior.law.to_tree(), "partner": _store(Contents(*posterior.partner, info))}


def _restore(tree: Tree, comm: Comm) -> Contents:
    check_tree(tree)
    info, model = tree["summary"], _restore_model(tree, comm)
    robust = info["outliers"] is not None
    field = _restore_field(tree["field"], tree.get("series", {}), model)
    field = restore_law_field(tree, model, field) if model.energy.is_law else field
    field.effects = restore_effects(tree, model)
    model = replace(model, dataset=model.dataset.about(field))
    findings, multipliers = data.restore_findings(model.dataset, tree["observations"], robust)
    posterior = Posterior(
        model=model,
        field=field,
        smoothing=tree["smoothing_used"],
        edf=info["edf"],
        variance=tree["noise_variance"],
        std_factor=tree.get("std_factor", 1.0),
        solver=info["solver"],
        method=Method.named(info["solver"]),
        criterion=info["criterion"],
        limited=info["limited_by_mesh"],
        multipliers=None if isinstance(field, KernelField) else multipliers,
        is_judged=tree.get("is_judged", True),
    )
    if isinstance(model.energy, Law):
        posterior = replace(posterior, law=model.energy)
    if "partner" in tree:
        other, law = _restore(tree["partner"], comm), Law.restored(tree["law"])
        posterior = replace(posterior, law=law, partner=(other.posterior, other.findings))
    return Contents(posterior, findings, info)


def _restore_model(tree: Tree, comm: Comm) -> Model:
    chart, space = geometry.restore_chart(tree["coordinates"]), Saved.restored(tree["space"])
    if not isinstance(space, Space | Meshless):
        raise ValueError(f"its space is {space!r}")
    observations = [Observation.restored(each) for each in tree["observations"]]
    check_observations(observations)
    dataset = Dataset.of(observations, geometry.restore_domain(tree["domain"], chart), chart, comm)
    dataset = with_design(tree, with_frames(tree, dataset))
    model = Model.of(
        replace(dataset, has_own_domain=tree["domain"]["given"]),
        Prior(Energy.restored(tree["energy"]), float(tree["smoothing"])),
        space,
        likelihood=None if tree["summary"]["outliers"] is None else Bisquare(),
        conditions=[Condition.restored(each) for each in tree["boundary"]],
        bounds=limits(tree["bounds"]),
        shape=tuple(tree["shape"]),
        strong_boundary=tree.get("strong_boundary", False),
    )
    refuse(model.features)
    return replace(model, dataset=data.as_weighted(model.dataset, tree["observations"]))


def _store_field(field: Field, model: Model) -> Tree:
    if isinstance(field, KernelField):
        return store_kernels(field)
    assert isinstance(field, ElementField)
    parts = field.parts if isinstance(field, SeriesField) else field.coefficients
    coefficients = parts.reshape(len(parts), int(np.prod(parts.shape[1:])))
    if isinstance(field.basis, SimplexBasis):
        return store_simplices(field.basis, coefficients)
    assert isinstance(field.basis, GridBasis) and isinstance(model.space, Splines)
    return store_splines(field.basis, coefficients, model.space, model)


def _restore_field(tree: Tree, series: Tree, model: Model) -> Field:
    if tree["kind"] == "kernels":
        return restore_kernels(tree, model)
    dataset, layout, restore = model.dataset, model.layout, _BASES[tree["kind"]]
    parts = 1 + len(dataset.timeline.frames) if dataset.timeline else 1
    basis, owned = restore(
        tree, dataset.domain, parts * layout.block * layout.columns, dataset.comm
    )
    if dataset.timeline:
        return restore_series(series, model, basis, owned)
    return ElementField(basis, layout, owned, model.bounds if model.is_bounded else None)
