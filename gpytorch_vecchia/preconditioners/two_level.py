"""A sparse factor whose coarsest rows are made exact."""

from collections.abc import Iterator
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._entry import entry_point
from ..backends import Pattern, backend_for
from ..latent import DefiniteMatrix, SparseFactor, SparseRows

COARSE_SIZE = 128
_COLUMNS_PER_SOLVE = 32


def coarse_rows(factor: SparseFactor, size: int = COARSE_SIZE) -> Tensor:
    """The rows with the fewest generations of ancestors. They include their own neighbours."""
    return factor.pattern.coarsest(size)


def _interpolate(factor: SparseFactor, rows: Tensor, values: Tensor) -> Iterator[Tensor]:
    """Z times `values`, in batches of columns. Z holds the columns of T⁻¹ that `rows` names."""
    for batch in values.split(_COLUMNS_PER_SOLVE, 1):
        yield factor.triangular_solve(batch.new_zeros(len(factor), batch.shape[1]).index_copy_(0, rows, batch))


class _Galerkin(torch.autograd.Function):
    """ZᵀAZ, differentiable in A. Z is never held whole."""

    @staticmethod
    def forward(
        ctx: Any, a: Tensor, d: Tensor, weights: Tensor, pattern: Pattern, factor: SparseFactor, rows: Tensor
    ) -> Tensor:
        ctx.pattern, ctx.factor, ctx.rows = pattern, factor, rows
        ctx.save_for_backward(a, d)
        precision, batches = SparseFactor(pattern, a, d), _interpolate(factor, rows, _identity(rows))
        result = torch.cat([factor.triangular_solve(precision.matmul(z, weights), True)[rows] for z in batches], 1)
        return (result + result.T) / 2

    @staticmethod
    @entry_point
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, d = ctx.saved_tensors
        totals = torch.zeros_like(a), torch.zeros_like(d), torch.zeros_like(d)
        sides = (_interpolate(ctx.factor, ctx.rows, values) for values in ((grad + grad.T) / 2, _identity(ctx.rows)))
        for left, right in zip(*sides, strict=True):
            parts = backend_for(a).gram_derivative(ctx.pattern.neighbors, a, d, left, right)
            for total, part in zip(totals, parts, strict=True):
                total += part
        return *totals, None, None, None


def _identity(rows: Tensor) -> Tensor:
    return torch.eye(len(rows), dtype=torch.float64, device=rows.device)


class TwoLevelFactor(DefiniteMatrix):
    """P = TᵀCT for A = W + Q, given a `factor` TᵀST. C is S, except that on the coarse rows it equals T⁻ᵀAT⁻¹.

    Under a smooth kernel those rows gather most of what the data say, and there incomplete Cholesky drops the most.
    Their dense matrix costs about one CG iteration on `size` columns.
    """

    def __init__(self, factor: SparseFactor, precision: SparseFactor, weights: Tensor, size: int = COARSE_SIZE) -> None:
        self.factor, self._fixed = factor, factor.detach()
        self._rows = coarse_rows(factor, size)
        self._coarse = _Galerkin.apply(
            precision.values, precision.scale, weights, precision.pattern, self._fixed, self._rows
        )
        self._root, failed = torch.linalg.cholesky_ex(self._coarse)
        if bool(failed):
            raise NotPSDError("Incomplete Cholesky is too far off to repair. Use preconditioner='auto' or 'vadu'.")

    def solve(self, x: Tensor) -> Tensor:
        half = self._fixed.triangular_solve(x, transposed=True)
        coarse = torch.cholesky_solve(half[self._rows], self._root.detach())
        return self._fixed.triangular_solve(half.div_(self._fixed.scale[:, None]).index_copy_(0, self._rows, coarse))

    def matmul(self, x: Tensor) -> Tensor:
        # The coarse matrix's derivative already holds all of A's on the coarse space, so those rows of T stay constant.
        parents = SparseRows(self._fixed.pattern.neighbors, self._fixed.values, len(x)).select(self._rows)
        coarse = self._coarse @ (x[self._rows] - parents.matmul(x))
        fine = self._with_coarse_scale(0).matmul(x)
        return (fine - parents.matmul(coarse, transposed=True)).index_add(0, self._rows, coarse)

    def root_matmul(self, x: Tensor) -> Tensor:
        half = (self._fixed.scale.sqrt()[:, None] * x).index_copy_(0, self._rows, self._root.detach() @ x[self._rows])
        return self._fixed.triangular_matmul(half, transposed=True)

    def logdet(self) -> Tensor:
        return self._with_coarse_scale(1).logdet() + 2 * self._root.diagonal().log().sum()

    def sparse_factors(self) -> list[SparseFactor]:
        return [self.factor]

    def inverse_parts(self) -> tuple[SparseFactor, list[Tensor]]:
        inverse_root = torch.linalg.solve_triangular(self._root.T, _identity(self._rows), upper=True)
        return self._with_coarse_scale(torch.inf), list(_interpolate(self._fixed, self._rows, inverse_root))

    def _with_coarse_scale(self, value: float) -> SparseFactor:
        return self.factor.with_scale(self.factor.scale.index_fill(0, self._rows, value))
