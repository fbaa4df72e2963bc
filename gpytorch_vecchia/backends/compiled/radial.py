"""Regression of each point on its neighbours under a Matérn, RBF or tabled kernel, which is evaluated in the lanes.

That takes five times the evaluations that a table of pairs does, and less time than looking them up.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jit import inlined
from ..jobs import Job, Jobs
from ..pattern import Pattern
from ..protocol import Profile
from .arrays import array, empty, workspace
from .cholesky import grain, group_shape, groups, scratch, solve_in_place, write_out
from .piecewise import piecewise
from .simd import LANES, exp_minus, load, sqrt, store, total, zero


@inlined
def _correlation(profile: Profile, table: ndarray, square: float) -> tuple[float, float]:
    """At a squared distance, and the derivative in that."""
    if len(table):
        return piecewise(table, profile.first, square)
    if profile.squared:
        decay = exp_minus(square)
        return decay, -1.0 * decay
    r = sqrt(square)
    decay = exp_minus(r)
    value = (1.0 + r * (profile.linear + r * profile.quadratic)) * decay
    slope = (profile.quadratic - 0.5 * profile.linear) - 0.5 * profile.quadratic * r
    if profile.linear != 1.0:  # The kernel has a kink. What multiplies this term is zero where r is.
        slope += 0.5 * (profile.linear - 1.0) / (r + 1e-150)
    return value, slope * decay


@inlined
def _gap(places: ndarray, scales: ndarray, j: int, k: int, axis: int) -> float:
    """Scaling comes last, so that coordinates far from the origin lose no digits."""
    return (load(places, j * len(scales) + axis, 0) - load(places, k * len(scales) + axis, 0)) * scales[axis]


@Jobs
def _regress(
    job: Job,
    profile: Profile,
    in_time: Profile | None,
    table: ndarray,
    neighbors: ndarray,
    counts: ndarray,
    points: ndarray,
    scales: ndarray,
    jitter: ndarray,
    a_grad: ndarray,
    residual_grad: ndarray,
    a: ndarray,
    explained: ndarray,
    stress: ndarray,
    scales_grad: ndarray,
    triangles: ndarray,
    diagonals: ndarray,
    all_slopes: ndarray,
    all_places: ndarray,
    all_sides: ndarray,
) -> None:
    """Without `a_grad`, find `a`. With it, `a` is given, and each group's gradient in log `scales` is found."""
    (rows, m), width, backward = neighbors.shape, len(scales), len(a_grad) > 0
    packed, diagonal, slopes = triangles[job.task], diagonals[job.task], all_slopes[job.task]
    places, sides = all_places[job.task], all_sides[job.task]  # Of the neighbours, and as number m, of the point
    present, right, left = sides[: m + 1], sides[m + 1 : 2 * m + 2], sides[2 * m + 2 :]
    last, in_space = m * (m - 1) // 2, width if in_time is None else width - 1
    time_slopes = len(packed)  # Where those begin in `slopes`
    for group in range(job.start, job.stop):
        start, used, size = group_shape(counts, group)
        for lane in range(LANES):
            i = np.uint64(start + min(lane, used - 1))
            for s in range(size):
                present[s, lane], diagonal[s, lane] = s < counts[i] and lane < used, 1.0 + jitter[i]
                for axis in range(width):
                    places[np.uint64(s * width + axis), lane] = points[neighbors[i, s], axis]
            for axis in range(width):
                places[np.uint64(m * width + axis), lane] = points[np.uint64(len(points) - rows) + i, axis]

        for step in range(1, size + 1):
            j = step if step < size else m
            for k in range(step):
                square = zero(packed)
                for axis in range(in_space):
                    square += _gap(places, scales, j, k, axis) * _gap(places, scales, j, k, axis)
                value, slope = _correlation(profile, table, square)
                real = load(present, j if j < m else k, 0)
                if in_time is not None:
                    lag = _gap(places, scales, j, k, in_space)
                    factor, own_slope = _correlation(in_time, table[:0], lag * lag)
                    store(slopes, time_slopes + j * (j - 1) // 2 + k, 0, own_slope * value * real)
                    real *= factor
                store(packed, j * (j - 1) // 2 + k, 0, value * real)
                if backward:
                    store(slopes, j * (j - 1) // 2 + k, 0, slope * real)

        for lane in range(LANES if backward else 0):
            i = np.uint64(start + min(lane, used - 1))
            left[m, lane] = residual_grad[i]
            for s in range(size):
                packed[np.uint64(last + s), lane], right[s, lane] = a_grad[i, s], a[i, s]
        solve_in_place(packed, diagonal, size)
        if not backward:
            write_out(packed, diagonal, counts, start, a, explained, stress)
            continue

        # The cotangent of the neighbour matrix, with the point last, is left rightᵀ + right leftᵀ off the diagonal.
        for s in range(size):
            store(left, s, 0, load(right, s, 0) * load(left, m, 0) - load(packed, last + s, 0))
        store(left, m, 0, -1.0 * load(left, m, 0))
        store(right, m, 0, zero(packed) - 1.0)
        for axis in range(width):
            gradient, first = zero(packed), 0 if axis < in_space else time_slopes
            for step in range(1, size + 1):
                j = step if step < size else m
                for k in range(step):
                    cotangent = load(left, j, 0) * load(right, k, 0) + load(right, j, 0) * load(left, k, 0)
                    gap = _gap(places, scales, j, k, axis)
                    gradient += cotangent * (load(slopes, first + j * (j - 1) // 2 + k, 0) * (gap * gap))
            scales_grad[group, axis] = 2.0 * total(gradient)


def _run(pattern: Pattern, profile: Profile, points: Tensor, scales: Tensor, jitter: Tensor, *arrays: ndarray) -> None:
    rows, m = pattern.neighbors.shape
    given = map(array, (pattern.neighbors, pattern.counts, points, scales, jitter))
    own = workspace(m * (m + 1)), workspace((m + 1) * len(scales)), workspace(3 * m + 3)
    table = empty(0, 0)
    if profile.table is not None:
        table = empty(*profile.table.shape)  # Aligned with the cache's lines
        table[:] = array(profile.table)
    profiles = profile._replace(table=None, in_time=None), profile.in_time
    _regress.each(groups(rows), *profiles, table, *given, *arrays, *scratch(m), *own, grain=grain(m))


def serves(profile: Profile, needs_points: bool) -> bool:
    return not needs_points


def solve(
    pattern: Pattern, profile: Profile, points: Tensor, scales: Tensor, jitter: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    rows, m = pattern.neighbors.shape
    out = empty(rows, m), empty(rows), empty(rows)
    _run(pattern, profile, points, scales, jitter, np.empty((0, m)), np.empty(0), *out, np.empty((0, 0)))
    return torch.from_numpy(out[0]), torch.from_numpy(out[1]), torch.from_numpy(out[2])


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
) -> tuple[Tensor, None]:
    out = empty(groups(len(a)), len(scales))
    _run(pattern, profile, points, scales, jitter, *map(array, (a_grad, residual_grad, a)), empty(0), empty(0), out)
    return torch.from_numpy(out).sum(0), None
