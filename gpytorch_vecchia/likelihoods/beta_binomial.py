"""Successes that vary more than a binomial allows."""

from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Beta, Binomial, constraints
from torch.nn.functional import logsigmoid

from ._distribution import ScalarDistribution
from ._parameters import Learned, register
from .binomial import TrialsLikelihood

_ENTRIES = 2**18  # Of the terms of a distribution function, at a time


def _log_rising(log_start: Tensor, count: Tensor) -> Tensor:
    """log Γ(a + count) / Γ(a), from log a. The first factor stands apart, so that a may underflow."""
    start = log_start.exp()
    return (log_start + (start + count.clamp_min(1)).lgamma() - (start + 1).lgamma()).where(count > 0, 0)


class BetaBinomial(ScalarDistribution):
    advice = "whole numbers from 0 to the row's trials. Pass counts of successes, not proportions"

    def __init__(self, f: Tensor, trials: Tensor, concentration: Tensor) -> None:
        f, self.total_count = torch.broadcast_tensors(f, trials)
        super().__init__(f)
        self._trials, self.concentration = trials, concentration

    @property
    def support(self) -> Any:
        return constraints.integer_interval(0, self.total_count)

    @property
    def mean(self) -> Tensor:
        return self._trials * self.f.sigmoid()

    @property
    def variance(self) -> Tensor:
        return self.mean * (-self.f).sigmoid() * (self.concentration + self._trials) / (self.concentration + 1)

    def with_weights(self, weights: Tensor) -> "BetaBinomial":
        return BetaBinomial(self.f, self._trials, self.concentration * weights)

    def log_kernel(self, value: Tensor) -> Tensor:
        size = self.concentration.log()
        successes = _log_rising(size + logsigmoid(self.f), value)
        return successes + _log_rising(size + logsigmoid(-self.f), self._trials - value)

    def log_prob(self, value: Tensor) -> Tensor:
        n = self._trials
        choices = (n + 1).lgamma() - (value + 1).lgamma() - (n - value + 1).lgamma()
        return self.log_kernel(value) + choices - _log_rising(self.concentration.log(), n)

    def cdf(self, value: Tensor) -> Tensor:
        value = value.to(self.f).minimum(self._trials)
        total = torch.zeros_like(self.f + value)
        counts = torch.arange(max(int(value.max()) + 1, 0) if value.numel() else 0, device=value.device).to(value)
        for k in counts.view(-1, *[1] * total.dim()).split(_ENTRIES // (total.numel() + 1) + 1):
            total = total + self.log_prob(k).exp().where(k <= value, 0).sum(0)
        return total.clamp_max(1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        alpha, beta = ((self.concentration * f.sigmoid()).clamp_min(1e-30) for f in (self.f, -self.f))
        chance = Beta(alpha, beta, validate_args=False).sample(sample_shape)
        return Binomial(self._trials, chance, validate_args=False).sample()


class BetaBinomialLikelihood(TrialsLikelihood):
    """y counts the successes in `trials` attempts, whose shared probability is beta with mean sigmoid(f).

    The variance is the binomial's times (concentration + trials) / (concentration + 1). The settable `concentration`
    is learned, and large values approach the binomial. The log density is not concave in f.

    Args:
        trials: one number, or one for each training row. In the second case, give the test rows' own when
            predicting: ``likelihood(latent, trials=new_trials)``.
    """

    concentration = Learned()

    def __init__(
        self, trials: Any, concentration_prior: Prior | None = None, concentration_constraint: Interval | None = None
    ) -> None:
        super().__init__(trials)
        register(self, "concentration", concentration_constraint or Positive(), concentration_prior)

    def forward(self, function_samples: Tensor, *args: Any, trials: Any = None, **kwargs: Any) -> BetaBinomial:
        return BetaBinomial(function_samples, self._trials_at(function_samples, trials), self.concentration.squeeze())

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        return {"concentration": y.new_tensor(10.0)}
