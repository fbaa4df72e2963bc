"""A diagonal plus a matrix of low rank: the form of several preconditioners."""

import torch
from torch import Tensor

from ..._errors import require_count
from ..latent import DefiniteMatrix, SparseFactor
from .protocol import Preconditioner


class DiagonalPlusLowRank(DefiniteMatrix):
    """P = diag(diagonal) + factor factorᵀ, for an (n, k) factor. `matmul` and `logdet` are differentiable."""

    def __init__(self, diagonal: Tensor, factor: Tensor) -> None:
        self._diagonal, self._factor = diagonal[:, None], factor
        whitened = factor * self._diagonal.rsqrt()
        self._gram = whitened.T @ whitened
        squares, rotation = torch.linalg.eigh(self._gram.detach())
        self._stretch = 1 + squares.clamp_min(0)[:, None]
        self._basis = whitened.detach() @ rotation

    def matmul(self, x: Tensor) -> Tensor:
        return torch.addmm(self._diagonal * x, self._factor, self._factor.T @ x)

    def solve(self, x: Tensor) -> Tensor:
        root = self._diagonal.rsqrt()
        return root * self._update(root * x, -1 / self._stretch)

    def root_matmul(self, x: Tensor) -> Tensor:
        return self._diagonal.sqrt() * self._update(x, 1 / (1 + self._stretch.sqrt()))

    def logdet(self) -> Tensor:
        return self._diagonal.log().sum() + torch.linalg.eigvalsh(self._gram).log1p().sum()

    def _update(self, x: Tensor, gains: Tensor) -> Tensor:
        return torch.addmm(x, self._basis, gains * (self._basis.T @ x))


class RankedPreconditioner(Preconditioner):
    def __init__(self, rank: int = 50) -> None:
        require_count(rank, "rank")
        self.rank = rank


def positive_weights(precision: SparseFactor, weights: Tensor) -> Tensor:
    """W, with Q's diagonal where W all but vanishes and would leave W + LLᵀ singular."""
    return weights.where(weights > 1e-8 * weights.mean(), precision.diagonal())
