"""Classes with a softmax link."""

from typing import Any

from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Categorical

from .._entry import entry_points
from .._errors import require_count
from .response import ResponseDistribution


@entry_points
class CategoricalLogitLikelihood(Likelihood):
    """y is class k, counted from 0, with probability softmax(f)[k]. The model has an output for each class.

    Called on a prediction, it gives a :class:`ResponseDistribution` whose `probs` has a row for each point.
    """

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        require_count(num_classes, "num_classes", least=2)
        self.num_classes = int(num_classes)

    @property
    def num_outputs(self) -> int:
        return self.num_classes

    @property
    def _is_softmax(self) -> bool:
        """False if a subclass has changed the distribution."""
        return type(self).forward is CategoricalLogitLikelihood.forward

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Categorical:
        if function_samples.shape[-1:] != (self.num_classes,):
            raise ValueError(
                f"The latent values have shape {tuple(function_samples.shape)}, but the last dimension must have one "
                f"for each of the {self.num_classes} classes."
            )
        return Categorical(logits=function_samples, validate_args=False)

    def marginal(self, function_dist: MultitaskMultivariateNormal, *args: Any, **kwargs: Any) -> ResponseDistribution:
        return ResponseDistribution(self, function_dist, *args, **kwargs)

    def log_marginal(
        self, observations: Tensor, function_dist: MultitaskMultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        return self.marginal(function_dist, *args, **kwargs).log_prob(observations)
