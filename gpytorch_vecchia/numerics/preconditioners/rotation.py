"""Mixing blocks that share a graph, so that the data couple them as little as possible.

Under a softmax the classes' common shift is unseen by the data, and no block-by-block preconditioner can tell. If the
blocks' priors are nearly multiples of one matrix, Qₖ ≈ sₖQ̄, then T = diag(√s) U leaves them block diagonal for any
orthogonal U, and U can be chosen to diagonalise the average weight.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import empty_like
from ..latent import DefiniteMatrix, SparseFactor, Weights
from .gauss_seidel import GaussSeidel

_ALIKE = 0.35  # The spread of the blocks' log conditional variances, once each is scaled
_POWERS = 8
_INFORMED = 30  # How far the data outweigh the prior in the smooth directions that slow CG down


class Run(NamedTuple):
    """Consecutive blocks that are mixed."""

    blocks: slice
    rows: slice
    roots: Tensor  # √s, with gradient
    turn: Tensor  # U, without


def _nearly_diagonalising(matrix: Tensor) -> Tensor:
    """By orthogonal iteration. Exact eigenvectors would jump as the parameters change, and the probes with them."""
    identity = basis = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    for _ in range(_POWERS):
        basis, triangle = torch.linalg.qr((matrix + 1e-6 * matrix.trace() * identity) @ basis)
        basis = basis * triangle.diagonal().sign()
    return basis


def _run(factors: Sequence[SparseFactor], blocks: slice, weights: Weights) -> Run | None:
    assert weights.cells is not None
    if not any(any(row[blocks.start : k]) for k, row in enumerate(weights.cells.links[blocks], blocks.start)):
        return None
    logs = torch.stack([factor.scale for factor in factors[blocks]]).log()
    roots = (logs.mean(1) / 2).exp()
    with torch.no_grad():
        values = weights.matrices[:, blocks, blocks]
        sample = values[:: len(values) // 2048 + 1] / (roots * roots[:, None])
        average = sample.mean(0)
        spread = (logs - logs.mean(1, keepdim=True)).var(0).mean().sqrt()
        if not bool((spread < _ALIKE) & (average.trace() > 0)):
            return None
        turn = _nearly_diagonalising(average)
        # Hadamard's bound on a cell's determinant is the tighter, the weaker the coupling.
        gain = _INFORMED * len(average) / average.trace()
        before, after = ((gain * x.diagonal(0, 1, 2).abs()).log1p().sum() for x in (sample, turn.T @ sample @ turn))
    rows = slice(weights.cells.spans[blocks][0].start, weights.cells.spans[blocks][-1].stop)
    return Run(blocks, rows, roots, turn) if bool(after < before) else None


def rotated(factors: Sequence[SparseFactor], weights: Weights) -> tuple[list[Run], list[SparseFactor], Weights]:
    """The runs that are worth mixing, and the blocks and weights of T⁻¹AT⁻ᵀ."""
    assert weights.cells is not None
    groups = [list(group) for _, group in groupby(range(len(factors)), lambda k: id(factors[k].pattern))]
    runs = list(filter(None, (_run(factors, slice(group[0], group[-1] + 1), weights) for group in groups)))
    if not runs:
        return [], list(factors), weights
    result, inverse = list(factors), torch.eye(len(factors), dtype=torch.float64, device=weights.values.device)
    for blocks, _, roots, turn in runs:
        own, shares = factors[blocks], turn.T.square()
        scales = shares @ (torch.stack([factor.scale for factor in own]) / roots.square()[:, None])
        values = torch.tensordot(shares, torch.stack([factor.values for factor in own]), 1)
        result[blocks] = [SparseFactor(own[0].pattern, *each) for each in zip(values, scales, strict=True)]
        inverse[blocks, blocks] = turn.T / roots
    return runs, result, Weights((weights.matrices @ inverse.T).mT @ inverse.T, weights.cells.all_linked)


class Rotated(DefiniteMatrix):
    """P = T P′ Tᵀ, given P′ for the mixed blocks."""

    def __init__(self, inner: GaussSeidel, runs: Sequence[Run]) -> None:
        self._inner, self._runs = inner, runs

    def detach(self) -> "Rotated | None":
        runs = [run._replace(roots=run.roots.detach()) for run in self._runs]
        return None if (inner := self._inner.detach()) is None else Rotated(inner, runs)

    def _mixed(self, x: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        result, done = empty_like(x), 0
        for _, rows, roots, turn in self._runs:
            matrix = turn.T / roots if inverse else roots[:, None] * turn
            result[done : rows.start], done = x[done : rows.start], rows.stop
            result[rows].view(len(roots), -1).addmm_(
                matrix.T if transposed else matrix, x[rows].reshape(len(roots), -1), beta=0
            )
        result[done:] = x[done:]
        return result

    @torch.no_grad()
    def solve(self, x: Tensor) -> Tensor:
        return self._mixed(self._inner.solve(self._mixed(x, inverse=True)), inverse=True, transposed=True)

    def matmul(self, x: Tensor) -> Tensor:
        return self._mixed(self._inner.matmul(self._mixed(x, transposed=True)))

    @torch.no_grad()
    def root_matmul(self, x: Tensor) -> Tensor:
        return self._mixed(self._inner.root_matmul(x))

    def logdet(self) -> Tensor:
        scalings = (2 * (rows.stop - rows.start) * roots.log().mean() for _, rows, roots, _ in self._runs)
        return sum(scalings, self._inner.logdet())

    def sparse_factors(self) -> list[SparseFactor]:
        return self._inner.sparse_factors()

    def quadratic_tangent(self, x: Tensor, image: Tensor) -> Tensor:
        with torch.no_grad():
            inner = self._mixed(x, transposed=True)
        products = (x[:, None] @ image[:, :, None]).flatten()
        scalings = (2 * roots.log() @ products[rows].view(len(roots), -1).sum(1) for _, rows, roots, _ in self._runs)
        return sum(scalings, self._inner.quadratic_tangent(inner, image))
