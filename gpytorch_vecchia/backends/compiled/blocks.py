"""Regression of each point on its neighbours: sixteen small Cholesky factorisations at a time, one to a lane."""

import numpy as np
import torch
from numba import prange
from numpy import ndarray
from torch import Tensor

from ..jit import compiled, inlined, run, run_tasks, share, threaded
from ..pattern import Pattern
from .arrays import array, empty, row_tasks, workspace
from .simd import LANES, load, sqrt, store, zero


@inlined
def _eliminate(packed: ndarray, row: int, other: int, length: int) -> float:
    """packed[row + length] − Σ packed[row + k] packed[other + k] over k < length."""
    value = load(packed, row + length, 0)
    for k in range(length):
        value -= load(packed, row + k, 0) * load(packed, other + k, 0)
    return value


@compiled
def _solve_blocks(
    task: int,
    tasks: int,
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
    """Solve each block against its row of `rhs` or, if that is empty, against the covariances with its point."""
    rows, m = neighbors.shape
    last = m * (m - 1) // 2  # The strict lower triangle is packed by rows, and the right-hand side follows it.
    packed, diagonal = triangles[task], diagonals[task]
    first_group, stop_group = share(task, tasks, (rows + LANES - 1) // LANES)
    for group in range(first_group, stop_group):
        start = group * LANES
        used = min(LANES, rows - start)
        size = 0
        for lane in range(used):
            size = max(size, int(counts[start + lane]))
        for lane in range(LANES):
            i = np.uint64(start + min(lane, used - 1))
            for t in range(size * (size - 1) // 2):
                packed[t, lane] = covariances[index[i, t]]
            for s in range(size):
                slot = np.uint64(last + s)
                diagonal[s, lane] = variances[neighbors[i, s]] * (1.0 + jitter[i])
                packed[slot, lane] = rhs[i, s] if len(rhs) else covariances[index[i, slot]]

        worst, norm = zero(packed), zero(packed)
        for j in range(size):
            row = j * (j - 1) // 2
            pivot = load(diagonal, j, 0)
            for k in range(j):
                pivot -= load(packed, row + k, 0) * load(packed, row + k, 0)
            inverse = 1.0 / sqrt(pivot)
            worst += load(diagonal, j, 0) * inverse * inverse
            store(diagonal, j, 0, inverse)
            for below in range(j + 1, size):
                other = below * (below - 1) // 2
                store(packed, other + j, 0, _eliminate(packed, other, row, j) * inverse)
            half = _eliminate(packed, last, row, j) * inverse
            store(packed, last + j, 0, half)
            norm += half * half
        for j in range(size - 1, -1, -1):
            solved = load(packed, last + j, 0) * load(diagonal, j, 0)
            store(packed, last + j, 0, solved)
            for k in range(j):
                store(packed, last + k, 0, load(packed, last + k, 0) - solved * load(packed, j * (j - 1) // 2 + k, 0))

        store(diagonal, m, 0, norm)
        store(diagonal, m + 1, 0, worst)
        for lane in range(used):
            explained[start + lane], stress[start + lane] = diagonal[m, lane], diagonal[m + 1, lane]
            for s in range(m):
                out[start + lane, s] = packed[last + s, lane] if s < counts[start + lane] else 0.0


@threaded
def _solve_blocks_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _solve_blocks(np.int64(task), tasks, *args)


def solve_blocks(
    pattern: Pattern, covariances: Tensor, variances: Tensor, jitter: Tensor, rhs: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    rows, m = pattern.neighbors.shape
    out = empty(rows, m), empty(rows), empty(rows)
    args = map(array, (pattern.neighbors, pattern.counts, pattern.pairs.index, covariances, variances, jitter))
    right = np.empty((0, m)) if rhs is None else array(rhs)
    scratch = workspace(m * (m + 1) // 2), workspace(m + 2)
    run_tasks(_solve_blocks, _solve_blocks_loop, row_tasks(rows * m * m // 100), *args, right, *out, *scratch)
    return torch.from_numpy(out[0]), torch.from_numpy(out[1]), torch.from_numpy(out[2])


@compiled
def _add_outer(counts: ndarray, index: ndarray, left: ndarray, right: ndarray, edges: ndarray, out: ndarray) -> None:
    m = left.shape[1]
    for i in range(len(left)):
        t = np.uint64(0)
        for j in range(counts[i]):
            left_j, right_j = left[i, j], right[i, j]
            for k in range(j):
                out[index[i, t]] += left_j * right[i, k] + right_j * left[i, k]
                t += np.uint64(1)
            out[i * m + j] += edges[i, j]


def add_to_pairs(pattern: Pattern, left: Tensor, right: Tensor, edges: Tensor) -> Tensor:
    out = np.zeros(pattern.pairs.slots)
    run(_add_outer, *map(array, (pattern.counts, pattern.pairs.index, left, right, edges)), out)
    return torch.from_numpy(out)
