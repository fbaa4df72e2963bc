"""The predictive density under a likelihood of several outputs, by importance sampling at fixed nodes.

Nodes from the latent distribution alone miss the integrand where the likelihood is narrow or the target is far out.
So as many again are placed around each peak, and all are weighted by the mixture of the densities.
"""

import math
from functools import reduce

import torch
from torch import Tensor

from ..families import Family
from ..row_weights import weighted
from .points import NUM_NODES, Points, shifted

_WIDENING = 1.5
_NEWTON_STEPS = 30


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", matrices, vectors)


@torch.no_grad()
def _starts(family: Family, points: Points, y: Tensor) -> list[Tensor]:
    """An outlier may be explained by more noise or by a shift, so a second search starts with f at the targets."""
    starts = [torch.zeros_like(points.loc)]
    if (direct := family.on_latent_scale(y)) is not None:
        missing = direct.isnan()
        root = points.root.masked_fill(missing[..., None], 0)
        gram = root @ root.mT + torch.diag_embed(missing.to(root))
        weights = torch.linalg.solve_ex(gram, (direct - points.loc).nan_to_num()[..., None]).result
        starts.append((root.mT @ weights)[..., 0].nan_to_num().clamp(-1e3, 1e3))
    return starts


@torch.no_grad()
def _peak(family: Family, points: Points, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The integrand's mode near u, where f = loc + root u, and the Cholesky factor of its precision there."""
    loc, root = points.loc, points.root
    eye = torch.eye(loc.shape[-1], dtype=loc.dtype, device=loc.device)

    def height(u: Tensor) -> Tensor:
        return (family.log_prob(loc + _times(root, u), y) - u.square().sum(-1) / 2).nan_to_num(-math.inf)

    value, length = height(u), torch.ones_like(loc[..., 0])
    for _ in range(_NEWTON_STEPS):
        f = loc + _times(root, u)
        score, curvature = family.derivatives(f, y)
        precision = eye + root.mT @ weighted(family.positive_curvature(f, y, curvature), root)
        factor, failures = torch.linalg.cholesky_ex(precision)
        factor = factor.where(((failures == 0) & factor.sum((-2, -1)).isfinite())[..., None, None], eye)
        gradient = (_times(root.mT, score) - u).nan_to_num(0, 0, 0)
        step = torch.cholesky_solve(gradient[..., None], factor)[..., 0]
        if not bool(((step * gradient).sum(-1) > 1e-3).any()):
            break
        step = step / (step.norm(dim=-1, keepdim=True) / 3).clamp_min(1)  # Trials stay where f is plausible.
        trial = u + length[..., None] * step
        better = (reached := height(trial)) > value
        u, value = trial.where(better[..., None], u), reached.where(better, value)
        length = (2 * length).clamp_max(1).where(better, length / 4)
    return u, factor


def log_predictive(family: Family, points: Points, y: Tensor) -> Tensor:
    """(q,): log ∫ p(y | f) N(f) df for the targets present in each row of y."""
    modes, factors = zip(*(_peak(family, points, y, u) for u in _starts(family, points, y)), strict=True)
    narrowings = [factor.mT / _WIDENING for factor in factors]
    spreads = [torch.linalg.inv(narrowing).contiguous() for narrowing in narrowings]

    def log_sum(z: Tensor) -> Tensor:
        placed = [shifted(mode, spread, z) for mode, spread in zip(modes, spreads, strict=True)]
        u = torch.cat([z[:, None, :].expand(-1, *points.loc.shape), *placed])
        log_mixture = log_prior = -u.square().sum(-1) / 2
        for mode, narrowing in zip(modes, narrowings, strict=True):
            log_det = narrowing.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            log_mixture = torch.logaddexp(log_mixture, log_det - _times(narrowing, u - mode).square().sum(-1) / 2)
        terms = family.log_prob(points.loc + _times(points.root, u), y).nan_to_num(-1e300, neginf=-1e300)
        return (terms + log_prior - log_mixture).logsumexp(0)

    return reduce(torch.logaddexp, points.over_nodes(log_sum)) - math.log(NUM_NODES)
