"""Positive amounts whose logarithm is normal."""

from typing import Any

from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import LogNormal

from ._parameters import Learned, register
from .log_link import LogLinkLikelihood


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
        noise = self.noise
        return LogNormal(function_samples - noise / 2, noise.sqrt(), validate_args=False)

    def on_latent_scale(self, y: Tensor) -> Tensor:
        return y.log()

    def _variance_function(self) -> tuple[float, Tensor | float]:
        return 0.0, self.noise.expm1()
