"""Classes with probabilities softmax(M f), in closed form."""

from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Categorical

from ..support import check_labels
from .base import Family, ShapeError


class Softmax(Family):
    """The curvature is Mᵀ(diag p − ppᵀ)M, whatever the label. Without mixing weights, M is the identity.

    The stock `forward` is never called: it transposes f when there are as many rows as outputs.
    """

    known_log_concave = True

    def __init__(self, likelihood: Likelihood, outputs: int, /, *args: Any, **kwargs: Any) -> None:
        super().__init__(likelihood, outputs)
        self.mixing: Tensor | None = getattr(self._in_double, "mixing_weights", None)
        self.ignores_shift = self.mixing is None

    def response_mean(self, f: Tensor) -> Tensor:
        return self._logits(f).softmax(-1)

    def _logits(self, f: Tensor) -> Tensor:
        return f if self.mixing is None else f @ self.mixing.mT

    def distribution(self, f: Tensor) -> Categorical:
        return Categorical(logits=self._logits(f), validate_args=False)

    def checked(self, y: Tensor, name: str) -> Tensor:
        if y.dim() != 1:
            raise ShapeError(
                f"{name} has shape {tuple(y.shape)}, but {type(self.likelihood).__name__} takes one label for each "
                "row. Turn one-hot rows into labels with `.argmax(-1)`."
            )
        check_labels(y, self.likelihood.num_classes, name)
        return y

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        log_probs = self._logits(f).mT.contiguous().log_softmax(-2)  # A short last dimension would be slow.
        return log_probs.gather(-2, y.long().expand(f.shape[:-1])[..., None, :])[..., 0, :]

    def scores(self, f: Tensor, y: Tensor) -> Tensor:
        scores = self._logits(f).detach().mT.contiguous().softmax(-2).neg_()
        scores += torch.zeros_like(scores[(0,) * (f.dim() - 2)]).scatter_(0, y.long()[None], 1.0)
        return scores.mT if self.mixing is None else scores.mT @ self.mixing.detach()

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        p = self.response_mean(f)
        score = torch.zeros_like(p).scatter_(-1, y.long()[:, None], 1.0) - p
        if self.mixing is None:
            return score, p[:, :, None]
        centred = self.mixing - (p @ self.mixing)[:, None, :]  # A Gram matrix stays semi-definite under rounding.
        return score @ self.mixing, centred.mT @ (p[:, :, None] * centred)
