"""Boundary-value problems on the unit square whose solutions are known."""

import numpy as np
import ufl
from helpers import probes, rms, unit_box

import fem_fit as ff


def truth(p):
    return np.sin(2 * p[:, 0] + 0.5) * np.exp(p[:, 1])


def gradient(p):
    return np.column_stack([2 * np.cos(2 * p[:, 0] + 0.5) * np.exp(p[:, 1]), truth(p)])


def outward(p):
    return np.isclose(p, 1) * 1.0 - np.isclose(p, 0)


def slope(p):
    return np.sum(gradient(p) * outward(p), axis=1)


def stiffening_plate(u, v):
    x = ufl.SpatialCoordinate(u.ufl_function_space().mesh)
    return (1 + x[1]) * ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) + u * v


# The Laplacian of the truth is -3 times it, and its derivative along y is itself.
OPERATORS = {
    "biharmonic": ff.PDE.biharmonic(lambda p: 9 * truth(p)),
    "variable": ff.PDE(stiffening_plate, lambda p: (9 * (1 + p[:, 1]) - 6 + 1) * truth(p)),
}
# With the cells along a side of the coarser mesh, and the order of the error in L2.
SPACES = {
    "BognerFoxSchmit": (ff.BognerFoxSchmit, 4, 4),
    "Argyris": (lambda n: ff.Argyris(1 / n), 2, 6),
    "P2": (lambda n: ff.Lagrange(2, 1 / n), 16, 2),
    "P3": (lambda n: ff.Lagrange(3, 1 / n), 6, 4),
}


def errors(operator, space):
    """On a mesh, and on one twice as fine."""
    make, cells, _ = SPACES[space]
    settings = {
        "domain": unit_box(),
        "energy": OPERATORS[operator],
        "boundary": ff.Boundary(truth, slope),
    }
    at = probes(count=2000)
    return np.array(
        [rms(ff.fit(space=make(n), **settings)(at) - truth(at)) for n in (cells, 2 * cells)]
    )
