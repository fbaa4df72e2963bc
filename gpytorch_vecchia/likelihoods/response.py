"""The predictive distribution of the response at each point."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from scipy.optimize.elementwise import find_root
from torch import Tensor
from torch.distributions import Distribution, Normal

from .._entry import entry_point, entry_points
from .._inputs import as_tensor
from ._cdf import conditional_cdf
from ._quadrature import find_peak, normal_panels
from .conditional import Conditional


@entry_points
class ResponseDistribution(Distribution):
    """∫ p(y | f) N(f; mean, variance) df, separately at each point, in closed form or by quadrature.

    Our likelihoods return this from ``likelihood(latent)``. Construct it yourself for a stock likelihood, which would
    return samples or a joint distribution, or for one of your own.

    Args:
        likelihood: any one-dimensional likelihood.
        latent: the model's prediction. Only its mean and variance are used.
        *args: passed to the likelihood's `forward`, as are keywords such as ``trials=`` or ``noise=``.
    """

    arg_constraints: Any = {}

    @entry_point
    def __init__(self, likelihood: Likelihood, latent: Distribution, *args: Any, **kwargs: Any) -> None:
        self._likelihood, self._conditional = likelihood, Conditional(likelihood, *args, **kwargs)
        self._dtype, self._loc = latent.mean.dtype, latent.mean.double()
        self._scale = torch.maximum(latent.variance.double().clamp_min(1e-100).sqrt(), 1e-9 * self._loc.abs())
        self._central = self._conditional.distribution(self._loc)
        super().__init__(self._loc.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self._central.support

    @property
    @entry_point
    def mean(self) -> Tensor:
        return self._cached_moments[0].to(self._dtype)

    @property
    @entry_point
    def variance(self) -> Tensor:
        return self._cached_moments[1].to(self._dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log predictive density, or log probability, of each point's `value`."""
        y = self._as_values(value)
        self._conditional.check_support(self._central, y, "value")
        if self._normal is not None:
            return self._normal.log_prob(y).to(self._dtype)
        total = torch.full_like(y, -math.inf)
        for f, log_weights in self._panels(y):
            terms = (self._conditional.log_prob(f, y) + log_weights).nan_to_num(-1e300, neginf=-1e300)
            total = torch.logaddexp(total, terms.logsumexp(0))
        return total.to(self._dtype)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Independent draws at each point. For joint draws, use ``likelihood(latent.sample()).sample()``."""
        with torch.no_grad():
            f = Normal(self._loc, self._scale, validate_args=False).sample(sample_shape)
            return self._conditional.distribution(f).sample().to(self._dtype)

    def cdf(self, value: Tensor) -> Tensor:
        """P(y ≤ value). Not differentiable."""
        return self._cdf(self._as_values(value)).to(self._dtype)

    @torch.no_grad()
    def icdf(self, value: Tensor | float) -> Tensor:
        """The smallest y with P(Y ≤ y) ≥ `value`. Not differentiable."""
        p = self._per_point(value)
        if not bool(((p > 0) & (p < 1)).all()):
            raise ValueError("Probabilities must lie strictly between 0 and 1.")
        if self._normal is not None or not p.numel():
            return (p if self._normal is None else self._normal.icdf(p)).to(self._dtype)
        # Cantelli's inequality brackets the quantile.
        mean, variance = self._cached_moments
        least, most = self._bounds
        low = torch.maximum(mean - (variance * (1 - p) / p).sqrt() * 1.01, least)
        high = torch.minimum(mean + (variance * p / (1 - p)).sqrt() * 1.01, most)
        if self.support.is_discrete:
            low, high = low.floor(), high.ceil()
            while bool((low < high).any()):
                middle = ((low + high) / 2).floor()
                enough = (self._cdf(middle) >= p) | (middle == high)
                low, high = low.where(enough, middle + 1), middle.where(enough, high)
            return high.to(self._dtype)
        if bool((least >= 0).all()):  # Small quantiles of a positive amount span many decades.
            return (
                _root(lambda t: self._cdf(t.exp()) - p, low.clamp_min(1e-300).log(), high.log()).exp().to(self._dtype)
            )
        spread = (high - low).clamp_min(1e-300)
        return (low + spread * _root(lambda t: self._cdf(low + spread * t) - p, 0 * p, 0 * p + 1)).to(self._dtype)

    def quantile(self, probability: Tensor | float) -> Tensor:
        """Each point's quantile. A vector of k probabilities gives a result with a leading dimension of k."""
        p = torch.as_tensor(probability, dtype=torch.float64, device=self._loc.device)
        return self.icdf(p.view(*p.shape, *[1] * self._loc.dim()))

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each point's central interval with probability `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not at {level}.")
        return self.icdf((1 - level) / 2), self.icdf((1 + level) / 2)

    @cached_property
    def _normal(self) -> Normal | None:
        """The closed form, if the likelihood adds normal noise of fixed variance."""
        if not (isinstance(self._central, Normal) and self._conditional.known_log_concave):
            return None
        return Normal(self._loc, (self._scale.square() + self._central.variance).sqrt(), validate_args=False)

    @cached_property
    def _cached_moments(self) -> tuple[Tensor, Tensor]:
        return self._moments() if self._normal is None else (self._normal.mean, self._normal.variance)

    def _moments(self) -> tuple[Tensor, Tensor]:
        centre = self._central.mean.detach()
        first = second = torch.zeros_like(self._loc)
        for f, log_weights in normal_panels(self._loc, self._scale, []):
            given, weights = self._conditional.distribution(f), log_weights.exp()
            first = first + (weights * (given.mean - centre)).sum(0)
            second = second + (weights * (given.variance + (given.mean - centre).square())).sum(0)
        return centre + first, second - first.square()

    @property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        default = (0, 1) if self.support is torch.distributions.constraints.boolean else (-math.inf, math.inf)
        least, most = getattr(self.support, "lower_bound", default[0]), getattr(self.support, "upper_bound", default[1])
        return self._loc.new_zeros(()) + least, self._loc.new_zeros(()) + most

    def _as_values(self, value: Any) -> Tensor:
        """Targets, which may come as a column."""
        y = as_tensor(value, "value")
        return self._per_point(y[..., 0] if y.shape == (*self._loc.shape, 1) and self._loc.shape[-1:] != (1,) else y)

    def _per_point(self, value: Any) -> Tensor:
        y = as_tensor(value, "value").to(self._loc)
        if y.dim() and self._loc.dim() and y.shape[-1] != 1 and self._loc.shape[-1] not in (1, y.shape[-1]):
            raise ValueError(f"value has length {y.shape[-1]}, but there are {self._loc.shape[-1]} points.")
        return y.expand(torch.broadcast_shapes(y.shape, self._loc.shape))

    def _panels(self, y: Tensor) -> Any:
        """A rule that resolves p(y | f) N(f): about its mode, and about the likelihood's own if that may differ."""
        loc, scale = self._loc.expand_as(y), self._scale.expand_as(y)

        def slopes(f: Tensor) -> tuple[Tensor, Tensor]:
            score, curvature = self._conditional.derivatives(f, y)
            return score - (f - loc) / scale.square(), curvature + scale**-2

        with torch.no_grad():
            peaks = [find_peak(slopes, loc, scale, max_doublings=40)]
            if not self._conditional.known_log_concave:
                peaks.append(find_peak(lambda f: self._conditional.derivatives(f, y), loc, scale, max_doublings=4))
        return normal_panels(loc, scale, peaks)

    @torch.no_grad()
    def _cdf(self, y: Tensor) -> Tensor:
        if self._normal is not None:
            return self._normal.cdf(y)
        least, most = self._bounds
        inside = y.floor().clamp(least, most) if self.support.is_discrete else y.clamp(least + 1e-300, most - 1e-16)
        total = torch.zeros_like(y)
        for f, log_weights in self._panels(inside):
            total += (conditional_cdf(self._conditional.distribution(f), inside) * log_weights.exp()).nansum(0)
        return total.clamp(0, 1).where(y >= least, 0).where(y < most, 1)


def _root(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The elementwise zero of an increasing function, or the end of the bracket nearest to it."""
    trial = low.cpu().numpy().flatten()

    def on_unfinished(t: np.ndarray, index: np.ndarray) -> np.ndarray:
        trial[index] = t  # The likelihood may have an argument for each point, so all points are evaluated.
        return function(torch.from_numpy(trial).view(low.shape).to(low.device)).cpu().numpy().ravel()[index]

    bracket = trial.copy(), high.cpu().numpy().ravel()
    result = find_root(on_unfinished, bracket, args=(np.arange(len(trial)),), tolerances={"xatol": 1e-9})
    ends = np.where(result.f_bracket[0] > 0, *result.bracket)
    return torch.from_numpy(np.where(result.success, result.x, ends)).view(low.shape).to(low.device)
