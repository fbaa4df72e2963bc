"""Regression of each point on its neighbours, from a table of the kernel's values on pairs."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jobs import Job, Jobs, rows_of
from ..pattern import Pattern
from ..plans import Pass
from .arrays import array, empty, zeros
from .cholesky import grain, group_shape, groups, scratch, solve_in_place, write_out
from .simd import LANES


@Jobs
def _solve_matrices(
    job: Job,
    neighbors: ndarray,
    counts: ndarray,
    index: ndarray,
    covariances: ndarray,
    variances: ndarray,
    jitter: ndarray,
    rhs: ndarray,
    out: ndarray,
    explained: ndarray,
    stress: ndarray,
    triangles: ndarray,
    diagonals: ndarray,
) -> None:
    """Solve each neighbour matrix against its row of `rhs` or, if that is empty, the covariances with its point."""
    m, packed, diagonal = neighbors.shape[1], triangles[job.task], diagonals[job.task]
    for group in range(job.start, job.stop):
        start, used, size = group_shape(counts, group)
        for lane in range(LANES):
            i = np.uint64(start + min(lane, used - 1))
            for t in range(size * (size - 1) // 2):
                packed[t, lane] = covariances[index[i, t]]
            for s in range(size):
                slot = np.uint64(m * (m - 1) // 2 + s)
                diagonal[s, lane] = variances[neighbors[i, s]] * (1.0 + jitter[i])
                packed[slot, lane] = rhs[i, s] if len(rhs) else covariances[index[i, slot]]
        solve_in_place(packed, diagonal, size)
        write_out(packed, diagonal, counts, start, out, explained, stress)


def solve_neighbors(
    pattern: Pattern, covariances: Tensor, variances: Tensor, jitter: Tensor, rhs: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    rows, m = pattern.neighbors.shape
    out = empty(rows, m), empty(rows), empty(rows)
    args = map(array, (pattern.neighbors, pattern.counts, pattern.pairs.index, covariances, variances, jitter))
    right = np.empty((0, m)) if rhs is None else array(rhs)
    _solve_matrices.each(groups(rows), *args, right, *out, *scratch(m), grain=grain(m))
    return torch.from_numpy(out[0]), torch.from_numpy(out[1]), torch.from_numpy(out[2])


@Jobs
def _add_outer(
    job: Job, counts: ndarray, index: ndarray, left: ndarray, right: ndarray, edges: ndarray, out: ndarray
) -> None:
    m = left.shape[1]
    for i in rows_of(job):
        t = np.uint64(0)
        for j in range(counts[i]):
            left_j, right_j = left[i, j], right[i, j]
            for k in range(j):
                out[index[i, t]] += left_j * right[i, k] + right_j * left[i, k]
                t += np.uint64(1)
            out[np.int64(i) * m + j] += edges[i, j]


def add_to_pairs(pattern: Pattern, left: Tensor, right: Tensor, edges: Tensor) -> Tensor:
    out = zeros(pattern.pairs.slots)
    args = map(array, (pattern.counts, pattern.pairs.index, left, right, edges))
    _add_outer.sweep(pattern.schedule, (Pass.DOWN,), *args, out)
    return torch.from_numpy(out)


@Jobs
def _residuals(job: Job, counts: ndarray, index: ndarray, pairs: ndarray, a: ndarray, out: ndarray) -> None:
    m = a.shape[1]
    for i in rows_of(job):
        t = np.uint64(0)
        for j in range(counts[i]):
            a_j, own = a[i, j], pairs[np.int64(i) * m + j]
            for k in range(j):
                own -= pairs[index[i, t]] * a[i, k]
                out[i, k] -= pairs[index[i, t]] * a_j
                t += np.uint64(1)
            out[i, j] += own


def residual_covariances(pattern: Pattern, covariances: Tensor, variances: Tensor, a: Tensor) -> Tensor:
    """r − Ka, in the terms of `solve_neighbors`: the covariance of each row's residual with its neighbours."""
    out = (variances[pattern.neighbors.long()] * -a * pattern.mask).cpu()
    args = (array(each.cpu()) for each in (pattern.counts, pattern.pairs.index, covariances, a))
    _residuals.each(len(a), *args, array(out), grain=512)
    return out.to(a.device)
