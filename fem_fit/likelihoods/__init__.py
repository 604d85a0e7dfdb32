"""How the data scatter about the field."""

from fem_fit.likelihoods.bisquare import Bisquare
from fem_fit.likelihoods.likelihood import Fitted, Gaussian, Likelihood, Working

__all__ = ["Bisquare", "Fitted", "Gaussian", "Likelihood", "Working"]
