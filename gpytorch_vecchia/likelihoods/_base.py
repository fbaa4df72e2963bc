"""What our likelihoods share."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from torch import Tensor

from .._entry import entry_points
from .response import ResponseDistribution


@entry_points
class LogConcaveLikelihood(_OneDimensionalLikelihood):
    """Called on a latent distribution, gives a :class:`ResponseDistribution` rather than samples."""

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> ResponseDistribution:
        return ResponseDistribution(self, function_dist, *args, **kwargs)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        return self.marginal(function_dist, *args, **kwargs).log_prob(observations)
