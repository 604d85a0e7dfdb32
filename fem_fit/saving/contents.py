"""A whole fit, to and from the sections of its file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py.util import pkl5

import numpy as np
from shapely.errors import ShapelyError

from fem_fit.arguments.checks import limits
from fem_fit.arrays import Floats, Mask
from fem_fit.backends.kernels.field import KernelField
from fem_fit.inference.estimate import Estimate
from fem_fit.inference.selection import Choice
from fem_fit.observations import Dataset, Values
from fem_fit.observations.compatibility import check_observations
from fem_fit.parallel import Comm, on_root, together
from fem_fit.saving import archive, data, geometry, model
from fem_fit.saving.archive import Tree
from fem_fit.saving.kernels import restore_kernels, store_kernels
from fem_fit.saving.simplices import restore_simplices, store_simplices
from fem_fit.saving.splines import restore_splines, store_splines
from fem_fit.spaces import ElementField, Field, Splines
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.simplex import SimplexBasis

_BASES = {
    "b-splines": restore_splines,
    "bernstein": restore_simplices,
    "argyris": restore_simplices,
}


@dataclass(frozen=True)
class Contents:
    """What a `Fit` is made from. The lists have an entry for each sample, then each tally."""

    estimate: Estimate
    residuals: list[Floats]
    outliers: list[Mask] | None
    info: dict[str, Any]


def save(path: Path, contents: Contents) -> None:
    """Collective."""
    comm = contents.estimate.dataset.comm
    on_root(comm, lambda: archive.check_target(path))
    tree = _store(contents)
    on_root(comm, lambda: archive.write(path, tree))


@contextmanager
def loading(path: Path, comm: Comm) -> Iterator[Contents]:
    """What does not add up, here or in the block, is blamed on the file. Collective."""
    with together(comm):
        tree = None if comm.rank else archive.read(path)
    tree = pkl5.Intracomm(comm).bcast(tree)  # not limited to 2 GB, and copies no array twice
    try:
        yield _restore(tree, comm)  # all ranks judge the same tree, and so fail alike
    except (LookupError, TypeError, ValueError, AttributeError, ShapelyError) as error:
        raise archive.damaged(path, error) from error


def _store(contents: Contents) -> Tree:
    estimate, dataset = contents.estimate, contents.estimate.dataset
    return {
        "coordinates": geometry.store_chart(dataset.chart),
        "domain": geometry.store_domain(dataset.domain) | {"given": dataset.has_own_domain},
        "shape": dataset.layout.shape,
        "field": _store_field(estimate),
        "bounds": [float(bound) if np.isfinite(bound) else None for bound in dataset.bounds],
        "space": model.store_space(estimate.space),
        "energy": model.store_energy(estimate.choice.energy),
        "boundary": [model.store_condition(condition) for condition in dataset.conditions],
        "smoothing": float(estimate.choice.smoothing),
        "smoothing_used": float(estimate.solved_with),
        "noise_variance": float(estimate.variance),
        "observations": data.store_data(estimate, contents.residuals, contents.outliers),
        "summary": contents.info,
    }


def _restore(tree: Tree, comm: Comm) -> Contents:
    info, trees = tree["summary"], tree["observations"]
    at_points = [each for each in trees if each["kind"] != "totals"]
    dataset = data.as_weighed(_restore_dataset(tree, comm), at_points)
    findings = [data.restore_findings(each) for each in at_points]
    if not at_points:  # the dataset has an empty sample in their place
        findings = [(np.empty((0, *dataset.layout.shape)), np.empty(0, bool), None)]
    findings += [data.restore_findings(each) for each in trees if each["kind"] == "totals"]
    residuals, outliers, multipliers = map(list, zip(*findings, strict=True))
    field = _restore_field(tree["field"], dataset)
    estimate = Estimate(
        dataset=dataset,
        space=model.restore_space(tree["space"]),
        choice=Choice(dataset.energy, tree["smoothing"], info["criterion"]),
        field=field,
        solved_with=tree["smoothing_used"],
        edf=info["edf"],
        variance=tree["noise_variance"],
        noisy=False,  # only the warnings during a fit ask
        solver=info["solver"],
        limited=info["limited_by_mesh"],
        multipliers=None if isinstance(field, KernelField) else multipliers,
    )
    return Contents(estimate, residuals, None if info["outliers"] is None else outliers, info)


def _restore_dataset(tree: Tree, comm: Comm) -> Dataset:
    chart = geometry.restore_chart(tree["coordinates"])
    domain = geometry.restore_domain(tree["domain"], chart)
    given, tallies = data.restore_observations(tree["observations"])
    check_observations(given)
    # With no data, the field's shape would be asked of the boundary's functions.
    nothing = Values(np.empty((0, domain.dim)), np.empty((0, *tree["shape"])))
    dataset = Dataset(
        given or [nothing],
        domain,
        distributed=False,
        comm=comm,
        energy=model.restore_energy(tree["energy"]),
        conditions=[model.restore_condition(each) for each in tree["boundary"]],
        bounds=limits(tree["bounds"]),
        chart=chart,
        tallies=tallies,
    )
    dataset.given, dataset.has_own_domain = tuple(given), tree["domain"]["given"]
    return dataset


def _store_field(estimate: Estimate) -> Tree:
    field = estimate.field
    if isinstance(field, KernelField):
        return store_kernels(field)
    assert isinstance(field, ElementField)
    if isinstance(field.basis, SimplexBasis):
        return store_simplices(field.basis, field.coefficients)
    assert isinstance(field.basis, GridBasis) and isinstance(estimate.space, Splines)
    return store_splines(field.basis, field.coefficients, estimate.space, estimate.dataset)


def _restore_field(tree: Tree, dataset: Dataset) -> Field:
    if tree["kind"] == "kernels":
        return restore_kernels(tree, dataset)
    layout, restore = dataset.layout, _BASES[tree["kind"]]
    basis, owned = restore(tree, dataset.domain, layout.block * layout.columns, dataset.comm)
    return ElementField(basis, layout, owned, dataset.bounds if dataset.is_bounded else None)
