"""Regression under a Matérn or RBF kernel, which a program evaluates in its registers from the points themselves."""

from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..pattern import Pattern
from ..portable import radial as portable
from ..protocol import Profile
from . import launch
from .launch import WIDEST_BLOCK, Kernel, add
from .regression import matrix_shape, over_matrices, solve_and_store

serves = portable.serves


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _numbers(profile: Profile, device: torch.device) -> Tensor:
    return torch.tensor([profile.squared, profile.linear, profile.quadratic], dtype=torch.float64, device=device)


@triton.jit
def _correlation(profile: tl.tensor, square: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """At a squared distance, and the derivative in that."""
    squared, linear, quadratic = tl.load(profile) > 0, tl.load(profile + 1), tl.load(profile + 2)
    r = tl.sqrt(square)
    decay = tl.exp(-tl.where(squared, square, r))
    kink = tl.where(r > 0, (linear - 1) / tl.where(r > 0, r, 1), 0)
    slope = tl.where(squared, -1, quadratic * (1 - 0.5 * r) + 0.5 * (kink - linear))
    return (1 + r * (linear + r * quadratic)) * decay, slope * decay


@triton.jit
def _gaps(
    points: tl.tensor, scales: tl.tensor, j: tl.tensor, own: tl.tensor, used: tl.tensor, axis: tl.tensor, d: tl.tensor
) -> tl.tensor:
    """From a row's point to its neighbours. Scaling comes last, so that large coordinates lose no digits."""
    here = tl.load(points + own * d + axis)
    return tl.where(used, tl.load(points + j * d + axis, used, 0) - here, 0) * tl.load(scales + axis)


@triton.jit
def _squares(
    points: tl.tensor, scales: tl.tensor, j: tl.tensor, own: tl.tensor, used: tl.tensor, d: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The squared distances between a row's neighbours, and from its point to them."""
    between, across = tl.full((j.shape[0], j.shape[1], j.shape[1]), 0, tl.float64), tl.full(j.shape, 0, tl.float64)
    for axis in range(d):
        gaps = _gaps(points, scales, j, own, used, axis, d)
        differences = gaps[:, :, None] - gaps[:, None, :]
        between += differences * differences
        across += gaps * gaps
    return between, across


@Kernel
def _solve_radial(
    neighbors: tl.tensor,
    counts: tl.tensor,
    profile: tl.tensor,
    points: tl.tensor,
    scales: tl.tensor,
    jitter: tl.tensor,
    rhs: tl.tensor,
    out: tl.tensor,
    explained: tl.tensor,
    stress: tl.tensor,
    has_rhs: tl.int64,
    offset: tl.int64,
    d: tl.int64,
    n: tl.int64,
    m: tl.int64,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    slot = tl.arange(0, WIDTH)[None, :]
    at, used = row * m + slot, slot < tl.load(counts + row, row < n, 0)
    j = tl.load(neighbors + at, used, 0).to(tl.int64)
    between, across = _squares(points, scales, j, offset + tl.minimum(row, n - 1), used, d)
    matrix, _ = _correlation(profile, between)
    x, _slopes = _correlation(profile, across)
    x = tl.where(used, tl.where(has_rhs > 0, tl.load(rhs + at, used & (slot < m * has_rhs), 0), x), 0)
    diagonal = tl.full(j.shape, 1, tl.float64) + tl.load(jitter + row, row < n, 0)
    later, earlier = slot[:, :, None], slot[:, None, :]
    matrix = tl.where(later == earlier, diagonal[:, :, None], tl.where((earlier < later) & used[:, :, None], matrix, 0))
    solve_and_store(matrix, diagonal, x, row, slot, out, explained, stress, n, m)


def _solved(
    pattern: Pattern, profile: Profile, points: Tensor, scales: Tensor, jitter: Tensor, rhs: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    out = points.new_empty(pattern.neighbors.shape), points.new_empty(len(pattern)), points.new_empty(len(pattern))
    given = pattern.neighbors, pattern.counts, _numbers(profile, points.device), points, scales, jitter
    sizes = int(rhs is not None), pattern.offset, points.shape[1]
    over_matrices(_solve_radial, pattern, *given, points if rhs is None else rhs, *out, *sizes)
    return out


def solve(
    pattern: Pattern, profile: Profile, points: Tensor, scales: Tensor, jitter: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    if not launch.serves(pattern.neighbors, WIDEST_BLOCK):
        return portable.solve(pattern, profile, points, scales, jitter)
    return _solved(pattern, profile, points, scales, jitter, None)


@Kernel
def _radial_backward(
    neighbors: tl.tensor,
    counts: tl.tensor,
    profile: tl.tensor,
    points: tl.tensor,
    scales: tl.tensor,
    coefficients: tl.tensor,
    solves: tl.tensor,
    residual_grad: tl.tensor,
    scales_grad: tl.tensor,
    points_grad: tl.tensor,
    needs_points: tl.int64,
    offset: tl.int64,
    d: tl.int64,
    n: tl.int64,
    m: tl.int64,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Each pair pulls on its two points along their difference. A program keeps its own share of `scales_grad`."""
    program = tl.program_id(0).to(tl.int64)
    row, slot = program * ROWS + tl.arange(0, ROWS)[:, None], tl.arange(0, WIDTH)[None, :]
    at, used = row * m + slot, slot < tl.load(counts + row, row < n, 0)
    j, own = tl.load(neighbors + at, used, 0).to(tl.int64), offset + tl.minimum(row, n - 1)
    between, across = _squares(points, scales, j, own, used, d)
    _, slopes = _correlation(profile, between)
    _values, own_slopes = _correlation(profile, across)
    a, solved = tl.load(coefficients + at, used, 0), tl.load(solves + at, used, 0)
    left = a * tl.load(residual_grad + row, row < n, 0) - solved
    pulls = 2 * (left[:, :, None] * a[:, None, :] + a[:, :, None] * left[:, None, :]) * slopes
    own_pulls = -2 * (solved + 2 * left) * own_slopes
    for axis in range(d):
        gaps = _gaps(points, scales, j, own, used, axis, d)
        forces = tl.sum(pulls * (gaps[:, :, None] - gaps[:, None, :]), 2) + own_pulls * gaps
        tl.store(scales_grad + program * d + axis, tl.sum(tl.sum(forces * gaps, 1), 0))
        scale = tl.load(scales + axis)
        add(points_grad + j * d + axis, scale * forces, used & (slot < m * needs_points))
        reaction = tl.sum(own_pulls * gaps, 1, keep_dims=True)
        add(points_grad + own * d + axis, -scale * reaction, row < n * needs_points)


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
    if not launch.serves(a, WIDEST_BLOCK):
        return portable.backward(pattern, profile, points, scales, jitter, a, a_grad, residual_grad, needs_points)
    solved, d = _solved(pattern, profile, points, scales, jitter, a_grad)[0], points.shape[1]
    shares = points.new_empty(matrix_shape(pattern)[0], d)
    points_grad = points.new_zeros(points.shape) if needs_points else shares
    given = pattern.neighbors, pattern.counts, _numbers(profile, points.device), points, scales, a, solved
    over_matrices(
        _radial_backward, pattern, *given, residual_grad, shares, points_grad, int(needs_points), pattern.offset, d
    )
    return shares.sum(0), points_grad if needs_points else None
