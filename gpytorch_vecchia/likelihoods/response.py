"""The predictive distribution of the response at each point."""

from collections.abc import Callable
from copy import copy
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator, RootLinearOperator
from torch import Tensor
from torch.distributions import Distribution

from .._entry import entry_point, entry_points
from .._errors import require_memory
from ..adapter.insides import is_interleaved
from ..model.migration.responses import response_state
from .predictive import predictive
from .predictive.points import square_root
from .row_data import are_other_rows, for_new_rows, with_own_weights


@entry_points
class ResponseDistribution(Distribution):
    """∫ p(y | f) N(f; mean, covariance) df at each point, in closed form or at fixed nodes.

    Our likelihoods return this from ``likelihood(latent)``. Construct it yourself for a stock likelihood, which would
    return samples or a joint distribution, or for one of your own.

    With q points the batch shape is (q,), or (q, k) where each has k responses. Densities and quantiles are then those
    of each response by itself. Samples are joint, across responses and across points.

    Args:
        likelihood: any likelihood that a model accepts.
        latent: the model's prediction. Only samples use its covariance between points.
        *args: passed to the likelihood's `forward`, as are keywords such as ``trials=`` or ``noise=``. What a
            model's likelihood holds for each training row is used only if `latent` is of those very rows.
            ``sample_weight=`` gives the rows' weights, which divide a noise or dispersion. It is 1, or for the result
            of `leave_one_out` the training rows' own.
    """

    arg_constraints: Any = {}
    _joint: MultivariateNormal | None = None  # Without it, the points are independent.

    @entry_point
    def __init__(self, likelihood: Likelihood, latent: Distribution, *args: Any, **kwargs: Any) -> None:
        kwargs = with_own_weights(latent, kwargs)
        self._dtype, self._joint = latent.mean.dtype, latent if isinstance(latent, MultivariateNormal) else None
        if are_other_rows(likelihood, latent):
            outputs = latent.mean.shape[-1] if isinstance(latent, MultitaskMultivariateNormal) else None
            likelihood = for_new_rows(likelihood, latent.mean, outputs, args, kwargs)
        self._predictive = predictive(likelihood, latent, *args, **kwargs)
        super().__init__(self._predictive.batch_shape, self._predictive.event_shape, validate_args=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(response_state(state))

    @property
    def support(self) -> Any:
        return self._predictive.central.support

    @property
    @entry_point
    def mean(self) -> Tensor:
        return self._predictive.moments[0].to(self._dtype)

    @property
    @entry_point
    def variance(self) -> Tensor:
        return self._predictive.moments[1].to(self._dtype)

    @property
    @entry_point
    def probs(self) -> Tensor:
        """(..., q, classes): the probability of each class, for a categorical or ordinal response."""
        return self._predictive.probs.to(self._dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log predictive density, or log probability, of each `value`. It is zero for a NaN in a (q, k) table."""
        return self._predictive.log_prob(value).to(self._dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Responses to joint draws of f, so that points which share an effect vary together."""
        if self._joint is None:
            draws = self._predictive.sample(sample_shape)
        else:
            draws = self._predictive.responses_to(_joint_draws(self._joint, torch.Size(sample_shape)))
        return draws.to(self._dtype) if draws.is_floating_point() else draws

    @torch.no_grad()
    def cdf(self, value: Tensor) -> Tensor:
        """P(y ≤ value). Not differentiable."""
        return self._predictive.cdf(value).to(self._dtype)

    @torch.no_grad()
    def icdf(self, value: Tensor | float) -> Tensor:
        """The smallest y with P(Y ≤ y) ≥ `value`. Not differentiable."""
        return self._predictive.icdf(value).to(self._dtype)

    def quantile(self, probability: Tensor | float) -> Tensor:
        """Each point's quantile. A vector of k probabilities gives a result with a leading dimension of k."""
        device = probability.device if isinstance(probability, Tensor) else "cpu"  # `icdf` moves it.
        p = torch.as_tensor(probability, dtype=torch.float64, device=device)
        return self.icdf(p.view(*p.shape, *[1] * len(self.batch_shape)))

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each point's central interval with probability `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not at {level}.")
        return self.icdf((1 - level) / 2), self.icdf((1 + level) / 2)


def _joint_draws(latent: MultivariateNormal, sample_shape: torch.Size) -> Tensor:
    """A covariance without a sampler of its own is factored, since GPyTorch's Lanczos root would lose variance."""
    covariance = latent.lazy_covariance_matrix
    if not sample_shape.numel() * latent.mean.numel():
        return latent.mean.expand(*sample_shape, *latent.mean.shape)
    if type(covariance).zero_mean_mvn_samples is LinearOperator.zero_mean_mvn_samples:
        request = f"A joint sample of {covariance.size(-1):,} values from a dense covariance"
        require_memory(16 * covariance.shape.numel(), request, "Take fewer points")
        options = {"interleaved": is_interleaved(latent)} if isinstance(latent, MultitaskMultivariateNormal) else {}
        root = square_root(covariance.to_dense().double())
        latent = type(latent)(latent.mean.double(), RootLinearOperator(root), **options)
    return latent.sample(sample_shape)


def crps_view(prediction: Distribution) -> tuple[Distribution, Callable[[Tensor], Tensor]]:
    """The prediction point by point, as a `Normal` if it is one, and a function that applies its limits to values."""
    if not isinstance(prediction, ResponseDistribution):
        return prediction, lambda values: values
    inner = prediction._predictive
    inner.require_order("The CRPS")
    pointwise = copy(prediction)
    pointwise._joint = None
    return inner.normal or pointwise, inner.as_recorded
