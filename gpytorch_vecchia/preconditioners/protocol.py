"""What a preconditioner implements."""

from abc import ABC, abstractmethod
from typing import Literal, Protocol

from torch import Tensor

from ..latent import SparseFactor


class Approximation(Protocol):
    """A positive definite matrix P that is cheap to work with. Blocks of vectors are (n, k) float64."""

    def solve(self, x: Tensor) -> Tensor:
        """P⁻¹x."""

    def matmul(self, x: Tensor) -> Tensor:
        """Px."""

    def root_matmul(self, x: Tensor) -> Tensor:
        """Rx, for a square R with RRᵀ = P."""

    def logdet(self) -> Tensor:
        """log det P."""


def bilinear_tangent(approximation: Approximation, left: Tensor, right: Tensor) -> Tensor:
    """A scalar with the gradient of ``(left * P @ right).sum()`` in P. A `tangent` method spares the product."""
    if (tangent := getattr(approximation, "tangent", None)) is not None:
        return tangent(left, right)
    return (left * approximation.matmul(right)).sum()


class Preconditioner(ABC):
    """A recipe for approximating A = W + Q. Subclass it and implement :meth:`build`."""

    differentiable: bool = False
    """Whether the approximation's `matmul` and `logdet` are both differentiable in the arguments of :meth:`build`.
    If so, P serves as a control variate for gradients. If not, `build` gets detached arguments."""

    form: Literal["precision", "covariance"] = "precision"
    """``"covariance"`` means that P approximates I + √W Q⁻¹ √W instead of A."""

    exact: bool = False
    """Whether P is A itself, so that no probes are needed."""

    sparse: bool = False
    """Whether the approximation has `inverse_parts`, from which predictive variances start. ZIRC's has."""

    takes_coupling: bool = False
    """Whether :meth:`build` takes all of a model's components at once. If not, it is called for each in turn."""

    @property
    def name(self) -> str:
        """What `model.diagnostics` reports."""
        return type(self).__name__

    @abstractmethod
    def build(self, precision: SparseFactor, weights: Tensor) -> Approximation:
        """Approximate ``diag(weights) + precision``. Weights may be zero. Rows are in the factor's own order."""

    def control_weight(self, precision: SparseFactor, probes: Tensor, solves: Tensor, preconditioned: Tensor) -> Tensor:
        """The weight of the control variate, given probes Z with covariance P, A⁻¹Z and P⁻¹Z. By default, one."""
        return probes.new_ones(())
