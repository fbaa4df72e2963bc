"""Jacobi preconditioning, and none at all."""

import torch
from torch import Tensor

from ..latent import SparseFactor
from .low_rank import DiagonalPlusLowRank
from .protocol import Preconditioner


def _diagonal(values: Tensor) -> DiagonalPlusLowRank:
    return DiagonalPlusLowRank(values, values.new_empty(len(values), 0))


class DiagonalPreconditioner(Preconditioner):
    """P = diag(W + Q). For comparison only: it needs hundreds of iterations."""

    name = "diagonal"

    def build(self, precision: SparseFactor, weights: Tensor) -> DiagonalPlusLowRank:
        return _diagonal(weights + precision.diagonal())


class IdentityPreconditioner(Preconditioner):
    """P = I. For comparison only."""

    name = "none"

    def build(self, precision: SparseFactor, weights: Tensor) -> DiagonalPlusLowRank:
        return _diagonal(torch.ones_like(weights))
