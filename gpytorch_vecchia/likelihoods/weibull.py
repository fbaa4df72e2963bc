"""Times to an event, some of which had not yet happened when observation ended."""

import math
from functools import partial
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import constraints

from ._censoring import Censored, as_sides
from ._parameters import Learned, register
from .families import RowDatum
from .log_link import LogLinkLikelihood


def _relative_variance(shape: Tensor) -> Tensor:
    return ((1 + 2 / shape).lgamma() - 2 * (1 + 1 / shape).lgamma()).expm1()


class CensoredWeibull(Censored):
    """A Weibull time with mean exp(f)."""

    support = constraints.positive
    advice = "strictly positive times. Give an event at time 0 a small time, such as half the unit of recording"

    def __init__(self, f: Tensor, concentration: Tensor, sides: Tensor) -> None:
        super().__init__(f, sides)
        self.concentration = concentration
        self._shift = (1 + 1 / self.concentration).lgamma()  # From the logarithm of the scale to that of the mean

    @property
    def mean(self) -> Tensor:
        return self.f.exp()

    @property
    def variance(self) -> Tensor:
        return (2 * self.f).exp() * _relative_variance(self.concentration)

    def with_weights(self, weights: Tensor) -> "CensoredWeibull":
        """The variance of the time's logarithm is divided by them."""
        return CensoredWeibull(self.f, self.concentration * weights.sqrt(), self.sides)

    def _log_cumulative_hazard(self, y: Tensor) -> Tensor:
        return self.concentration * (y.log() + self._shift - self.f)

    def log_prob(self, value: Tensor) -> Tensor:
        y, sides = self.read(value)
        logs = self._log_cumulative_hazard(y)
        return (logs + self.concentration.log() - y.log()).where(sides == 0, 0) - logs.exp()

    def cdf(self, value: Tensor) -> Tensor:
        return -(-self._log_cumulative_hazard(value.clamp_min(0)).exp()).expm1()

    def cdf_step(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y.log() + self._shift, 1 / self.concentration

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        hazard = self.f.new_empty(self._extended_shape(sample_shape)).exponential_()
        return (self.f - self._shift + hazard.log() / self.concentration).exp()


class WeibullLikelihood(LogLinkLikelihood):
    """y is a Weibull time with mean exp(f). The settable `concentration` is the shape, and is learned.

    The hazard falls with time if the shape is below 1, and rises if it is above. Adding d to f multiplies times by
    exp(d), and the hazard by exp(−concentration × d).

    Args:
        censored: for each training row, True if the event had not happened by time y. This is the opposite of an
            event indicator. Predictions are of the time to the event. To score held-out rows of which some are
            censored, give their own: ``likelihood(latent, censored=new_censored)``.
    """

    log_concave = True
    concentration = Learned()
    concentration_power = 0.5
    censored: Tensor
    row_data = {"censored": RowDatum(partial(as_sides, allow_left=False), neutral=0, one_for_all=False)}

    def __init__(
        self,
        censored: Any = False,
        concentration_prior: Prior | None = None,
        concentration_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("censored", as_sides(censored, allow_left=False).bool())
        register(self, "concentration", concentration_constraint or Positive(), concentration_prior)

    def forward(self, function_samples: Tensor, *args: Any, censored: Any = None, **kwargs: Any) -> CensoredWeibull:
        sides = self.censored.long() if censored is None else as_sides(censored, allow_left=False)
        return CensoredWeibull(function_samples, self.concentration.squeeze(), sides)

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        residuals = y.log() - mean
        return {"concentration": (math.pi / (6 * (residuals - residuals.mean()).square().mean()).sqrt()).clamp_max(5)}

    def _variance_function(self, weights: Tensor | float) -> tuple[float, Tensor | float]:
        return 0.0, _relative_variance(self.concentration * weights**0.5)
