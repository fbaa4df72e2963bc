"""What solvers and variance estimators ask of a positive definite matrix that serves as a preconditioner."""

from typing import TYPE_CHECKING, Protocol

from torch import Tensor

if TYPE_CHECKING:
    from .factor import SparseFactor


class Approximation(Protocol):
    """A positive definite matrix P that is cheap to work with. Batches of vectors are (n, k) float64."""

    def solve(self, x: Tensor) -> Tensor:
        """P⁻¹x."""

    def matmul(self, x: Tensor) -> Tensor:
        """Px."""

    def root_matmul(self, x: Tensor) -> Tensor:
        """Rx, for a square R with RRᵀ = P."""

    def logdet(self) -> Tensor:
        """log det P."""


class DefiniteMatrix(Approximation):
    """An `Approximation` with all else that the package calls. A subclass overrides what it can do better."""

    def detach(self) -> "DefiniteMatrix | None":
        """The same without its gradient, to serve nearby matrices, or None if it is not to be kept."""
        return None

    def tangent(self, left: Tensor, right: Tensor) -> Tensor:
        """A scalar with the gradient of ``(left * (P @ right)).sum()`` in P. Its value means nothing."""
        return (left * self.matmul(right)).sum()

    def quadratic_tangent(self, x: Tensor, image: Tensor) -> Tensor:
        """``tangent(x, x)``, given that `image` is Px."""
        return self.tangent(x, x)

    def inverse_covariances(self, columns: Tensor, values: Tensor) -> Tensor:
        """RP⁻¹Rᵀ for each group R of sparse rows, given as (groups, K, m). Only a single factor has it."""
        raise NotImplementedError

    def sparse_factors(self) -> list["SparseFactor"]:
        """The sparse factor that P has for each component. Only a `sparse` preconditioner's matrix has them."""
        raise NotImplementedError

    def inverse_parts(self) -> tuple["SparseFactor", list[Tensor]]:
        """F, and the columns of a dense Y in batches, with P⁻¹ = F⁻¹ + YYᵀ. Only for one component, and if `sparse`."""
        raise NotImplementedError


def covariances_from(values: Tensor, solved: Tensor) -> Tensor:
    """`inverse_covariances`, differentiable in `values`. `solved` holds each row's P⁻¹r at all its group's columns."""
    products = (solved.view(*values.shape[:2], *values.shape[1:]) * values[:, None]).sum(3)
    return products + (products - products.detach()).mT
