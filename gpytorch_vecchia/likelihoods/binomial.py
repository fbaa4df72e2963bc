"""Successes with a logit link."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Binomial

from .._errors import first_bad_row
from .._inputs import as_tensor
from ._base import ScalarLikelihood
from ._distribution import check_length
from .families import RowDatum
from .families.closed import Logit


class BernoulliLogitLikelihood(ScalarLikelihood):
    """y is 1 with probability sigmoid(f), and else 0."""

    log_concave = True
    closed_form = Logit

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Bernoulli:
        return Bernoulli(logits=function_samples, validate_args=False)


def _as_trials(value: Any) -> Tensor:
    trials = as_tensor(value, "trials")
    trials = trials[:, 0] if trials.dim() == 2 and trials.shape[1] == 1 else trials
    if (row := first_bad_row(torch.atleast_1d((trials >= 0) & (trials.double() % 1 == 0)))) is not None:
        raise ValueError(f"trials must be whole numbers of at least 0, but row {row} is not.")
    return trials.long()


class TrialsLikelihood(ScalarLikelihood):
    """Counts out of a known number of trials, which new rows bring with them."""

    trials: Tensor
    row_data = {"trials": RowDatum(_as_trials)}

    def __init__(self, trials: Any = 1) -> None:
        super().__init__()
        self.register_buffer("trials", _as_trials(trials))

    def _trials_at(self, f: Tensor, trials: Any) -> Tensor:
        counts = self.trials if trials is None else torch.as_tensor(trials, device=f.device)
        return check_length(counts, "trials", f).to(f)


class BinomialLogitLikelihood(TrialsLikelihood):
    """y counts the successes in `trials` attempts, each with probability sigmoid(f).

    Args:
        trials: one number, or one for each training row. In the second case, give the test rows' own when
            predicting: ``likelihood(latent, trials=new_trials)``.
    """

    log_concave = True

    def forward(self, function_samples: Tensor, *args: Any, trials: Any = None, **kwargs: Any) -> Binomial:
        return Binomial(self._trials_at(function_samples, trials), logits=function_samples, validate_args=False)
