"""Pivoted Cholesky of the precision."""

import torch
from torch import Tensor

from .._errors import require_count
from ..latent import SparseFactor, unit_columns
from .low_rank import DiagonalPlusLowRank, positive_weights
from .protocol import Preconditioner


class PivotedPrecisionPreconditioner(Preconditioner):
    """P = W + LLᵀ, with L the first `rank` columns of Q's pivoted Cholesky factor. For comparison only."""

    name = "pivoted_precision"

    def __init__(self, rank: int = 50) -> None:
        require_count(rank, "rank")
        self.rank = rank

    def build(self, precision: SparseFactor, weights: Tensor) -> DiagonalPlusLowRank:
        remaining = precision.diagonal()
        factor = weights.new_zeros(len(weights), min(self.rank, len(weights)))
        for k in range(factor.shape[1]):
            pivot = remaining.argmax()[None]
            column = (precision.matmul(unit_columns(len(weights), pivot)) - factor @ factor[pivot].T)[:, 0]
            factor[:, k] = torch.where(column[pivot] > 0, column * column[pivot].rsqrt(), 0)
            remaining = remaining - factor[:, k].square()
        return DiagonalPlusLowRank(positive_weights(precision, weights), factor)
