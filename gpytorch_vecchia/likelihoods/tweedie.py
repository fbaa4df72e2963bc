"""Amounts that are often exactly zero, such as catches, rainfall and insurance claims."""

from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Gamma, constraints

from ._base import ScalarLikelihood
from ._cdf import on_host
from ._compound_poisson import DensitySeries, compound_cdf
from ._distribution import ScalarDistribution
from ._parameters import Learned, register


class Tweedie(ScalarDistribution):
    """The sum of a Poisson number of gamma amounts, with mean exp(f)."""

    support = constraints.nonnegative
    advice = "at least 0"
    has_atom = True

    def __init__(self, f: Tensor, dispersion: Tensor, power: Tensor, series: DensitySeries) -> None:
        super().__init__(f)
        self.dispersion, self.power, self._series = dispersion, power, series

    @property
    def mean(self) -> Tensor:
        return self.f.exp()

    @property
    def variance(self) -> Tensor:
        return self.dispersion * (self.power * self.f).exp()

    def with_weights(self, weights: Tensor) -> "Tweedie":
        return Tweedie(self.f, self.dispersion / weights, self.power, self._series)

    @property
    def _count(self) -> Tensor:
        """The mean number of amounts."""
        return ((2 - self.power) * self.f).exp() / (self.dispersion * (2 - self.power))

    @property
    def _shape(self) -> Tensor:
        return (2 - self.power) / (self.power - 1)

    def _scaled(self, y: Tensor) -> Tensor:
        """y over the scale of an amount."""
        return (y.log() + (1 - self.power) * self.f).exp() / (self.dispersion * (self.power - 1))

    def log_kernel(self, value: Tensor) -> Tensor:
        return -self._count - self._scaled(value)

    def log_prob(self, value: Tensor) -> Tensor:
        dispersion, power = self.dispersion.double(), self.power.double()
        if dispersion.dim():
            value, dispersion = torch.broadcast_tensors(value, dispersion)
            dispersion = dispersion[value > 0]
        positive = value > 0
        logs, shape = value[positive].double().log(), (2 - power) / (power - 1)
        z = shape * (logs - (dispersion * (power - 1)).log()) - (dispersion * (2 - power)).log()
        series = logs.new_zeros(value.shape).masked_scatter(positive, self._series(z, shape) - logs)
        kernel = self.log_kernel(value)
        return kernel + series.to(kernel)

    def cdf(self, value: Tensor) -> Tensor:
        parts = self._count, self._shape, self._scaled(value.clamp_min(0))
        return on_host(compound_cdf, *(part.double() for part in parts)).to(self.f).where(value >= 0, 0)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        counts = torch.poisson(self._count.expand(self._extended_shape(sample_shape)))
        rate = self._scaled(torch.ones_like(self.f))
        return Gamma(counts.clamp_min(1) * self._shape, rate, validate_args=False).sample().where(counts > 0, 0)


class TweedieLikelihood(ScalarLikelihood):
    """y is zero or positive, with mean μ = exp(f) and variance `dispersion` × μ ** `power`.

    Both are settable and learned, and 1 < `power` < 2. Near 1 the response is like a scaled count, and near 2 like a
    gamma. The probability of a zero is exp(−μ ** (2 − power) / (dispersion × (2 − power))).
    """

    log_concave = True
    dispersion = Learned()
    power = Learned()

    def __init__(
        self,
        dispersion_prior: Prior | None = None,
        dispersion_constraint: Interval | None = None,
        power_prior: Prior | None = None,
        power_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        within = power_constraint or Interval(1.0, 2.0)
        if bool((within.lower_bound < 1).any() | (within.upper_bound > 2).any()):
            raise ValueError(f"power_constraint must lie within 1 and 2, but is {within}.")
        register(self, "dispersion", dispersion_constraint or Positive(), dispersion_prior)
        register(self, "power", within, power_prior)
        self._series = DensitySeries()

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Tweedie:
        return Tweedie(function_samples, self.dispersion.squeeze(), self.power.squeeze(), self._series)

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        """The dispersion that gives the mean deviance, of which the field will explain a part."""
        p = self.power
        half = y ** (2 - p) / ((1 - p) * (2 - p)) + y * ((1 - p) * mean).exp() / (p - 1)
        return {"dispersion": 2 * (half + ((2 - p) * mean).exp() / (2 - p)).mean()}

    def response_moments(self, loc: Tensor, spread: Tensor, weights: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        mean, power = (loc + spread / 2).exp(), self.power.squeeze()
        within = self.dispersion.squeeze() / weights * (power * loc + power.square() * spread / 2).exp()
        return mean, within + mean.square() * spread.expm1()
