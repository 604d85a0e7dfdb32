"""On a grid, the Kronecker products of each energy equal what DOLFINx assembles from its form."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.geometry import Chart
from fem_fit.observations import Dataset
from fem_fit.support.matrices import to_rows


@dataclass(frozen=True)
class OnlyUfl:
    """A form that keeps its products to itself, and so is assembled cell by cell."""

    form: object

    def products(self, dim):
        return None

    def __call__(self, *arguments):
        return self.form(*arguments)


def energies(dim):
    skewed = np.eye(dim) + np.arange(dim**2).reshape(dim, dim) / 7
    plain = [
        ff.Smoothness(3 if dim == 2 else 2, 0.4),
        ff.Smoothness(2, anisotropy=skewed),
        ff.Smoothness(2, anisotropy=(3, 1, 0.1)[:dim], length=0.5),
        ff.Smoothness(tension=0.3),
        ff.DivergenceFree(1, 0.5),
        ff.CurlFree(1),
        ff.DivCurl(5, 1),
    ]
    # Third derivatives on hexahedra take long to compile, and the code is the same for any axes.
    third = [ff.Smoothness(3, anisotropy=skewed), ff.DivergenceFree(2), ff.DivCurl(5)]
    return [(dim, energy) for energy in plain + third * (dim == 2)]


@pytest.mark.parametrize(("dim", "energy"), energies(2) + energies(3), ids=str)
def test_the_products_are_the_form(dim, energy):
    box = ff.Box([0, -1, 2][:dim], [1.5, 1, 2.5][:dim])
    dataset = Dataset.of([], box, Chart(), MPI.COMM_SELF)
    basis = ff.Splines((3, 2, 2)[:dim], degree=5 - dim).build(dataset)
    energy = energy.settled(box, 0.1)
    for form in energy.terms(np.array([energy.length or np.inf])):
        products, ufl = (to_rows(basis.assemble(f)).toarray() for f in (form, OnlyUfl(form)))
        assert_allclose(products, ufl, rtol=0, atol=1e-11 * np.abs(ufl).max())
