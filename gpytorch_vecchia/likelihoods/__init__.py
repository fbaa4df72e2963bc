"""Likelihoods with canonical or log links, and the predictive distribution of the response under any likelihood."""

from .binomial import BernoulliLogitLikelihood, BinomialLogitLikelihood
from .categorical import CategoricalLogitLikelihood
from .log_link import GammaLikelihood, NegativeBinomialLogLinkLikelihood, PoissonLogLinkLikelihood
from .response import ResponseDistribution

__all__ = [
    "BernoulliLogitLikelihood",
    "BinomialLogitLikelihood",
    "CategoricalLogitLikelihood",
    "GammaLikelihood",
    "NegativeBinomialLogLinkLikelihood",
    "PoissonLogLinkLikelihood",
    "ResponseDistribution",
]
