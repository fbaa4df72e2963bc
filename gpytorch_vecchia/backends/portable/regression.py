"""Regression of each point on its neighbours, by batched Cholesky factorisations."""

import torch
from torch import Tensor

from ..pattern import Pattern
from .products import row_chunks, take


def lower_pairs(m: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The two neighbours of each column of ``Pairs.index``, up to those that involve the row's own point."""
    later, earlier = torch.tril_indices(m, m, -1, device=device)
    return later, earlier


def solve_neighbors(
    pattern: Pattern, covariances: Tensor, variances: Tensor, jitter: Tensor, rhs: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    n, m = pattern.neighbors.shape
    later, earlier = lower_pairs(m, covariances.device)
    solves, explained, stress = covariances.new_empty(n, m), covariances.new_empty(n), covariances.new_empty(n)
    rhs = None if rhs is None else rhs * pattern.mask
    for rows in row_chunks(n, m * m):
        entries = take(covariances, pattern.pairs.index[rows])
        diagonal = take(variances, pattern.neighbors[rows]) * (1 + jitter[rows, None])
        matrices = torch.diag_embed(diagonal)
        matrices[:, later, earlier] = matrices[:, earlier, later] = entries[:, :-m]
        root, failed = torch.linalg.cholesky_ex(matrices)
        right = entries[:, -m:] if rhs is None else rhs[rows]
        half = torch.linalg.solve_triangular(root, right[..., None], upper=False)
        solves[rows] = torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]
        explained[rows] = half.square().sum((1, 2))
        stress[rows] = (diagonal / root.diagonal(dim1=1, dim2=2).square()).sum(1).masked_fill(failed > 0, torch.inf)
    return solves, explained, stress


def add_to_pairs(pattern: Pattern, left: Tensor, right: Tensor, edges: Tensor) -> Tensor:
    n, m = left.shape
    later, earlier = lower_pairs(m, left.device)
    out = left.new_zeros(pattern.pairs.slots)
    for rows in row_chunks(n, m * m):
        u, v = left[rows], right[rows]
        entries = torch.cat([u[:, later] * v[:, earlier] + u[:, earlier] * v[:, later], edges[rows]], 1)
        out.index_add_(0, pattern.pairs.index[rows].reshape(-1), entries.reshape(-1))
    return out
