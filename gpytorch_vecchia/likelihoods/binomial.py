"""Successes with a logit link."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Bernoulli, Binomial

from .._errors import first_bad_row
from .._inputs import as_tensor
from ._base import LogConcaveLikelihood
from .response import ResponseDistribution


class BernoulliLogitLikelihood(LogConcaveLikelihood):
    """y is 1 with probability sigmoid(f), and else 0."""

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Bernoulli:
        return Bernoulli(logits=function_samples, validate_args=False)


def _as_trials(value: Any) -> Tensor:
    trials = as_tensor(value, "trials")
    trials = trials[:, 0] if trials.dim() == 2 and trials.shape[1] == 1 else trials
    if (row := first_bad_row(torch.atleast_1d((trials >= 0) & (trials.double() % 1 == 0)))) is not None:
        raise ValueError(f"trials must be whole numbers of at least 0, but row {row} is not.")
    return trials.long()


class BinomialLogitLikelihood(LogConcaveLikelihood):
    """y counts the successes in `trials` attempts, each with probability sigmoid(f).

    Args:
        trials: one number, or one for each training row. In the second case, give the test rows' own when
            predicting: ``likelihood(latent, trials=new_trials)``.
    """

    trials: Tensor

    def __init__(self, trials: Any = 1) -> None:
        super().__init__()
        self.register_buffer("trials", _as_trials(trials))

    def forward(self, function_samples: Tensor, *args: Any, trials: Any = None, **kwargs: Any) -> Binomial:
        counts = self.trials if trials is None else torch.as_tensor(trials, device=function_samples.device)
        if counts.dim() and counts.shape[-1] not in (1, function_samples.shape[-1]):
            raise ValueError(
                f"trials has length {counts.shape[-1]}, but there are {function_samples.shape[-1]} rows. Pass one "
                "number, or one for each row."
            )
        return Binomial(counts.to(function_samples), logits=function_samples, validate_args=False)

    def marginal(
        self, function_dist: MultivariateNormal, *args: Any, trials: Any = None, **kwargs: Any
    ) -> ResponseDistribution:
        if trials is None and self.trials.numel() > 1:
            raise ValueError(
                "The training rows have their own trials. Give these rows' too: likelihood(f, trials=...)."
            )
        return super().marginal(
            function_dist, *args, trials=self.trials if trials is None else _as_trials(trials), **kwargs
        )
