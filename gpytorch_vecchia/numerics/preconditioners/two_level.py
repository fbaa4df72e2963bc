"""A sparse factor whose coarsest rows are made exact."""

from collections.abc import Iterator

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ...backends import backend_for
from ..latent import DefiniteMatrix, SparseFactor, SparseRows
from ..latent.autograd import with_derivative

COARSE_SIZE = 128
_COLUMNS_PER_SOLVE = 32


def coarse_rows(factor: SparseFactor, size: int = COARSE_SIZE) -> Tensor:
    """The rows with the fewest generations of ancestors. They include their own neighbours."""
    return factor.pattern.coarsest(size)


def _interpolate(factor: SparseFactor, rows: Tensor, values: Tensor) -> Iterator[Tensor]:
    """Z times `values`, in batches of columns. Z holds the columns of T⁻¹ that `rows` names."""
    for batch in values.split(_COLUMNS_PER_SOLVE, 1):
        yield factor.triangular_solve(batch.new_zeros(len(factor), batch.shape[1]).index_copy_(0, rows, batch))


def _galerkin(precision: SparseFactor, weights: Tensor, factor: SparseFactor, rows: Tensor) -> Tensor:
    """ZᵀAZ for A = W + Q, differentiable in A. Z holds the columns of T⁻¹ that `rows` names, and is never whole."""
    pattern, identity = precision.pattern, _identity(rows)

    def compute() -> Tensor:
        batches = _interpolate(factor, rows, identity)
        result = torch.cat([factor.triangular_solve(precision.matmul(z, weights), True)[rows] for z in batches], 1)
        return (result + result.T) / 2

    def derivative(grad: Tensor, a: Tensor, d: Tensor) -> tuple[Tensor, ...]:
        totals = torch.zeros_like(a), torch.zeros_like(d), torch.zeros_like(d)
        sides = (_interpolate(factor, rows, values) for values in ((grad + grad.T) / 2, identity))
        for left, right in zip(*sides, strict=True):
            for total, part in zip(totals, backend_for(a).gram_derivative(pattern, a, d, left, right), strict=True):
                total += part
        return totals

    saved = precision.values, precision.scale
    return with_derivative(compute, derivative, (*saved, weights), saved)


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
        self._coarse = _galerkin(precision, weights, self._fixed, self._rows)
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
