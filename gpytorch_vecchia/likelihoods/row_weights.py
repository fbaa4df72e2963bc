"""The forms in which the rows' curvatures or weights W are held, told apart by their shapes.

========= =============================================================================================================
(n,)      The number, for a scalar f.
(n, c)    The diagonal, for outputs that the likelihood does not couple.
(n, c, 1) A softmax's d, where W = diag(d) − ddᵀ / Σd. That is the weight dₖ on each contrast fₖ − dᵀf / Σd.
(n, c, c) The matrix.
========= =============================================================================================================
"""

import torch
from torch import Tensor


def on_contrasts(weights: Tensor) -> bool:
    return weights.dim() == 3 and weights.shape[1] > weights.shape[2]


def are_matrices(weights: Tensor) -> bool:
    return weights.dim() == 3 and not on_contrasts(weights)


def shares_of(weights: Tensor) -> Tensor:
    """d / Σd, or zeros in a row without weight."""
    return weights / weights.sum(1, keepdim=True).clamp_min(1e-150)


def as_matrices(weights: Tensor) -> Tensor:
    """(n, c, c)."""
    if on_contrasts(weights):
        return weights[:, :, 0].diag_embed() - weights * shares_of(weights).mT
    return weights if weights.dim() == 3 else weights.reshape(len(weights), -1).diag_embed()


def summed_matrix(weights: Tensor) -> Tensor:
    """(c, c): the sum of all the rows' W."""
    if on_contrasts(weights):
        return weights.sum((0, 2)).diag() - weights[:, :, 0].T @ shares_of(weights)[:, :, 0]
    return as_matrices(weights.sum(0, keepdim=True))[0]


def entries_of(weights: Tensor) -> Tensor:
    """In the shape of f: the weight of each latent value by itself, or of each contrast."""
    if weights.dim() < 3:
        return weights
    return weights[:, :, 0] if on_contrasts(weights) else weights.diagonal(0, 1, 2)


def diagonal_of(weights: Tensor) -> Tensor:
    """W's diagonal, in the shape of f."""
    return entries_of(weights * (1 - shares_of(weights)) if on_contrasts(weights) else weights)


def as_weighed(weights: Tensor, x: Tensor) -> Tensor:
    """What the `entries_of` are the weights of, for (n, c, k) values of f: those values, or their contrasts."""
    return x - (shares_of(weights) * x).sum(1, keepdim=True) if on_contrasts(weights) else x


def weighted(weights: Tensor, x: Tensor) -> Tensor:
    """Each row's W times (n, c, k)."""
    if are_matrices(weights) and x.shape[1] > 1:
        return weights @ x
    return weights.reshape(len(weights), x.shape[1], 1) * as_weighed(weights, x)


def products(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The derivative of Σ leftᵀ W right in the weights. For a root of the rows' covariances it gives the variances."""
    if are_matrices(weights) and left.shape[1] > 1:
        return left @ right.mT
    own = as_weighed(weights, left)
    return torch.linalg.vecdot(own, own if right is left else as_weighed(weights, right)).view_as(weights)
