"""Sparse Cholesky factorisation, as an exact preconditioner."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.sparse.linalg import splu
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._entry import entry_point
from ..latent import SparseFactor, SparseRows
from ..neighbors.graph import on_host
from ..preconditioners import Preconditioner
from .accuracy import Accuracy
from .selection import Choice
from .solver import Solver
from .supernodes import Supernodes


class _Logdet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor: "CholeskyFactor", a: Tensor, d: Tensor, weights: Tensor) -> Tensor:
        ctx.factor = factor
        return torch.as_tensor(np.log(factor.pivots).sum(), device=a.device)

    @staticmethod
    @entry_point
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(grad * part for part in ctx.factor.logdet_gradient())


class CholeskyFactor:
    """A = LDLᵀ in a minimum-degree order, on the host, by SciPy's SuperLU in its symmetric mode without pivoting."""

    def __init__(self, precision: SparseFactor, weights: Tensor) -> None:
        self._precision, self._weights = precision, weights
        n, m = precision.values.shape
        entries = on_host(precision.values).ravel(), on_host(precision.pattern.neighbors).ravel(), np.arange(n + 1) * m
        b = scipy.sparse.eye_array(n) - scipy.sparse.csr_array(entries, shape=(n, n))
        matrix = b.T @ scipy.sparse.diags_array(on_host(precision.scale)) @ b + scipy.sparse.diags_array(
            on_host(weights)
        )
        # Relaxed supernodes assume a column order that the symmetric mode does not make, and triple the time.
        self._lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})
        self.pivots = self._lu.U.diagonal()
        if not ((self.pivots > 0).all() and (self._lu.perm_r == self._lu.perm_c).all()):
            raise NotPSDError(
                "W + BᵀD⁻¹B is too ill-conditioned to form and factor. Use IterativeSolver(), which never forms it."
            )
        self._blocks: Supernodes | None = None

    def solve(self, x: Tensor) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(self._lu.solve(on_host(x)))).to(x.device)

    def matmul(self, x: Tensor) -> Tensor:
        return self._precision.matmul(x, self._weights)

    def root_matmul(self, x: Tensor) -> Tensor:
        return torch.from_numpy((self._lu.L @ (np.sqrt(self.pivots)[:, None] * on_host(x)))[self._lu.perm_c]).to(
            x.device
        )

    def logdet(self) -> Tensor:
        return _Logdet.apply(self, self._precision.values, self._precision.scale, self._weights)

    def inverse_quadratics(self, rows: SparseRows) -> Tensor:
        """rᵀA⁻¹r for each of `rows`, differentiable in them."""
        if rows.values.requires_grad and torch.is_grad_enabled():
            dense = rows.dense_transpose()
            products = (dense * self.solve(dense)).sum(0)
            return 2 * products - products.detach()
        return self._supernodes.inverse_quadratics(on_host(rows.columns), on_host(rows.values)).to(rows.values.device)

    def logdet_gradient(self) -> tuple[Tensor, Tensor, Tensor]:
        """In a, 1/D and W, from A⁻¹ on the pairs of points that share a block."""
        pattern, a, d = self._precision.pattern, self._precision.values.detach(), self._precision.scale.detach()
        diagonal, pairs = (part.to(a.device) for part in self._supernodes.selected_inverse())
        m, index, neighbors = a.shape[1], pattern.pairs.index, pattern.neighbors
        pairs = torch.cat([pairs, pairs.new_zeros(1)])
        edges = pairs[index[:, -m:]]
        rest = edges - diagonal[neighbors] * a  # Row i of BA⁻¹, in the columns of its neighbours
        for j in range(1, m):
            between = pairs[index[:, j * (j - 1) // 2 : j * (j + 1) // 2]]
            rest[:, j] -= (between * a[:, :j]).sum(1)
            rest[:, :j] -= between * a[:, j, None]
        return -2 * d[:, None] * rest * pattern.mask, diagonal - (a * (edges + rest)).sum(1), diagonal

    @property
    def _supernodes(self) -> Supernodes:
        if self._blocks is None:
            pairs = self._precision.pattern.pairs
            self._blocks = Supernodes(
                self._lu.L, self.pivots, self._lu.perm_c, on_host(pairs.first), on_host(pairs.second)
            )
        return self._blocks


class Exact(Preconditioner):
    name = "cholesky"
    differentiable = True
    exact = True

    def build(self, precision: SparseFactor, weights: Tensor) -> CholeskyFactor:
        return CholeskyFactor(precision, weights)


@dataclass(frozen=True)
class CholeskySolver(Solver):
    """The same model with no Monte Carlo error: exact log-determinant, gradient and predictive variances.

    It factors on the CPU whatever the model's device, and suits up to some tens of thousands of points in two
    dimensions. The mode is still found by conjugate gradients, to a tolerance of 1e-10, which saves all
    factorisations but one.
    """

    @property
    def choice(self) -> Choice:
        return Exact()

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(tolerance=1e-10, max_iterations=10_000)

    @property
    def newton_choice(self) -> Choice:
        return "auto"
