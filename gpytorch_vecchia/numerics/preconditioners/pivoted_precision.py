"""Pivoted Cholesky of the precision."""

import torch
from torch import Tensor

from ..latent import SparseFactor, unit_columns
from .low_rank import DiagonalPlusLowRank, RankedPreconditioner, positive_weights


class PivotedPrecisionPreconditioner(RankedPreconditioner):
    """P = W + LLᵀ, with L the first `rank` columns of Q's pivoted Cholesky factor. For comparison only."""

    name = "pivoted_precision"

    def build(self, precision: SparseFactor, weights: Tensor) -> DiagonalPlusLowRank:
        remaining = precision.diagonal()
        factor = weights.new_zeros(len(weights), min(self.rank, len(weights)))
        for k in range(factor.shape[1]):
            pivot = remaining.argmax()[None]
            column = (precision.matmul(unit_columns(len(weights), pivot)) - factor @ factor[pivot].T)[:, 0]
            factor[:, k] = torch.where(column[pivot] > 0, column * column[pivot].rsqrt(), 0)
            remaining = remaining - factor[:, k].square()
        return DiagonalPlusLowRank(positive_weights(precision, weights), factor)
