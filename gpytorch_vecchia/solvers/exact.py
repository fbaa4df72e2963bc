"""Sparse Cholesky factorisation, as an exact preconditioner."""

from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.sparse.linalg import splu
from torch import Tensor

from ..latent import DefiniteMatrix, SparseFactor, Weights
from ..latent.autograd import with_derivative
from ..neighbors.graph import on_host
from ..preconditioners.protocol import CoupledPreconditioner
from .supernodes import Supernodes


def _entries_between_components(weights: Weights) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """The values, rows and columns of H below its diagonal. A place may occur several times."""
    values, rows, columns = [weights.diagonal[:0]], [np.empty(0, np.int32)], [np.empty(0, np.int32)]
    for cells, component, matrix in filter(None, weights.lower):
        values.append(matrix.values.flatten())
        rows.append(on_host(cells.locations[:, component]).repeat(matrix.columns.shape[1]))
        columns.append(on_host(matrix.columns).ravel())
    return torch.cat(values), np.concatenate(rows), np.concatenate(columns)


class CholeskyFactor(DefiniteMatrix):
    """A = LDLᵀ in a minimum-degree order, on the host, by SciPy's SuperLU in its symmetric mode without pivoting."""

    def __init__(self, precision: SparseFactor, weights: Weights) -> None:
        self._precision, self._weights = precision, weights
        self._between, *self._ends = _entries_between_components(weights)
        n, m = precision.values.shape
        entries = on_host(precision.values).ravel(), on_host(precision.pattern.neighbors).ravel(), np.arange(n + 1) * m
        b = scipy.sparse.eye_array(n) - scipy.sparse.csr_array(entries, shape=(n, n))
        matrix = b.T @ scipy.sparse.diags_array(on_host(precision.scale)) @ b + scipy.sparse.diags_array(
            on_host(weights.diagonal)
        )
        lower = scipy.sparse.coo_array((on_host(self._between), tuple(self._ends)), shape=(n, n))
        matrix = matrix + lower + lower.T if weights.coupled else matrix
        # Relaxed supernodes assume a column order that the symmetric mode does not make, and triple the time.
        self._lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})
        self.pivots = self._lu.U.diagonal()
        if not ((self.pivots > 0).all() and (self._lu.perm_r == self._lu.perm_c).all()):
            raise NotPSDError(
                "W + BᵀD⁻¹B is too ill-conditioned to form and factor. Use IterativeSolver(), which never forms it."
            )

    def solve(self, x: Tensor) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(self._lu.solve(on_host(x)))).to(x.device)

    def matmul(self, x: Tensor) -> Tensor:
        return self._weights.plus(self._precision, x)

    def root_matmul(self, x: Tensor) -> Tensor:
        return torch.from_numpy((self._lu.L @ (np.sqrt(self.pivots)[:, None] * on_host(x)))[self._lu.perm_c]).to(
            x.device
        )

    def logdet(self) -> Tensor:
        inputs = self._precision.values, self._precision.scale, self._weights.diagonal, self._between
        value = torch.as_tensor(np.log(self.pivots).sum(), device=self._between.device)
        return with_derivative(value.detach, lambda grad: [grad * part for part in self.logdet_gradient()], inputs)

    def inverse_quadratics(self, columns: Tensor, values: Tensor) -> Tensor:
        """R A⁻¹ Rᵀ for each group R of sparse rows, given as (groups, K, m). Differentiable in `values`."""
        if not (values.requires_grad and torch.is_grad_enabled()):
            return self._supernodes.inverse_quadratics(on_host(columns), on_host(values)).to(values.device)
        dense = values.new_zeros(*values.shape[:2], len(self.pivots)).scatter_add(2, columns.long(), values)
        products = dense @ self.solve(dense.flatten(0, 1).T).T.reshape(dense.shape).mT
        return products + (products - products.detach()).mT

    def logdet_gradient(self) -> tuple[Tensor, ...]:
        """The gradient of log det A in a, 1/D, H's diagonal and H's other entries, from selected entries of A⁻¹."""
        pattern, a, d = self._precision.pattern, self._precision.values.detach(), self._precision.scale.detach()
        diagonal, pairs = (part.to(a.device) for part in self._supernodes.selected_inverse())
        m, index, neighbors = a.shape[1], pattern.pairs.index, pattern.neighbors
        pairs, coupled = pairs.split([len(pattern.pairs.first), len(self._between)])
        pairs = torch.cat([pairs, pairs.new_zeros(1)])
        edges = pairs[index[:, -m:]]
        rest = edges - diagonal[neighbors] * a  # Row i of BA⁻¹, in the columns of its neighbours
        for j in range(1, m):
            between = pairs[index[:, j * (j - 1) // 2 : j * (j + 1) // 2]]
            rest[:, j] -= (between * a[:, :j]).sum(1)
            rest[:, :j] -= between * a[:, j, None]
        return -2 * d[:, None] * rest * pattern.mask, diagonal - (a * (edges + rest)).sum(1), diagonal, 2 * coupled

    @cached_property
    def _supernodes(self) -> Supernodes:
        pairs = self._precision.pattern.pairs
        first, second = map(np.append, map(on_host, (pairs.first, pairs.second)), self._ends)
        return Supernodes(self._lu.L, self.pivots, self._lu.perm_c, first, second)


class Exact(CoupledPreconditioner):
    name = "cholesky"
    differentiable = True
    exact = True

    def build_coupled(self, precision: SparseFactor, weights: Weights) -> CholeskyFactor:
        return CholeskyFactor(precision, weights)
