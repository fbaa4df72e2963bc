"""The response under a likelihood of one output, in closed form or by quadrature."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor
from torch.distributions import Normal

from ..._errors import UnsupportedError
from ..._inputs import as_tensor
from .._cdf import conditional_cdf
from .._censoring import Censored
from .._quadrature import find_peak, normal_panels
from ..conditional import Conditional
from .base import Predictive


class ScalarPredictive(Predictive):
    """∫ p(y | f) N(f; mean, variance) df, separately at each point."""

    def __init__(self, conditional: Conditional, mean: Tensor, variance: Tensor) -> None:
        self._conditional, self._loc, self.batch_shape = conditional, mean.double(), mean.shape
        self._scale = torch.maximum(variance.double().clamp_min(1e-100).sqrt(), 1e-9 * self._loc.abs())
        self.central = conditional.distribution(self._loc)

    @property
    def support(self) -> Any:
        return self.central.support

    def log_prob(self, value: Tensor) -> Tensor:
        y = self._as_values(value)
        self._conditional.check_support(self.central, y, "value")
        if self.normal is not None:
            return self.normal.log_prob(y)
        total = torch.full_like(y, -math.inf)
        for f, log_weights in self._panels(y):
            terms = (self._conditional.log_prob(f, y) + log_weights).nan_to_num(-1e300, neginf=-1e300)
            total = torch.logaddexp(total, terms.logsumexp(0))
        return total

    def sample(self, sample_shape: Any) -> Tensor:
        f = Normal(self._loc, self._scale, validate_args=False).sample(sample_shape)
        return self._conditional.distribution(f).sample()

    def cdf(self, value: Any) -> Tensor:
        return self._cdf(self._as_values(value))

    def icdf(self, value: Any) -> Tensor:
        p = self._per_point(value)
        if self.normal is not None:
            return self.normal.icdf(check_probabilities(p))
        quantiles = invert_cdf(self._cdf, p, self.moments, self.support)
        if not self._has_atom:
            return quantiles
        least = bounds(self.support, p)[0]
        return quantiles.where(p > self._cdf(least.expand_as(self._loc)), least)

    @property
    def probs(self) -> Tensor:
        if (classes := getattr(self.central, "num_classes", None)) is None:
            return super().probs
        labels = torch.arange(classes, device=self._loc.device).view(-1, *[1] * self._loc.dim())
        return self.log_prob(labels.expand(-1, *self._loc.shape)).movedim(0, -1).softmax(-1)

    @property
    def _has_atom(self) -> bool:
        return getattr(self.central, "has_atom", False)

    @cached_property
    def normal(self) -> Normal | None:
        if not (isinstance(self.central, Normal) and self._conditional.adds_normal_noise):
            return None
        return Normal(self._loc, (self._scale.square() + self.central.variance).sqrt(), validate_args=False)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        if self.normal is not None:
            return self.normal.mean, self.normal.variance
        if (closed_form := self._conditional.moments(self._loc, self._scale.square())) is not None:
            return closed_form
        centre = self.central.mean.detach()
        first = second = torch.zeros_like(self._loc)
        for f, log_weights in normal_panels(self._loc, self._scale, []):
            given, weights = self._conditional.distribution(f), log_weights.exp()
            first = first + (weights * (given.mean - centre)).sum(0)
            second = second + (weights * (given.variance + (given.mean - centre).square())).sum(0)
        return centre + first, second - first.square()

    def as_recorded(self, values: Tensor) -> Tensor:
        if not isinstance(self.central, Censored):
            return values
        if bool(self.central.sides.any()):
            raise UnsupportedError("The CRPS is not defined for rows marked as `censored`. Use the log score.")
        return self.central.limited(values)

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
            if isinstance(self.central, Censored):
                peaks.append(self.central.cliff(self.central.limited(y)))
        return normal_panels(loc, scale, peaks)

    @torch.no_grad()
    def _cdf(self, y: Tensor) -> Tensor:
        if self.normal is not None:
            return self.normal.cdf(y)
        least, most = bounds(self.support, y)
        inside = y.floor().clamp(least, most) if self.support.is_discrete else y.clamp(least + 1e-300, most - 1e-16)
        inside = y.clamp(least, most) if self._has_atom else inside
        if isinstance(self.central, Censored):  # The distribution function is that of the true value.
            panels = normal_panels(self._loc.expand_as(y), self._scale.expand_as(y), [self.central.cliff(inside)])
        else:
            panels = self._panels(inside)
        total = torch.zeros_like(y)
        for f, log_weights in panels:
            # At an atom the distribution function needs no series, so nodes that count for nothing are sent there.
            values = inside.where(log_weights > -32, least) if self._has_atom else inside
            total += (conditional_cdf(self._conditional.distribution(f), values) * log_weights.exp()).nansum(0)
        return total.clamp(0, 1).where(y >= least, 0).where(y < most, 1)


def bounds(support: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    default = (0, 1) if support is torch.distributions.constraints.boolean else (-math.inf, math.inf)
    least, most = getattr(support, "lower_bound", default[0]), getattr(support, "upper_bound", default[1])
    return like.new_zeros(()) + least, like.new_zeros(()) + most


def check_probabilities(p: Tensor) -> Tensor:
    if not bool(((p > 0) & (p < 1)).all()):
        raise ValueError("Probabilities must lie strictly between 0 and 1.")
    return p


def invert_cdf(cdf: Callable[[Tensor], Tensor], p: Tensor, moments: tuple[Tensor, Tensor], support: Any) -> Tensor:
    """The smallest y with cdf(y) ≥ p. Cantelli's inequality brackets it."""
    if not check_probabilities(p).numel():
        return p
    (mean, variance), (least, most) = moments, bounds(support, p)
    low = torch.maximum(mean - (variance * (1 - p) / p).sqrt() * 1.01, least)
    high = torch.minimum(mean + (variance * p / (1 - p)).sqrt() * 1.01, most)
    if support.is_discrete:
        low, high = low.floor(), high.ceil()
        while bool((low < high).any()):
            middle = ((low + high) / 2).floor()
            enough = (cdf(middle) >= p) | (middle == high)
            low, high = low.where(enough, middle + 1), middle.where(enough, high)
        return high
    if bool((least >= 0).all()):  # Small quantiles of a positive amount span many decades.
        low = torch.maximum(low, (1e-4 * high).where(cdf(1e-4 * high) < p, 0))
        return _root(lambda t: cdf(t.exp()) - p, low.clamp_min(1e-300).log(), high.log()).exp()
    spread = (high - low).clamp_min(1e-300)
    return low + spread * _root(lambda t: cdf(low + spread * t) - p, 0 * p, 0 * p + 1)


def _root(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The elementwise zero of an increasing function, or the end of the bracket nearest to it."""
    resting = low.cpu().numpy().flatten()

    def on_unfinished(t: np.ndarray, index: np.ndarray) -> np.ndarray:
        trial = resting.copy()  # The likelihood may have an argument for each point, so all points are evaluated.
        trial[index] = t
        return function(torch.from_numpy(trial).view(low.shape).to(low.device)).cpu().numpy().ravel()[index]

    bracket = resting.copy(), high.cpu().numpy().ravel()
    result = find_root(on_unfinished, bracket, args=(np.arange(len(resting)),), tolerances={"xatol": 1e-9})
    ends = np.where(result.f_bracket[0] > 0, *result.bracket)
    return torch.from_numpy(np.where(result.success, result.x, ends)).view(low.shape).to(low.device)
