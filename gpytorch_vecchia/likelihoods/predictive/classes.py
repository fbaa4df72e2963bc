"""The probability of each class."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.distributions import Categorical

from ..._errors import UnsupportedError
from ..._inputs import as_tensor
from ..joint import JointConditional
from ..joint.softmax import check_labels
from .mixture import MixturePredictive
from .points import Points, square_root


class ClassPredictive(MixturePredictive):
    """A categorical response. Its mean and variance are those of the label as a number."""

    def __init__(
        self, conditional: JointConditional, points: Points, probabilities: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(conditional, points)
        self._probabilities = probabilities

    @cached_property
    def probs(self) -> Tensor:
        blocks = self._points.blocks
        if self._conditional.ignores_shift:  # The common shift may have most of the variance. No node is spent on it.
            blocks = blocks - blocks.mean(-1, keepdim=True)
            blocks = blocks - blocks.mean(-2, keepdim=True)
        return self._points.average(self._probabilities, square_root(blocks))

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        labels = self.probs.new_tensor(range(self.probs.shape[-1]))
        mean = self.probs @ labels
        return mean, (self.probs * (labels - mean[..., None]).square()).sum(-1)

    def log_prob(self, value: Any) -> Tensor:
        y = self._broadcast(as_tensor(value, "value"))
        check_labels(y, self.probs.shape[-1], "value")
        return self.probs.expand(*y.shape, -1).gather(-1, y.long()[..., None])[..., 0].clamp_min(1e-300).log()

    def sample(self, sample_shape: Any) -> Tensor:
        return Categorical(self.probs, validate_args=False).sample(sample_shape)

    def require_order(self, request: str) -> None:
        raise UnsupportedError(
            f"{request} is not defined for classes, which have no order. Use `probs` or the log score."
        )
