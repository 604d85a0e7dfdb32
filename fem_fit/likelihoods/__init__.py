"""How the data scatter about the field."""

from fem_fit.likelihoods.bisquare import Bisquare
from fem_fit.likelihoods.counting import Binomial, Poisson
from fem_fit.likelihoods.likelihood import Fitted, Gaussian, Likelihood, Working
from fem_fit.likelihoods.links import Link

__all__ = ["Binomial", "Bisquare", "Fitted", "Gaussian", "Likelihood", "Link", "Poisson", "Working"]
