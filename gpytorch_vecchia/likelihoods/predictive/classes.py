"""The probability of each class."""

from functools import cached_property
from typing import Any

from torch import Tensor

from ..._errors import UnsupportedError
from ..._inputs import as_tensor
from ..support import check_labels
from .mixture import MixturePredictive
from .points import square_root


class ClassPredictive(MixturePredictive):
    """A categorical response. Its mean and variance are those of the label as a number."""

    @cached_property
    def probs(self) -> Tensor:
        covariances = self._latent.covariances
        if self._family.ignores_shift:  # The common shift may have most of the variance. No node is spent on it.
            covariances = covariances - covariances.mean(-1, keepdim=True)
            covariances = covariances - covariances.mean(-2, keepdim=True)
        return self._latent.average(self._family.response_mean, square_root(covariances))

    def _integrate_moments(self) -> tuple[Tensor, Tensor]:
        labels = self.probs.new_tensor(range(self.probs.shape[-1]))
        mean = self.probs @ labels
        return mean, (self.probs * (labels - mean[..., None]).square()).sum(-1)

    def log_prob(self, value: Any) -> Tensor:
        y = self._as_responses(as_tensor(value, "value"))
        check_labels(y, self.probs.shape[-1], "value")
        return self.probs.expand(*y.shape, -1).gather(-1, y.long()[..., None])[..., 0].clamp_min(1e-300).log()

    def require_order(self, request: str) -> None:
        raise UnsupportedError(
            f"{request} is not defined for classes, which have no order. Use `probs` or the log score."
        )
