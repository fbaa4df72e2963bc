"""One covariance at its training locations, as a matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._errors import NonFiniteError, Row, require_memory
from .autograd import with_derivative
from .covariance import Covariance
from .neighbor_matrices import jittered_root

_NEARLY_ONE = 1 - 1e-5


def _any_root(matrix: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """As `jittered_root`, with the derivative ½ dK L⁻ᵀ. That is not triangular, but costs a quarter as much."""
    root, jitter = jittered_root(matrix.detach(), least)

    def derivative(grad: Tensor) -> list[Tensor]:
        result = torch.linalg.solve_triangular(root, grad / 2, upper=False, left=False)
        result.diagonal().mul_(1 + jitter)
        return [result]

    return with_derivative(root.detach, derivative, [matrix]), jitter


@dataclass
class Field:
    """What a small model's dense part needs, and what projecting the covariance to test points does."""

    covariance: Covariance
    points: Tensor  # Its features at the graph's locations
    jitter: float
    rows: Tensor | None = None  # A training row at each location, for messages
    is_tracked: bool = True  # Whether gradients reach the root L itself. If not, they depend on LLᵀ alone.
    _root: tuple[Tensor, Tensor] | None = None

    def between(self, first: Tensor, second: Tensor, with_diagonal: bool = True) -> Tensor:
        """The kernel's matrix. GPyTorch's distances lose the digits of nearly equal points, so those go by pairs."""
        matrix = self.covariance.dense(first, second)
        if not bool((values := matrix.detach()).sum().isfinite()):
            row = None if with_diagonal or self.rows is None else Row(self.rows[values.isfinite().sum(1).argmin()])
            where = "a test point" if row is None else f"row {row} of the training inputs"
            raise NonFiniteError(
                f"The kernel returned NaN or infinity at {where}. Check the kernel's parameters, and that its formula "
                "holds at distance zero."
            )
        near = values > _NEARLY_ONE * values.max()
        rows, columns = (near if with_diagonal else near.fill_diagonal_(False)).nonzero().T
        if not 0 < len(rows) <= 4 * sum(matrix.shape):  # Any more are those of a smooth kernel, or of a constant.
            return matrix
        exact = self.covariance.pairs(torch.cat([first, second]), rows, len(first) + columns)
        return matrix.index_put((rows, columns), exact[:-1])

    def factorised(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the kernel on all the locations, and its jitter. One without variance gets one."""
        if self._root is None:
            request = f"Conditioning on all of {len(self.points):,} locations"
            require_memory(48 * len(self.points) ** 2, request, "Lower the prediction's num_neighbors")
            variances = self.covariance.variances(self.points)
            if self.covariance.is_identity:
                self._root = variances.diag(), variances.new_zeros(())
            else:
                matrix = self.between(self.points, self.points, with_diagonal=False)
                matrix = matrix.diagonal_scatter(variances + (variances == 0))
                self._root = (jittered_root if self.is_tracked else _any_root)(matrix, self.jitter)
        return self._root

    @torch.inference_mode(False)
    @torch.enable_grad()
    def root(self) -> tuple[Tensor, Tensor]:
        """As `factorised`. It is kept, so it carries gradients even if it is first needed without."""
        return self.factorised()
