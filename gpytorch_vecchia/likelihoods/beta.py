"""Proportions that are not counts out of trials."""

from typing import Any

from torch import Tensor
from torch.distributions import Beta

from ._concentration import ConcentrationLikelihood


class BetaLogitLikelihood(ConcentrationLikelihood):
    """y lies strictly between 0 and 1, with mean μ = sigmoid(f) and variance μ(1 − μ) / (1 + concentration).

    That is the beta regression of glmmTMB and mgcv. In GPyTorch's `BetaLikelihood`, sigmoid(f) is the mode instead.
    The settable `concentration` is learned. The log density is not concave in f.
    """

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Beta:
        size = self.concentration
        return Beta(size * function_samples.sigmoid(), size * (-function_samples).sigmoid(), validate_args=False)

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        centre = mean.sigmoid()
        return {"concentration": (centre * (1 - centre)).mean() / (y - centre).square().mean()}
