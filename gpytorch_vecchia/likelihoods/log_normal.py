"""Positive amounts whose logarithm is normal."""

from typing import Any

from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import LogNormal

from ._parameters import Learned, register
from .log_link import LogLinkLikelihood


class LogNormalOfMean(LogNormal):
    """With mean exp(f), whatever the variance `noise` of its logarithm."""

    def __init__(self, f: Tensor, noise: Tensor) -> None:
        super().__init__(f - noise / 2, noise.sqrt(), validate_args=False)
        self._f, self._noise = f, noise

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LogNormalOfMean":
        return LogNormalOfMean(self._f.expand(batch_shape), self._noise)

    def with_weights(self, weights: Tensor) -> "LogNormalOfMean":
        return LogNormalOfMean(self._f, self._noise / weights)


class LogNormalLikelihood(LogLinkLikelihood):
    """y has mean exp(f), as in sdmTMB: log y is normal with mean f − `noise` / 2 and variance `noise`.

    So exp(f) is not the median. The settable `noise` is learned, and is the square of sdmTMB's dispersion.
    """

    log_concave = True
    noise = Learned()

    def __init__(self, noise_prior: Prior | None = None, noise_constraint: Interval | None = None) -> None:
        super().__init__()
        register(self, "noise", noise_constraint or Positive(), noise_prior)

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> LogNormal:
        return LogNormalOfMean(function_samples, self.noise)

    def on_latent_scale(self, y: Tensor) -> Tensor:
        return y.log()

    def _variance_function(self, weights: Tensor | float) -> tuple[float, Tensor | float]:
        return 0.0, (self.noise / weights).expm1()
