"""The low-rank approximation of the covariance."""

import torch
from torch import Tensor

from ..latent import SparseFactor, unit_columns, weight_roots
from ..neighbors.graph import MAX_LANDMARKS
from .low_rank import DiagonalPlusLowRank, RankedPreconditioner


class LRACPreconditioner(RankedPreconditioner):
    """P = LLᵀ + W⁻¹ for Σ̃ + W⁻¹, with Σ̃ = Q⁻¹. Good when a few long-range modes carry most of the variance.

    Both matrices are scaled by √W on each side, so W may have zeros. L is the partial Cholesky factor of Σ̃ with the
    first points of the max-min order as pivots. Greedy pivots are nearly these, but jump as the parameters change.

    Args:
        rank: the number of columns of L, at most 1,024.
    """

    name = "lrac"
    differentiable = True
    form = "covariance"

    def __init__(self, rank: int = 50) -> None:
        super().__init__(rank)
        if rank > MAX_LANDMARKS:
            raise ValueError(f"rank must be at most {MAX_LANDMARKS}, not {rank}.")

    def build(self, precision: SparseFactor, weights: Tensor) -> DiagonalPlusLowRank:
        pivots = precision.pattern.upload(precision.pattern.landmarks[: self.rank])
        columns = precision.solve(unit_columns(len(weights), pivots))
        corner = columns[pivots]
        root = torch.linalg.cholesky(corner + torch.diag(1e-9 * corner.diagonal()))
        factor = torch.linalg.solve_triangular(root.T, columns, upper=True, left=False)
        return DiagonalPlusLowRank(torch.ones_like(weights), weight_roots(weights) * factor)

    def control_weight(self, precision: SparseFactor, probes: Tensor, solves: Tensor, preconditioned: Tensor) -> Tensor:
        # The regression of the whitened solves on the whitened probes: the best weight on average over directions.
        return (probes * solves).sum() / (probes * preconditioned).sum()
