"""Mending a preconditioner along the components' levels.

Raising one component everywhere and lowering another leaves f as it was, so only the prior resists. A preconditioner
that goes by component overrates that direction a thousandfold. It alone then doubles the iterations and the noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import copy_of
from ..latent import DefiniteMatrix, SparseFactor, Weights

_FAINT, _ROUNDING = 0.5, 1e-12  # The shares of P between which A counts as overrated


class _Directions(NamedTuple):
    vectors: Tensor  # U, with UᵀPU = I and UᵀAU = diag(`shares`)
    images: Tensor  # PU
    shares: Tensor

    def stretch(self, x: Tensor, power: float, transposed: bool = False) -> Tensor:
        """x with its parts along U multiplied by this `power` of the shares."""
        left, right = (self.images, self.vectors) if transposed else (self.vectors, self.images)
        return copy_of(x).addmm_(left, (self.shares**power - 1)[:, None] * (right.T @ x))


class Deflated(DefiniteMatrix):
    """TᵀPT, where T shrinks a few directions until the result agrees with A on them. T has no gradient."""

    def __init__(self, inner: DefiniteMatrix, directions: _Directions) -> None:
        self.inner, self._directions = inner, directions

    def detach(self) -> "Deflated | None":
        return None if (inner := self.inner.detach()) is None else Deflated(inner, self._directions)

    @torch.no_grad()
    def solve(self, x: Tensor) -> Tensor:
        vectors, _, shares = self._directions
        return self.inner.solve(x).addmm_(vectors, (1 / shares - 1)[:, None] * (vectors.T @ x))

    def matmul(self, x: Tensor) -> Tensor:
        return self._directions.stretch(self.inner.matmul(self._directions.stretch(x, 0.5)), 0.5, transposed=True)

    @torch.no_grad()
    def root_matmul(self, x: Tensor) -> Tensor:
        return self._directions.stretch(self.inner.root_matmul(x), 0.5, transposed=True)

    def logdet(self) -> Tensor:
        return self.inner.logdet() + self._directions.shares.log().sum()

    def quadratic_tangent(self, x: Tensor, image: Tensor) -> Tensor:
        own = self._directions
        return self.inner.quadratic_tangent(own.stretch(x, 0.5), own.stretch(image, -0.5, transposed=True))

    def sparse_factors(self) -> list[SparseFactor]:
        return self.inner.sparse_factors()


@torch.no_grad()
def deflated(matrix: DefiniteMatrix, precision: SparseFactor, weights: Weights) -> DefiniteMatrix:
    """The `matrix`, mended along any mixtures of the components' levels that the data hardly see."""
    totals = weights.totals()
    sizes = totals.diagonal().abs().sqrt().clamp_min(1e-100)
    seen, mixtures = torch.linalg.eigh((totals / sizes / sizes[:, None]).fill_diagonal_(1).nan_to_num(0))
    if not (mixtures := mixtures[:, seen < _FAINT] / sizes[:, None]).numel():
        return matrix
    levels = torch.cat([row.expand(len(part), -1) for row, part in zip(mixtures, precision.pattern.parts, strict=True)])
    root, failed = torch.linalg.cholesky_ex(levels.T @ (images := matrix.matmul(levels)))
    if bool(failed):
        return matrix
    unit = torch.linalg.inv(root).T
    shares, turn = torch.linalg.eigh(unit.T @ (levels.T @ weights.plus(precision, levels)) @ unit)
    if not bool((kept := (shares < _FAINT) & (shares > _ROUNDING)).any()):
        return matrix
    turn = unit @ turn[:, kept]
    return Deflated(matrix, _Directions(levels @ turn, images @ turn, shares[kept]))
