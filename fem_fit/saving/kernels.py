"""A meshless field as centres, weights and a polynomial."""

import numpy as np

from fem_fit.backends.kernels.backend import equations_of
from fem_fit.backends.kernels.field import Expansion, KernelField
from fem_fit.backends.kernels.kernel import Kernel
from fem_fit.backends.kernels.kriging import Kriging
from fem_fit.backends.kernels.trend import Trend
from fem_fit.model import Model
from fem_fit.spaces import monomial_powers
from fem_fit.support.records import Tree, checked


def store_kernels(field: KernelField) -> Tree:
    expansion, kernel = field.expansion, field.expansion.kernel
    return {
        "kind": "kernels",
        "order": kernel.order,
        "shift": kernel.shift,
        "solenoidal": kernel.solenoidal,
        "irrotational": kernel.irrotational,
        "ridge": field.kriging.smoothing,
        "centres": expansion.centres,
        "weights": expansion.weights,
        "powers": np.array(monomial_powers(kernel.dim, kernel.order - 1)),
        "polynomial": expansion.polynomial,
    }


def restore_kernels(tree: Tree, model: Model) -> KernelField:
    """Collective."""
    dim, layout = model.dataset.domain.dim, model.layout
    kernel = Kernel(dim, tree["order"], tree["shift"], tree["solenoidal"], tree["irrotational"])
    centres = checked(tree["centres"], np.float64, None, dim)
    weights = checked(tree["weights"], np.float64, len(centres), layout.components)
    ours = monomial_powers(dim, kernel.order - 1)
    theirs = checked(tree["powers"], np.int64, len(ours), dim).tolist()
    polynomial = checked(tree["polynomial"], np.float64, len(ours), layout.components)
    polynomial = polynomial[[theirs.index(list(powers)) for powers in ours]]
    trend = Trend.of(model.energy, layout, dim)
    kriging = Kriging(kernel, trend, equations_of(model), tree["ridge"])
    expansion = Expansion(kernel, centres, weights, polynomial)
    return KernelField(model.dataset.domain, layout, expansion, kriging)
