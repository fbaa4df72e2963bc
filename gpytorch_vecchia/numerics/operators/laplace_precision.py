"""The Laplace precision W + BᵀD⁻¹B."""

from typing import Any

import torch
from linear_operator import settings
from linear_operator.operators import LinearOperator, MatmulLinearOperator, RootLinearOperator
from torch import Tensor

from ..latent import weight_roots
from ._weighted import CovarianceForm, Unhooked
from .base import PrecisionOperator
from .system import SystemLinearOperator


class _WideRoot(LinearOperator):
    """[√W, R] for a square R, or its transpose."""

    def __init__(self, root: LinearOperator, weights: Tensor, transposed: bool = False) -> None:
        super().__init__(root, weights, transposed=transposed)
        self._root, self._weights, self._transposed = root, weights, transposed

    def _size(self) -> torch.Size:
        n = len(self._weights)
        return torch.Size([*self._root.batch_shape, *((2 * n, n) if self._transposed else (n, 2 * n))])

    def _transpose_nonbatch(self) -> LinearOperator:
        return _WideRoot(self._root, self._weights, not self._transposed)

    def _matmul(self, rhs: Tensor) -> Tensor:
        roots = weight_roots(self._weights).to(self.dtype)
        if self._transposed:
            return torch.cat(torch.broadcast_tensors(roots * rhs, self._root._t_matmul(rhs)), -2)
        first, second = rhs.chunk(2, -2)
        return roots * first + self._root._matmul(second)


class LaplacePrecisionLinearOperator(SystemLinearOperator, PrecisionOperator):
    """A = W + BᵀD⁻¹B, the precision of a Laplace approximation under a Vecchia prior.

    Products, the diagonal and samples are exact and cost O(nm). Solves use preconditioned conjugate gradients. The
    log-determinant uses stochastic Lanczos quadrature, and its gradient has the preconditioner as control variate.

    Args:
        precision: BᵀD⁻¹B.
        weights: (n,), the diagonal of W. Zeros are allowed.
        preconditioner: as for :class:`~gpytorch_vecchia.IterativeSolver`, and so are the next three.
        num_probes: random vectors for the log-determinant.
        tolerance: relative. The default is 1e-8 for solves, and 1e-3 or less for the log-determinant.
        max_iterations: of conjugate gradients.
        seed: fixes the probes. By default they come from torch's generator.
    """

    def covariance_form(self) -> LinearOperator:
        """I + √W Σ̃ √W, which is Σ̃ + W⁻¹ scaled on both sides. Its hooks carry LRAC, which does not apply to A."""
        return self._sibling(CovarianceForm)

    def sqrt_inv_matmul(self, rhs: Tensor, lhs: Tensor | None = None) -> Any:
        # Given a preconditioner, the stock routine applies some root of A⁻¹, but not the symmetric one.
        return self._sibling(Unhooked).sqrt_inv_matmul(rhs, lhs)

    def _root(self) -> LinearOperator:
        return _WideRoot(self.precision.root_decomposition().root, self.weights)

    def _has_wide_root(self, method: str | None) -> bool:
        return method is None and self.size(-1) > settings.max_cholesky_size.value()

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """The exact n × 2n root [√W, BᵀD^-½], or a square Cholesky factor up to `max_cholesky_size`."""
        return RootLinearOperator(self._root()) if self._has_wide_root(method) else super().root_decomposition(method)

    def root_inv_decomposition(self, initial_vectors: Any = None, test_vectors: Any = None, method: Any = None) -> Any:
        """A⁻¹ times :meth:`root_decomposition`'s root. Its samples are those of a Laplace posterior."""
        if self._has_wide_root(method):
            return RootLinearOperator(MatmulLinearOperator(self.inverse(), self._root()))
        return super().root_inv_decomposition(initial_vectors, test_vectors, method)

    def _plus_diagonal(self, diagonal: Tensor) -> LinearOperator:
        return LaplacePrecisionLinearOperator(self.precision, self.weights + diagonal, **self._kwargs)
