"""The commonest families in closed form, which spares a small model's step or a sweep much of its time."""

import math

import torch
from torch import Tensor

from .scalar import ScalarFamily


class OneNoise(ScalarFamily):
    """GPyTorch's `GaussianLikelihood` with a single noise."""

    def _precisions(self) -> Tensor:
        own = 1 / self._in_double.noise_covar.noise[0]
        return own if self.weights is None else own * self.weights

    def checked(self, y: Tensor, name: str) -> Tensor:
        return y if y.dim() == 1 and bool(y.sum().isfinite()) else super().checked(y, name)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        precisions = self._precisions()
        return ((precisions / math.tau).log() - precisions * (y - f).square()) / 2

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        score = (precisions := self._precisions()) * (y - f)
        return score, precisions.expand_as(score).contiguous()


class LogLinkPoisson(ScalarFamily):
    """Counts with the mean exp(f)."""

    _factorials: tuple[Tensor, Tensor] | None = None  # The last counts, and their log factorials

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        if (known := self._factorials) is None or not torch.equal(known[0], y):
            known = self._factorials = y.clone(), (y + 1).lgamma()
        return y * f - f.exp() - known[1]

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return y - (mean := f.exp()), mean


class Logit(ScalarFamily):
    """Successes with the probability sigmoid(f)."""

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        success, failure = f.sigmoid(), (-f).sigmoid()  # Each keeps its digits where it is tiny.
        return torch.lerp(-success, failure, y), success * failure
