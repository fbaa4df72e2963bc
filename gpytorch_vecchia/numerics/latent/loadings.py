"""How the values of K components at a row add up to its c outputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...likelihoods.row_weights import are_matrices, on_contrasts, shares_of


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

    def of_diagonal(self, weights: Tensor, partners: Tensor) -> Tensor:
        """The entries of Λᵀ diag(w) Λ at each component's (K, j) `partners`, for (rows, c) weights."""
        if self.mixing is None:
            own = weights[:, :, None] * (partners == torch.arange(len(partners), device=partners.device)[:, None])
        else:
            own = (weights @ (self.mixing[:, :, None] * self.mixing[:, partners]).flatten(1)).view(-1, *partners.shape)
        return own if self.slopes is None else own * self.slopes[:, :, None] * self.slopes[:, partners]

    def own_weights(self, weights: Tensor) -> Tensor:
        """(rows, K): the diagonal of Λᵀ W Λ, for W in any form."""
        if are_matrices(weights):
            return self.of_components(weights).diagonal(0, 1, 2)
        own = self._squared().t_matmul(weights.reshape(len(weights), -1, 1))
        if on_contrasts(weights):
            own = (own - self.t_matmul(weights) * self.t_matmul(shares_of(weights))).clamp_min(0)
        return own[:, :, 0]

    def _squared(self) -> "Loadings":
        return Loadings(*(each if each is None else each.square() for each in self))

    def variances(self, x: Tensor) -> Tensor:
        """The diagonal of Λ diag(x) Λᵀ, for (rows, K) variances."""
        return self._squared().matmul(x[:, :, None])[:, :, 0]

    def select(self, rows: slice) -> "Loadings":
        return Loadings(None if self.slopes is None else self.slopes[rows], self.mixing)

    def only(self, chosen: Tensor) -> "Loadings":
        """Without the components at which the (K,) float64 mask is zero."""
        return Loadings(self.slopes, chosen.diag() if self.mixing is None else self.mixing * chosen)
