"""What a prior's `Ties` C take from the covariance A⁻¹ of the posterior without them, by Woodbury's identity."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..latent import Curvature, Precision


class Tied(NamedTuple):
    """The covariance loses `root` times its transpose.

    Attributes:
        solved: X = A⁻¹C.
        factor: the Cholesky factor of I + CᵀX.
    """

    columns: Tensor
    solved: Tensor
    factor: Tensor

    @classmethod
    def of(cls, columns: Tensor, solve: Callable[[Tensor], Tensor]) -> "Tied":
        inner = columns.T @ (solved := solve(columns))
        return cls(columns, solved, torch.linalg.cholesky((inner + inner.T) / 2 + torch.ones_like(inner[0]).diag()))

    @property
    def root(self) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, self.solved, upper=True, left=False).contiguous()

    def corrected(self, x: Tensor, noise: Tensor | float = 0.0) -> Tensor:
        """From a solution without the ties to that with them. With white `noise`, the same for draws."""
        return x - self.solved @ torch.cholesky_solve(self.columns.T @ x + noise, self.factor)

    def log_ratio(self, precision: Precision, curvature: Curvature) -> Tensor:
        """What the ties add to log det AQ⁻¹. This form is stationary in X, which therefore counts as a constant."""
        assert precision.ties is not None
        inner = self.solved.T @ (2 * precision.ties.columns - curvature.plus(precision.untied, self.solved))
        return torch.logdet((inner + inner.T) / 2 + torch.ones_like(inner[0]).diag()) - precision.ties.logdet
