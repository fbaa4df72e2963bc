"""What our likelihoods share."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from .._entry import entry_points
from ..adapter.insides import OneDimensionalLikelihood
from .families import Declarations
from .response import ResponseDistribution
from .row_data import with_neutral_data


@entry_points
class OwnLikelihood(Declarations, Likelihood):
    """Called on a latent distribution, gives a :class:`ResponseDistribution` rather than samples."""

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> ResponseDistribution:
        data = (item for each in self.modules() if isinstance(each, Declarations) for item in each.row_data.items())
        kwargs |= {name: datum.read(kwargs[name]) for name, datum in data if kwargs.get(name) is not None}
        return ResponseDistribution(with_neutral_data(self, kwargs, function_dist), function_dist, *args, **kwargs)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        return self.marginal(function_dist, *args, **kwargs).log_prob(observations)


@entry_points
class ScalarLikelihood(OwnLikelihood, OneDimensionalLikelihood):
    """A likelihood of one latent value a row.

    A subclass defines `forward`, and may say more about it through the members below. They hold only for that
    `forward`: a further subclass that replaces it must say them again.

    Attributes:
        log_concave: whether log p(y | f) is concave in f for every y.
    """

    log_concave = False

    def positive_curvature(self, f: Tensor, curvature: Tensor) -> Tensor:
        """W, which stands for minus the second derivative of log p(y | f), and may not be negative."""
        return curvature.clamp_min(0)

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
        """The targets as noisy values of f, if they are such. `fit` starts the mean and the variances from them."""
        return None

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        """Where `fit` should start parameters that are still at their defaults, by name, given the prior mean of f."""
        return {}
