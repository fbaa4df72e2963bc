"""An incomplete factor with the derivative in the weights that an exact one would have.

The factorisation's own derivative leaves out the covariances of all pairs of neighbours that it drops, and the probes
make up for them. A row with large coefficients magnifies their noise, until its variance can even be negative.
"""

import torch
from torch import Tensor

from ...backends.layered import LayeredPattern
from ..latent import DefiniteMatrix, SparseFactor, SparseRows
from .coupled import Rearranged

_NEGLIGIBLE = 1e-4  # An ancestor's share of a variance. The worst row is then off by under 1%.


def _products(rows: SparseRows, left: Tensor, right: Tensor) -> Tensor:
    """The diagonal of (R `left`)(R `right`)ᵀ, with no temporary longer than those two."""
    parts = (rows.select(slice(start, start + len(left))) for start in range(0, len(rows.values), len(left)))
    return torch.cat([torch.linalg.vecdot(part.matmul(left), part.matmul(right)) for part in parts])


def _variances(factor: SparseFactor, rows: SparseRows, in_order: bool = False) -> Tensor:
    """rᵀF⁻¹r for each row."""
    if isinstance(factor.pattern, LayeredPattern):  # Its rows are few enough for the device to take all the ancestors.
        return factor.inverse_quadratics(rows)
    return factor.pruned_quadratics(rows, _NEGLIGIBLE, in_order)


class Reweighted(DefiniteMatrix):
    """The value is that of `matrix`, and the derivative that of Rᵀ diag(`weights`) R.

    Args:
        rows: R, for a factor of several components. For one component's it is the identity.
    """

    def __init__(self, matrix: DefiniteMatrix, weights: Tensor, rows: SparseRows | None = None) -> None:
        self.matrix, self._change, self._rows = matrix, weights - weights.detach(), rows

    def detach(self) -> DefiniteMatrix | None:
        return self.matrix.detach()

    def _at_rows(self, x: Tensor, transposed: bool = False) -> Tensor:
        return x if self._rows is None else self._rows.matmul(x, transposed)

    @torch.no_grad()
    def solve(self, x: Tensor) -> Tensor:
        return self.matrix.solve(x)

    @torch.no_grad()
    def root_matmul(self, x: Tensor) -> Tensor:
        return self.matrix.root_matmul(x)

    def matmul(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            product = self.matrix.matmul(x)
        return product + self._at_rows(self._change[:, None] * self._at_rows(x), transposed=True)

    def tangent(self, left: Tensor, right: Tensor) -> Tensor:
        if self._rows is None:
            return self._change @ torch.linalg.vecdot(left, right)
        return self._change @ _products(self._rows, left, right)

    def logdet(self) -> Tensor:
        with torch.no_grad():
            value, variances = self.matrix.logdet(), self._variances()
        return value + self._change @ variances

    def _variances(self) -> Tensor:
        if self._rows is not None:
            assert isinstance(self.matrix, Rearranged)
            return _variances(*self.matrix.in_own_order(self._rows))
        factor, coarse = self.matrix.inverse_parts()
        columns = torch.arange(len(factor), dtype=torch.int32, device=factor.scale.device)[:, None]
        identity = SparseRows(columns, factor.scale.new_ones(columns.shape), len(factor))
        return sum((batch.square().sum(1) for batch in coarse), _variances(factor, identity, in_order=True))

    def sparse_factors(self) -> list[SparseFactor]:
        return self.matrix.sparse_factors()
