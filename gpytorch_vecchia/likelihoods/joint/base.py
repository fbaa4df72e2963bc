"""What inference asks of a likelihood of several outputs."""

from abc import ABC, abstractmethod

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution

from ...adapter.copies import in_double


class ShapeError(ValueError):
    """The likelihood, the number of outputs and the targets' shape do not go together."""


class JointConditional(ABC):
    """A likelihood of c latent values a row, in float64.

    f has shape (..., n, c). The targets y have shape (n,) for one response, and else (n, k) with NaN for missing.

    Attributes:
        known_log_concave: whether the curvature is positive semi-definite for every f and y.
        separate: whether the curvature and its substitute are diagonal for every f and y.
        ignores_shift: whether adding one number to all of a row's outputs changes nothing.
    """

    known_log_concave = False
    separate = False
    ignores_shift = False

    def __init__(self, likelihood: Likelihood, outputs: int) -> None:
        self.likelihood, self.outputs = likelihood, outputs
        with torch.inference_mode(False):
            self._in_double = in_double(likelihood)

    @abstractmethod
    def distribution(self, f: Tensor) -> Distribution:
        """The distribution of the responses."""

    @abstractmethod
    def checked(self, y: Tensor, name: str) -> Tensor:
        """The targets as the other methods take them, or an error that says what is wrong with them."""

    @abstractmethod
    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        """(..., n): the log density of the targets present in each row."""

    @abstractmethod
    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's gradient (n, c) and negated Hessian (n, c, c). They carry gradients unless those are off."""

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        """A positive semi-definite substitute for the curvature, where that may be indefinite."""
        return curvature

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
        """(n, c): the targets as noisy values of f, with NaN where they are not. None if they are so nowhere."""
        return None

    def _as_table(self, y: Tensor, name: str) -> Tensor:
        """For likelihoods with a target for each output."""
        table = y[:, None] if y.dim() == 1 else y
        if table.shape[1] != self.outputs:
            raise ShapeError(
                f"{name} has shape {tuple(y.shape)}, but a multi-output model with {type(self.likelihood).__name__} "
                f"and {self.outputs} outputs needs shape ({len(y)}, {self.outputs}). Mark missing targets with NaN."
            )
        return table
