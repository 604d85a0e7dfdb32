"""What docs/architecture.md says of the code: no import circles, and one file for each addition."""

from dataclasses import dataclass
from graphlib import TopologicalSorter

import grimp
import numpy as np
import ufl
from helpers import fixed, noisy_wave, probes
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.likelihoods import Likelihood, Working
from fem_fit.priors import Energy


def test_no_module_imports_one_that_imports_it():
    """Imports inside functions, and those for type checking, count too."""
    graph = grimp.build_graph("fem_fit", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # which raises at a circle
    assert order.index("fem_fit.model") < order.index("fem_fit.fitting")


class Expectile(Likelihood):
    """Residuals above the field count nine times as much as those below."""

    stages = (30,)

    def working(self, fitted, stage):
        return Working(fitted.data, np.where(fitted.residuals[:, 0, 0] > 0, 0.9, 0.1))


class Peaks(ff.Values):
    kind, likelihood = "peaks", Expectile()


@dataclass(frozen=True)
class SlopeAlongX:
    order = 1

    def products(self, dim):
        return None

    def __call__(self, u, v, continuity=None):
        return u.dx(0) * v.dx(0) * ufl.dx

    def load(self, v, continuity=None):
        return None


@dataclass(frozen=True)
class Streaked(Energy):
    """The seminorm, and `weight` times the squared slope along x."""

    kind, saved_keys = "streaked", ("order", "weight")
    weight: float = 1.0

    @property
    def free_degree(self):
        return 0

    def terms(self, lengths):
        return super().terms(lengths) | {SlopeAlongX(): np.full_like(lengths, self.weight)}


def test_a_new_likelihood_prior_term_and_kind_of_observation_fit_and_save(tmp_path):
    points, values = noisy_wave(noise=0.2)
    fit = ff.fit(Peaks(points, values), **fixed() | {"energy": Streaked(2, weight=50)})
    same = ff.Smoothness(2) + ff.PDE.elliptic({((1, 0), (1, 0)): 50})
    weighted = ff.Values(points, values, sigma=np.where(fit.residuals > 0, 0.9, 0.1) ** -0.5)
    expected = ff.fit(weighted, **fixed() | {"energy": same})
    assert np.mean(fit.residuals > 0) < 0.35
    fit.save(tmp_path / "peaks.fit")
    loaded = ff.load(tmp_path / "peaks.fit")
    assert loaded.energy == Streaked(2, weight=50)
    for each in (fit, loaded):
        assert_allclose(each(probes()), expected(probes()), atol=1e-9)
        assert_allclose(each.std(probes()), expected.std(probes()), rtol=1e-6)
