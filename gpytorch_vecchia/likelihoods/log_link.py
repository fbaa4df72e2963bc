"""Counts and positive amounts with mean exp(f)."""

from typing import Any

from torch import Tensor
from torch.distributions import Gamma, NegativeBinomial, Poisson

from ._base import ScalarLikelihood
from ._concentration import ConcentrationLikelihood
from ._parameters import get_value, set_value
from .families.closed import LogLinkPoisson


class LogLinkLikelihood(ScalarLikelihood):
    """A response with mean exp(f), whose variance is quadratic in the mean."""

    def _variance_function(self, weights: Tensor | float) -> tuple[Tensor | float, Tensor | float]:
        """(p, q) such that y has variance pμ + qμ² when its mean is μ, in rows of these weights."""
        raise NotImplementedError

    def response_moments(self, loc: Tensor, spread: Tensor, weights: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The mean and variance of y when f has this mean and variance, and exp(f) is therefore log-normal."""
        linear, quadratic = self._variance_function(weights)
        mean = (loc + spread / 2).exp()
        return mean, linear * mean + mean.square() * (spread.expm1() + quadratic * spread.exp())


class PoissonLogLinkLikelihood(LogLinkLikelihood):
    """y is Poisson with mean exp(f). For an exposure, add its logarithm to the model's mean."""

    log_concave = has_canonical_link = True
    closed_form = LogLinkPoisson

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Poisson:
        return Poisson(function_samples.exp(), validate_args=False)

    def _variance_function(self, weights: Tensor | float) -> tuple[float, Tensor | float]:
        return 1.0, 0.0


def _get_concentration(likelihood: ConcentrationLikelihood) -> Tensor:
    """Saved models with a prior on the concentration refer to this function and the next by name."""
    return get_value("concentration", likelihood)


def _set_concentration(likelihood: ConcentrationLikelihood, value: Tensor | float) -> None:
    set_value("concentration", likelihood, value)


class GammaLikelihood(ConcentrationLikelihood, LogLinkLikelihood):
    """y is gamma with mean μ = exp(f) and variance μ² / concentration. The settable `concentration` is the shape."""

    log_concave = True

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Gamma:
        shape = self.concentration
        return Gamma(shape, shape * (-function_samples).exp(), validate_args=False)

    def _variance_function(self, weights: Tensor | float) -> tuple[float, Tensor | float]:
        return 0.0, 1 / (self.concentration * weights)


class NegativeBinomialLogLinkLikelihood(ConcentrationLikelihood, LogLinkLikelihood):
    """y is a count with mean μ = exp(f) and variance μ + μ² / concentration.

    The settable `concentration` is learned. It is the inverse of the dispersion: large values approach Poisson.
    """

    log_concave = True

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> NegativeBinomial:
        size = self.concentration
        return NegativeBinomial(size, logits=function_samples - size.log(), validate_args=False)

    def _variance_function(self, weights: Tensor | float) -> tuple[float, Tensor | float]:
        return 1.0, 1 / (self.concentration * weights)


class NegativeBinomial1Likelihood(ConcentrationLikelihood, LogLinkLikelihood):
    """y is a count with mean μ = exp(f) and variance μ + μ / concentration, which is glmmTMB's nbinom1.

    The settable `concentration` is learned, and large values approach Poisson. The log density is not concave in f.
    """

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> NegativeBinomial:
        rate = self.concentration
        return NegativeBinomial(rate * function_samples.exp(), logits=-rate.log(), validate_args=False)

    def _variance_function(self, weights: Tensor | float) -> tuple[Tensor, float]:
        return 1 + 1 / (self.concentration * weights), 0.0
