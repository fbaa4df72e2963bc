"""Counts and positive amounts with mean exp(f)."""

from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Gamma, NegativeBinomial, Poisson

from ._base import LogConcaveLikelihood


class _LogLinkLikelihood(LogConcaveLikelihood):
    def _variance_function(self) -> tuple[float, Tensor | float]:
        """(p, q) such that y has variance pμ + qμ² when its mean is μ."""
        raise NotImplementedError

    def _response_moments(self, loc: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of y when f has this mean and variance, and exp(f) is therefore log-normal."""
        linear, quadratic = self._variance_function()
        mean = (loc + spread / 2).exp()
        return mean, linear * mean + mean.square() * (spread.expm1() + quadratic * spread.exp())


class PoissonLogLinkLikelihood(_LogLinkLikelihood):
    """y is Poisson with mean exp(f). For an exposure, add its logarithm to the model's mean."""

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Poisson:
        return Poisson(function_samples.exp(), validate_args=False)

    def _variance_function(self) -> tuple[float, Tensor | float]:
        return 1.0, 0.0


class _ConcentrationLikelihood(_LogLinkLikelihood):
    def __init__(
        self, concentration_prior: Prior | None = None, concentration_constraint: Interval | None = None
    ) -> None:
        super().__init__()
        self.register_parameter("raw_concentration", torch.nn.Parameter(torch.zeros(1)))
        self.register_constraint("raw_concentration", concentration_constraint or Positive())
        if concentration_prior is not None:
            self.register_prior("concentration_prior", concentration_prior, _get_concentration, _set_concentration)

    @property
    def concentration(self) -> Tensor:
        return self.raw_concentration_constraint.transform(self.raw_concentration)

    @concentration.setter
    def concentration(self, value: Tensor | float) -> None:
        _set_concentration(self, value)


def _get_concentration(likelihood: _ConcentrationLikelihood) -> Tensor:
    return likelihood.concentration


def _set_concentration(likelihood: _ConcentrationLikelihood, value: Tensor | float) -> None:
    raw, constraint = likelihood.raw_concentration, likelihood.raw_concentration_constraint
    new = constraint.inverse_transform(torch.as_tensor(value, dtype=raw.dtype, device=raw.device))
    if not bool(new.isfinite().all()):
        raise ValueError(f"concentration must lie strictly within {constraint}, not at {value}.")
    likelihood.initialize(raw_concentration=new)


class GammaLikelihood(_ConcentrationLikelihood):
    """y is gamma with mean μ = exp(f) and variance μ² / concentration. The settable `concentration` is the shape."""

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Gamma:
        shape = self.concentration
        return Gamma(shape, shape * (-function_samples).exp(), validate_args=False)

    def _variance_function(self) -> tuple[float, Tensor | float]:
        return 0.0, 1 / self.concentration


class NegativeBinomialLogLinkLikelihood(_ConcentrationLikelihood):
    """y is a count with mean μ = exp(f) and variance μ + μ² / concentration.

    The settable `concentration` is learned. It is the inverse of the dispersion: large values approach Poisson.
    """

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> NegativeBinomial:
        size = self.concentration
        return NegativeBinomial(size, logits=function_samples - size.log(), validate_args=False)

    def _variance_function(self) -> tuple[float, Tensor | float]:
        return 1.0, 1 / self.concentration
