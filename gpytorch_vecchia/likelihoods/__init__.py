"""Likelihoods with canonical or log links, and the predictive distribution of the response under any likelihood."""

from .beta import BetaLogitLikelihood
from .beta_binomial import BetaBinomialLikelihood
from .binomial import BernoulliLogitLikelihood, BinomialLogitLikelihood
from .categorical import CategoricalLogitLikelihood
from .censored_gaussian import CensoredGaussianLikelihood
from .hurdle import HurdleLikelihood
from .log_link import (
    GammaLikelihood,
    NegativeBinomial1Likelihood,
    NegativeBinomialLogLinkLikelihood,
    PoissonLogLinkLikelihood,
)
from .log_normal import LogNormalLikelihood
from .ordinal import OrdinalLikelihood
from .response import ResponseDistribution
from .tweedie import TweedieLikelihood
from .weibull import WeibullLikelihood
from .zero_inflated import ZeroInflatedLikelihood

__all__ = [
    "BernoulliLogitLikelihood",
    "BetaBinomialLikelihood",
    "BetaLogitLikelihood",
    "BinomialLogitLikelihood",
    "CategoricalLogitLikelihood",
    "CensoredGaussianLikelihood",
    "GammaLikelihood",
    "HurdleLikelihood",
    "LogNormalLikelihood",
    "NegativeBinomial1Likelihood",
    "NegativeBinomialLogLinkLikelihood",
    "OrdinalLikelihood",
    "PoissonLogLinkLikelihood",
    "ResponseDistribution",
    "TweedieLikelihood",
    "WeibullLikelihood",
    "ZeroInflatedLikelihood",
]
