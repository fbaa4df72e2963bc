"""Proportions that are not counts out of trials."""

from typing import Any

from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Beta

from ._base import ScalarLikelihood
from ._parameters import Learned, register


class BetaLogitLikelihood(ScalarLikelihood):
    """y lies strictly between 0 and 1, with mean μ = sigmoid(f) and variance μ(1 − μ) / (1 + concentration).

    That is the beta regression of glmmTMB and mgcv. In GPyTorch's `BetaLikelihood`, sigmoid(f) is the mode instead.
    The settable `concentration` is learned. The log density is not concave in f.
    """

    concentration = Learned()

    def __init__(
        self, concentration_prior: Prior | None = None, concentration_constraint: Interval | None = None
    ) -> None:
        super().__init__()
        register(self, "concentration", concentration_constraint or Positive(), concentration_prior)

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Beta:
        size = self.concentration
        return Beta(size * function_samples.sigmoid(), size * (-function_samples).sigmoid(), validate_args=False)

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        centre = mean.sigmoid()
        return {"concentration": (centre * (1 - centre)).mean() / (y - centre).square().mean()}
