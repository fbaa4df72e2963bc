"""The Lanczos process with full reorthogonalisation."""

import torch
from torch import Tensor

from .cg import Closure


@torch.no_grad()
def lanczos(matmul: Closure, start: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """An orthonormal basis V of the Krylov space of the (n, 1) vector `start`, and the tridiagonal VᵀAV.

    V has `rank` columns, or fewer if the space is exhausted. linear_operator's own process stops at an absolute
    threshold, which does not suit precision matrices of arbitrary scale.
    """
    rank = min(rank, len(start))
    basis, projected = start.new_zeros(rank, len(start)), start.new_zeros(rank, rank)
    vector = start[:, 0] / start.norm()
    for k in range(rank):
        basis[k], known = vector, basis[: k + 1]
        image = matmul(vector[:, None])[:, 0]
        projected[k, : k + 1] = projected[: k + 1, k] = overlap = known @ image
        vector = image - overlap @ known
        vector = vector - (known @ vector) @ known
        if not bool(vector.norm() > 1e-12 * image.norm()):
            break
        vector = vector / vector.norm()
    return basis[: k + 1].T, projected[: k + 1, : k + 1]
