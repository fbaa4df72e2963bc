"""One preconditioner for coupled blocks, from one for each."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...backends import copy_of, empty_like
from ..latent import DefiniteMatrix, SparseFactor, Weights
from ..latent.autograd import with_derivative

_ABSORBING = 0.1  # The share of a pivot that a single cell brings


def absorbed(factors: Sequence[SparseFactor], weights: Weights) -> Weights:
    """The weights that are left for later blocks once each earlier group has explained what it can, cell by cell.

    This matters where a group has a level for nearly every cell, and it is exact for an effect for each observation.
    A field's pivots understate what it explains, and treating it likewise makes the preconditioner worse.
    """
    values = given = weights.matrices
    cells = weights.cells
    assert cells is not None
    for block, factor in enumerate(factors):
        if weights.upper[block] is None or factor.values.shape[1] > 1:
            continue
        with torch.no_grad():
            own = values[:, block, block, None]
            share = (own / cells.spread(block, factor.scale[:, None] + cells.collect(block, own))).mean()
        if bool(share > _ABSORBING):
            row = values[:, block]
            pivots = cells.spread(block, factor.scale[:, None] + cells.collect(block, row[:, block, None]))
            later = pad(row[:, block + 1 :], (block + 1, 0))
            values = torch.addcmul(values, (later / pivots)[:, :, None], later[:, None, :], value=-1)
    return weights if values is given else Weights(values.gather(2, cells.partners.expand_as(weights.values)), cells)


class GaussSeidel(DefiniteMatrix):
    """P = (D + L) D⁻¹ (D + L)ᵀ, where D is block diagonal and L is the part of H below the blocks.

    It has D's determinant, and it is off by the square of the coupling, where D alone is off by the coupling. A solve
    visits the last block once and the others twice. If `weights` has no L, P is D.
    """

    def __init__(self, blocks: Sequence[DefiniteMatrix], weights: Weights) -> None:
        assert weights.cells is not None
        self.blocks, self._weights, self._spans = blocks, weights, weights.cells.spans

    def detach(self) -> "GaussSeidel | None":
        blocks, weights = [own for block in self.blocks if (own := block.detach()) is not None], self._weights.detach()
        weights = weights if any(self._weights.lower) else weights.uncoupled()
        return GaussSeidel(blocks, weights) if len(blocks) == len(self.blocks) else None

    def each(self, method: str, x: Tensor) -> Tensor:
        """Apply each block's method to its rows."""
        parts = x.split([span.stop - span.start for span in self._spans])
        return torch.cat([getattr(block, method)(part) for block, part in zip(self.blocks, parts, strict=True)])

    @torch.no_grad()
    def solve(self, x: Tensor) -> Tensor:
        result = copy_of(x) if self._weights.coupled else empty_like(x)
        for block, span, strip in zip(self.blocks, self._spans, self._weights.lower, strict=True):
            result[span] = block.solve(x[span] if strip is None else strip.add_to(result[span], result, -1))
        for block, span, strip in reversed(list(zip(self.blocks, self._spans, self._weights.upper, strict=True))):
            if strip is not None:
                result[span].sub_(block.solve(strip.add_to(empty_like(x[span]).zero_(), result)))
        return result

    def _diagonal_solve(self, x: Tensor) -> Tensor:
        """D⁻¹x, differentiable in x alone."""
        return with_derivative(lambda: self.each("solve", x), lambda grad: [self.each("solve", grad)], [x])

    def matmul(self, x: Tensor) -> Tensor:
        above = self._weights.add_sides(torch.zeros_like(x), x, lower=False)
        solved = self._diagonal_solve(above).detach()
        solved = solved + self._diagonal_solve(above - self.each("matmul", solved))  # Zero, with the gradient
        return self._weights.add_sides(self.each("matmul", x) + above, x + solved, upper=False)

    @torch.no_grad()
    def root_matmul(self, x: Tensor) -> Tensor:
        result, solved = empty_like(x), empty_like(x).zero_()
        for block, span, strip in zip(self.blocks, self._spans, self._weights.upper, strict=True):
            result[span] = block.root_matmul(x[span])
            if strip is not None:
                solved[span] = block.solve(result[span])
        return self._weights.add_sides(result, solved, upper=False)

    def logdet(self) -> Tensor:
        return torch.stack([block.logdet() for block in self.blocks]).sum()

    def sparse_factors(self) -> list[SparseFactor]:
        return [factor for block in self.blocks for factor in block.sparse_factors()]

    def quadratic_tangent(self, x: Tensor, image: Tensor) -> Tensor:
        """With v = x + D⁻¹Lᵀx, xᵀ dP x = (2x − v)ᵀ dD v + 2 xᵀ dL v."""
        with torch.no_grad():
            v = copy_of(x)
            for block, span, strip in zip(self.blocks, self._spans, self._weights.upper, strict=True):
                if strip is not None:
                    v[span] += block.solve(strip.matmul(x))
        parts = zip(self.blocks, self._spans, strict=True)
        within = torch.stack(
            [block.tangent(copy_of(x[span]).mul_(2).sub_(v[span]), v[span]) for block, span in parts]
        ).sum()
        return within + 2 * self._weights.lower_tangent(x, v)
