"""How the values of K components at a row add up to its c outputs."""

from typing import NamedTuple

from torch import Tensor


class Loadings(NamedTuple):
    """For each row, the c × K matrix Λ = mixing diag(slopes[row]). None stands for ones, or for the identity."""

    slopes: Tensor | None  # (rows, K)
    mixing: Tensor | None  # (c, K)

    def matmul(self, x: Tensor) -> Tensor:
        """From (rows, K, k) to (rows, c, k)."""
        x = x if self.slopes is None else x * self.slopes[:, :, None]
        return x if self.mixing is None else (x.mT @ self.mixing.T).mT

    def t_matmul(self, x: Tensor) -> Tensor:
        """From (rows, c, k) to (rows, K, k)."""
        x = x if self.mixing is None else (x.mT @ self.mixing).mT
        return x if self.slopes is None else x * self.slopes[:, :, None]

    def of_outputs(self, covariances: Tensor) -> Tensor:
        """Λ C Λᵀ for symmetric (rows, K, K) matrices."""
        return self.matmul(self.matmul(covariances).mT)

    def of_components(self, weights: Tensor) -> Tensor:
        """Λᵀ W Λ for symmetric (rows, c, c) matrices."""
        return self.t_matmul(self.t_matmul(weights).mT)

    def select(self, rows: slice) -> "Loadings":
        return Loadings(None if self.slopes is None else self.slopes[rows], self.mixing)

    def only(self, chosen: Tensor) -> "Loadings":
        """Without the components at which the (K,) float64 mask is zero."""
        return Loadings(self.slopes, chosen.diag() if self.mixing is None else self.mixing * chosen)
