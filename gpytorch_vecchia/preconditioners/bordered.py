"""Exact elimination of the first, small blocks."""

from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..backends import empty_like
from ..latent import DefiniteMatrix, SparseFactor, Weights, unit_columns


class Bordered(DefiniteMatrix):
    """P⁻¹ = V(VᵀAV)⁻¹Vᵀ + R⁻¹, where R preconditions all but the first `count` blocks and is zero on those.

    V has a column for each of their rows: that row at one, and the other blocks doing what they can to make up for it.
    These are the directions that the data hardly see where districts and a field explain the same variation.

    Args:
        whole: a preconditioner for all blocks, from which R is taken.
    """

    def __init__(self, whole: Any, precision: SparseFactor, weights: Weights, count: int) -> None:
        self._whole, self._rest = whole, whole.without(count)
        self._size = sum(map(len, precision.pattern.parts[:count]))
        with torch.no_grad():
            units = unit_columns(len(precision), torch.arange(self._size, device=precision.scale.device))
            pulls = weights.add_sides(empty_like(units).zero_(), units, upper=False)
            self._basis = units.sub_(self._rest.solve(pulls))
            # VᵀAV is a small difference of large terms, so one step of refinement saves several iterations.
            self._basis -= self._rest.solve(weights.plus(precision, self._basis))
        self._block = self._basis.T @ weights.plus(precision, self._basis)
        self._block = (self._block + self._block.T) / 2
        self._root, failed = torch.linalg.cholesky_ex(self._block)
        if bool(failed):
            raise NotPSDError("The small components cannot be eliminated. Use preconditioner='zirc' or 'vadu'.")

    def _inward(self, x: Tensor) -> Tensor:
        """x less its part along V, which leaves zeros in the first rows."""
        return torch.addmm(x, self._basis, x[: self._size], alpha=-1)

    def _outward(self, first: Tensor, rest: Tensor) -> Tensor:
        size = self._size
        return torch.cat([first - self._basis[size:].T @ rest[size:], rest[size:]])

    @torch.no_grad()
    def solve(self, x: Tensor) -> Tensor:
        return self._rest.solve(x).addmm_(self._basis, torch.cholesky_solve(self._basis.T @ x, self._root))

    def matmul(self, x: Tensor) -> Tensor:
        return self._outward(self._block @ x[: self._size], self._rest.matmul(self._inward(x)))

    @torch.no_grad()
    def root_matmul(self, x: Tensor) -> Tensor:
        return self._outward(self._root @ x[: self._size], self._rest.root_matmul(x))

    def logdet(self) -> Tensor:
        return self._rest.logdet() + 2 * self._root.diagonal().log().sum()

    def quadratic_tangent(self, x: Tensor, image: Tensor) -> Tensor:
        first = x[: self._size]
        return (first * (self._block @ first)).sum() + self._rest.quadratic_tangent(self._inward(x), image)

    def sparse_factors(self) -> list[SparseFactor]:
        return self._whole.sparse_factors()

    @torch.no_grad()
    def exact_parts(self) -> list[Tensor]:
        return [torch.linalg.solve_triangular(self._root.T, self._basis, upper=True, left=False).contiguous()]
