"""A predictive covariance plus a Gaussian likelihood's noise, whose samples are the sum of its parts'."""

from typing import Any

from linear_operator.operators import (
    AddedDiagLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    PsdSumLinearOperator,
)
from torch import Tensor


class _PlusDiagonal(AddedDiagLinearOperator):
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        latent, noise = self.linear_ops
        if bool((noise.diagonal() < 0).any()):
            return super().zero_mean_mvn_samples(num_samples)
        return latent.zero_mean_mvn_samples(num_samples) + noise.zero_mean_mvn_samples(num_samples)

    def _choose_root_method(self) -> str:
        return "cholesky"


class SampledLinearOperator(LinearOperator):
    """A covariance with a sampler of its own. A plain sum would draw from a Lanczos root, which loses variance."""

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return _PlusDiagonal(self, other)
        if isinstance(other, KroneckerProductLinearOperator):  # Noise that is correlated between outputs
            return PsdSumLinearOperator(self, other)
        return super().__add__(other)
