"""Distributions that gain or lose mass at zero."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from ._cdf import conditional_cdf
from ._distribution import log_density
from .support import counts_from_zero, ends, is_discrete, possible


def _cdf_anywhere(given: Distribution, y: Tensor) -> Tensor:
    """P(Y ≤ y), also beyond the support and between whole numbers."""
    least, most = ends(given, y)
    y = y.floor() if is_discrete(given) else y
    below, above = (y < least) if is_discrete(given) else (y <= least), y >= most
    return conditional_cdf(given, possible(given, y, ~(below | above))).where(~below, 0).where(~above, 1)


class ZeroTruncated(Distribution):
    """A count, given that it is not zero."""

    arg_constraints: Any = {}

    def __init__(self, counts: Distribution) -> None:
        self.counts = counts
        super().__init__(counts.batch_shape, validate_args=False)

    @property
    def support(self) -> Any:
        most = getattr(self.counts.support, "upper_bound", None)
        return constraints.positive_integer if most is None else constraints.integer_interval(1, most)

    @cached_property
    def kept(self) -> Tensor:
        """The probability that the count is not zero."""
        kept = -log_density(self.counts, torch.zeros_like(self.counts.mean)).expm1()
        return kept.clamp_min(torch.finfo(kept.dtype).tiny)

    @property
    def mean(self) -> Tensor:
        return (self.counts.mean / self.kept).clamp_min(1)

    @property
    def variance(self) -> Tensor:
        return (self.counts.variance / self.kept - self.mean.square() * (1 - self.kept)).clamp_min(0)

    def log_prob(self, value: Tensor) -> Tensor:
        return log_density(self.counts, value) - self.kept.log()

    def cdf(self, value: Tensor) -> Tensor:
        return (1 - (1 - _cdf_anywhere(self.counts, value)) / self.kept).clamp(0, 1).where(value >= 1, 0)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """A zero is replaced by inverting the distribution function. Drawing again could take for ever."""
        draws = self.counts.sample(sample_shape).to(self.kept)
        level = torch.rand_like(draws)
        low, high = (draws - 1).clamp_min(0), draws.clamp_min(1)
        short = draws == 0
        while bool((short := short & (self.cdf(high) < level)).any()):
            low, high = high.where(short, low), high * (1 + short)
        while bool((undecided := (low < (middle := ((low + high) / 2).floor())) & (middle < high)).any()):
            enough = self.cdf(middle) >= level
            low, high = middle.where(undecided & ~enough, low), middle.where(undecided & enough, high)
        return high


class WithZeros(Distribution):
    """A draw from `base` with probability sigmoid(`logits`), and else zero. Only a count may be zero itself."""

    arg_constraints: Any = {}

    def __init__(self, logits: Tensor, base: Distribution) -> None:
        self.logits, self.base = logits, base
        super().__init__(torch.broadcast_shapes(logits.shape, base.batch_shape), validate_args=False)

    @property
    def support(self) -> Any:
        most, discrete = getattr(self.base.support, "upper_bound", None), is_discrete(self.base)
        if most is None:
            return constraints.nonnegative_integer if discrete else constraints.nonnegative
        return constraints.integer_interval(0, most) if discrete else constraints.interval(0.0, most)

    @property
    def has_atom(self) -> bool:
        return not is_discrete(self.base)

    @property
    def mean(self) -> Tensor:
        return self.logits.sigmoid() * self.base.mean

    @property
    def variance(self) -> Tensor:
        return self.logits.sigmoid() * (self.base.variance + (-self.logits).sigmoid() * self.base.mean.square())

    def _values(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=self.logits.dtype, device=self.logits.device)

    def log_prob(self, value: Any) -> Tensor:
        y, off = self._values(value), logsigmoid(-self.logits)
        drawn = logsigmoid(self.logits) + log_density(self.base, possible(self.base, y, ~(y <= 0)))
        if counts_from_zero(self.base):  # Unlike logaddexp, this has finite second derivatives far out.
            off = off - logsigmoid(off - drawn)
        return drawn.where(y != 0, off).where(~(y < 0), -math.inf)

    def cdf(self, value: Any) -> Tensor:
        y = self._values(value)
        total = (-self.logits).sigmoid() + self.logits.sigmoid() * _cdf_anywhere(self.base, y)
        return total.clamp_max(1).where(~(y < 0), 0)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        draws = self.base.sample(sample_shape).to(self.logits)
        return draws.where(torch.rand_like(draws) < self.logits.sigmoid(), 0)
