"""Regression under a Matérn or RBF kernel from the points themselves, so that no table of pairs is needed."""

import torch
from torch import Tensor

from ..pattern import Pattern
from ..protocol import Profile
from .products import row_chunks, take

_ARRAYS = 8  # Of the neighbour matrices' size, that are held at once


def serves(profile: Profile, needs_points: bool) -> bool:
    return profile.table is None and profile.in_time is None


def _correlations(profile: Profile, r: Tensor) -> tuple[Tensor, Tensor]:
    """With their derivatives in r²."""
    if profile.squared:
        return (decay := (-r.square()).exp()), -decay
    decay, kink = (-r).exp(), (profile.linear - 1) / r.where(r > 0, torch.inf)
    slope = profile.quadratic * (1 - r / 2) + (kink - profile.linear) / 2
    return (1 + r * (profile.linear + r * profile.quadratic)) * decay, slope * decay


class _Rows:
    """Some rows' neighbours, and last each row's own point, which is the origin of their `places`."""

    def __init__(
        self, pattern: Pattern, profile: Profile, points: Tensor, scales: Tensor, jitter: Tensor, rows: slice
    ) -> None:
        own, m = points[pattern.offset :][rows, None], pattern.neighbors.shape[1]
        self.places = (torch.cat([take(points, pattern.neighbors[rows]), own], 1) - own) * scales
        slots = torch.arange(m + 1, device=points.device)
        real = (slots < pattern.counts[rows, None]) | (slots == m)
        used = real[:, :, None] & real[:, None] & (slots[:, None] != slots)
        distances = torch.cdist(self.places, self.places, compute_mode="donot_use_mm_for_euclid_dist")
        values, self.slopes = (each * used for each in _correlations(profile, distances))
        self.diagonal, self.right = 1 + jitter[rows, None].expand(-1, m), values[:, m, :m, None]
        self.root, self.failed = torch.linalg.cholesky_ex(values[:, :m, :m] + self.diagonal.diag_embed())


def _chunks(pattern: Pattern, points: Tensor) -> list[slice]:
    n, m = pattern.neighbors.shape
    return list(row_chunks(n, _ARRAYS * (m + 1) * max(m + 1, points.shape[1])))


def solve(
    pattern: Pattern, profile: Profile, points: Tensor, scales: Tensor, jitter: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    a, explained, stress = points.new_empty(pattern.neighbors.shape), torch.empty_like(jitter), torch.empty_like(jitter)
    for rows in _chunks(pattern, points):
        own = _Rows(pattern, profile, points, scales, jitter, rows)
        half = torch.linalg.solve_triangular(own.root, own.right, upper=False)
        a[rows] = torch.linalg.solve_triangular(own.root.mT, half, upper=True)[..., 0]
        explained[rows], ratios = half.square().sum((1, 2)), own.diagonal / own.root.diagonal(0, 1, 2).square()
        stress[rows] = ratios.sum(1).masked_fill(own.failed > 0, torch.inf)
    return a, explained, stress


def backward(
    pattern: Pattern,
    profile: Profile,
    points: Tensor,
    scales: Tensor,
    jitter: Tensor,
    a: Tensor,
    a_grad: Tensor,
    residual_grad: Tensor,
    needs_points: bool,
) -> tuple[Tensor, Tensor | None]:
    scales_grad, points_grad = torch.zeros_like(scales), torch.zeros_like(points) if needs_points else None
    for rows in _chunks(pattern, points):
        own, of_residual = _Rows(pattern, profile, points, scales, jitter, rows), residual_grad[rows, None]
        solved = torch.cholesky_solve(a_grad[rows, :, None], own.root)[..., 0]
        left = torch.cat([a[rows] * of_residual - solved, -of_residual], 1)
        outer = left[:, :, None] * torch.nn.functional.pad(a[rows], (0, 1), value=-1)[:, None]
        pulls = 2 * (outer + outer.mT) * own.slopes
        forces = pulls.sum(2, keepdim=True) * own.places - pulls @ own.places
        scales_grad += (forces * own.places).sum((0, 1))
        if points_grad is not None:
            points_grad.index_add_(0, pattern.neighbors[rows].flatten(), forces[:, :-1].flatten(0, 1) * scales)
            points_grad[pattern.offset :][rows] += forces[:, -1] * scales
    return scales_grad, points_grad
