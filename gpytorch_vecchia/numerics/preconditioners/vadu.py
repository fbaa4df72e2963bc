"""The Vecchia approximation with diagonal update."""

from torch import Tensor

from ..latent import SparseFactor
from .protocol import Preconditioner


class VADUPreconditioner(Preconditioner):
    """P = Bᵀ(W + D⁻¹)B. It costs nothing to build and never breaks down, but needs tens of iterations."""

    name = "vadu"
    differentiable = True

    def build(self, precision: SparseFactor, weights: Tensor) -> SparseFactor:
        return precision.with_scale(precision.scale + weights)

    def control_weight(self, precision: SparseFactor, probes: Tensor, solves: Tensor, preconditioned: Tensor) -> Tensor:
        # Row i of B enters the estimate through (BA⁻¹z)ᵢ / Dᵢ, and the control through (Wᵢ + 1/Dᵢ)(BP⁻¹z)ᵢ. This is
        # the regression of the one on the other, pooled over rows and probes.
        return (solves * precision.matmul(preconditioned)).sum() / (probes * preconditioned).sum()
