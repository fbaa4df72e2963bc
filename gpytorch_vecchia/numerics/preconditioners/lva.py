"""The latent Vecchia approximation."""

from torch import Tensor

from ..latent import SparseFactor
from .protocol import Preconditioner


class LVAPreconditioner(Preconditioner):
    """P = BᵀD⁻¹B, the prior's precision. Close to VADU where the data say little."""

    name = "lva"
    differentiable = True

    def build(self, precision: SparseFactor, weights: Tensor) -> SparseFactor:
        return precision
