"""What follows from a vector field's derivatives and potentials."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fem_fit.backends.laws.backend import LawField
from fem_fit.export.naming import Names
from fem_fit.inference import quantities
from fem_fit.inference.posterior import Posterior
from fem_fit.io.shapes import Patch, Variables
from fem_fit.priors import DivCurl
from fem_fit.spaces import ElementField, Field
from fem_fit.support.arrays import Floats, distinct_rows
from fem_fit.support.parallel import share


def vector_extras(
    field: Field,
    posterior: Posterior,
    names: Names,
    points: Floats,
    values: Floats,
    anchors: Floats | None,
) -> list[tuple[str, Floats]]:
    """The named arrays that output files hold beside a vector field. Collective."""
    energy, dim = posterior.model.energy, points.shape[1]
    gradients = field.strain(points, anchors)
    spins = ["curl"] if dim == 2 else ["curl_x", "curl_y", "curl_z"]
    extras = [("divergence", np.trace(gradients, axis1=1, axis2=2))]
    extras += zip(
        spins, quantities.curl_of(gradients).reshape(len(points), len(spins)).T, strict=True
    )
    if energy.depth and isinstance(posterior.field, ElementField):
        extras += zip(
            energy.potential_names(dim), field(points, -1, anchors)[:, :, 0].T, strict=True
        )
        if isinstance(energy, DivCurl) and dim == 2:
            part = field.irrotational(points, anchors)
            for kind, array in (("irrotational", part), ("solenoidal", values - part)):
                extras += zip((f"{name}_{kind}" for name in names.components), array.T, strict=True)
    return extras


def usual(posterior: Posterior) -> list[str]:
    """What outputs hold unasked: a fluid's pressure, or a solid's strain and stress."""
    if not (law := posterior.law):
        return []
    return ["pressure"] if law.has_pressure else ["strain", "stress"] * bool(law.moduli(2))


def named(
    posterior: Posterior, wanted: Sequence[str], points: Floats, anchors: Floats | None, std: bool
) -> list[tuple[str, Floats]]:
    """Each distinct component of some `quantities`, as in stress_xy. Collective."""
    result = []
    for name, is_error in product(wanted, [False, True][: 1 + std]):
        found = quantities.at_points(posterior, name, points, anchors, is_error)
        for index in np.ndindex(found.shape[1:]):
            if name in ("strain", "stress", "hessian") and index[-2] > index[-1]:  # symmetric
                continue
            axes = (
                "xyz"[i] if n == points.shape[1] else str(i)
                for i, n in zip(index, found.shape[1:], strict=True)
            )
            words = name, "".join(axes), "std" * is_error
            result.append(("_".join(filter(None, words)), found[:, *index]))
    return result


def wall_patch(posterior: Posterior, std: bool) -> Patch | None:
    """This rank's part of a flow's walls, with their shear and their pressure. Collective."""
    field, dataset = quantities.under_law(posterior).field, posterior.dataset
    if not (isinstance(field, LawField) and field.pressure and field.walls.is_wall.any()):
        return None
    facets = np.flatnonzero(field.walls.is_wall)
    facets, dim = facets[share(dataset.comm, len(facets))], dataset.domain.dim
    corners = field.walls.facets.corners[facets].reshape(-1, dim)
    first, cells = distinct_rows(corners)
    true, _, anchors = field.walls.smooth(facets.repeat(dim)[first], corners[first])
    points, anchors = map(dataset.chart.to_user, (true, anchors))
    arrays = dict(named(posterior, ["wall_shear", "pressure"], points, anchors, std))
    variables = Variables(arrays, tuple(arrays)[:dim], "wall_shear")
    return Patch(points, cells.reshape(-1, dim), variables, dataset.chart.crs)
