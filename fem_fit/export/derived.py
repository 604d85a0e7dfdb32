"""What follows from a vector field's derivatives and potentials."""

import numpy as np

from fem_fit.export.naming import Names
from fem_fit.inference.posterior import Posterior
from fem_fit.priors import DivCurl
from fem_fit.spaces import ElementField, Field
from fem_fit.support.arrays import Floats


def divergence(gradients: Floats) -> Floats:
    """From (points, components, axes)."""
    return np.trace(gradients, axis1=1, axis2=2)


def curl(gradients: Floats) -> Floats:
    """(points,) in 2D and (points, 3) in 3D."""
    spin = gradients - gradients.mT
    return spin[:, 1, 0] if spin.shape[1] == 2 else spin[:, [2, 0, 1], [1, 2, 0]]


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
    extras = [("divergence", divergence(gradients))]
    extras += zip(spins, curl(gradients).reshape(len(points), len(spins)).T, strict=True)
    if energy.depth and isinstance(posterior.field, ElementField):
        extras += zip(
            energy.potential_names(dim), field(points, -1, anchors)[:, :, 0].T, strict=True
        )
        if isinstance(energy, DivCurl) and dim == 2:
            part = field.irrotational(points, anchors)
            for kind, array in (("irrotational", part), ("solenoidal", values - part)):
                extras += zip((f"{name}_{kind}" for name in names.components), array.T, strict=True)
    return extras
