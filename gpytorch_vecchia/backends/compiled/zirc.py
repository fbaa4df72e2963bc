"""Incomplete reverse Cholesky and its reverse sweep, a row at a time. `Backend.zirc` gives the recursion."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jit import compiled, run
from ..pattern import Pattern
from ..protocol import Elimination
from .arrays import array, empty


@compiled
def _eliminate(
    start: int,
    stop: int,
    order: ndarray,
    neighbors: ndarray,
    counts: ndarray,
    index: ndarray,
    a: ndarray,
    d: ndarray,
    weights: ndarray,
    relaxation: float,
    excess: ndarray,
    fill: ndarray,
    values: ndarray,
) -> bool:
    n, m = a.shape
    g = np.empty(m)
    for position in range(stop - 1, start - 1, -1):
        i = order[position]
        own = fill[i * m : (i + 1) * m]
        e = excess[i]
        if not (d[i] + e >= weights[i] and d[i] + e > 0.0):
            return False
        inverse = 1.0 / (d[i] + e)
        for s in range(m):
            g[s] = a[i, s] * e + own[s]
            values[i, s] = (a[i, s] * d[i] - own[s]) * inverse
        t = np.uint64(0)
        for j in range(counts[i]):
            value, entry = values[i, j], own[j]
            for k in range(j):
                fill[index[i, t]] += value * g[k] + entry * a[i, k]
                t += np.uint64(1)
            excess[neighbors[i, j]] += value * g[j] + entry * a[i, j]
        t = np.uint64(0)
        for j in range(counts[i] if relaxation else 0):
            moved = 0.0
            for k in range(j):
                update = (values[i, j] * g[k] + own[j] * a[i, k]) * (relaxation * (index[i, t] >= n * m))
                excess[neighbors[i, k]] += update
                moved += update
                t += np.uint64(1)
            excess[neighbors[i, j]] += moved
    return True


@compiled
def _guard(rows: ndarray, neighbors: ndarray, weights: ndarray, excess: ndarray, fill: ndarray) -> None:
    m = neighbors.shape[1]
    for i in rows:
        excess[i] = max(excess[i], weights[i])
        for s in range(m):
            j = neighbors[i, s]
            bound = np.sqrt((excess[i] - weights[i]) * max(excess[j] - weights[j], 0.0))
            fill[i * m + s] = min(max(fill[i * m + s], -bound), bound)


def zirc(
    pattern: Pattern, a: Tensor, d: Tensor, weights: Tensor, relaxation: float, guarded: bool
) -> Elimination | None:
    n, m = a.shape
    excess, fill, values = array(weights).copy(), np.zeros(pattern.pairs.slots), empty(n, m)
    neighbors = array(pattern.neighbors)
    args = (
        neighbors,
        *map(array, (pattern.counts, pattern.pairs.index, a, d, weights)),
        relaxation,
        excess,
        fill,
        values,
    )
    if guarded:  # The guard reads unfinished rows, so it goes by levels, as on every other device.
        order = array(pattern.levels.order)
        for start, stop in reversed(pattern.levels.spans):
            run(_guard, order[start:stop], neighbors, array(weights), excess, fill)
            if not run(_eliminate, start, stop, order, *args):
                return None
    elif not run(_eliminate, 0, n, np.arange(n, dtype=np.uint32), *args):
        return None
    return Elimination(
        values=torch.from_numpy(values),
        excess=torch.from_numpy(excess),
        fill=torch.from_numpy(fill[: n * m].reshape(n, m)),
    )


@compiled
def _reverse(
    neighbors: ndarray,
    counts: ndarray,
    index: ndarray,
    a: ndarray,
    d: ndarray,
    values: ndarray,
    excess: ndarray,
    fill: ndarray,
    values_grad: ndarray,
    pivots_grad: ndarray,
    relaxation: float,
    fill_grad: ndarray,
    a_grad: ndarray,
    d_grad: ndarray,
    weights_grad: ndarray,
) -> None:
    n, m = a.shape
    gap, a_part, gap_part = np.empty(m), np.empty(m), np.empty(m)
    for i in range(n):
        e, pivot = excess[i], d[i] + excess[i]
        for s in range(m):
            gap[s] = (a[i, s] * e + fill[i, s]) / pivot
            a_part[s] = gap_part[s] = 0.0
        t = np.uint64(0)
        for j in range(counts[i] if relaxation else 0):
            for k in range(j):
                if index[i, t] >= n * m:
                    fill_grad[index[i, t]] = relaxation * (
                        weights_grad[neighbors[i, j]] + weights_grad[neighbors[i, k]]
                    )
                t += np.uint64(1)
        t = np.uint64(0)
        for j in range(counts[i]):
            a_j, gap_j = a[i, j], gap[j]
            own = 2.0 * weights_grad[neighbors[i, j]]
            a_sum, gap_sum = own * a_j, own * gap_j
            for k in range(j):
                entry = fill_grad[index[i, t]]
                t += np.uint64(1)
                a_sum += entry * a[i, k]
                gap_sum += entry * gap[k]
                a_part[k] += entry * a_j
                gap_part[k] += entry * gap_j
            a_part[j] += a_sum
            gap_part[j] += gap_sum
        e_grad = own_d_grad = pivots_grad[i]
        for s in range(m):
            direct = values_grad[i, s] / pivot
            through_l = a_part[s] - gap_part[s]
            a_grad[i, s] = d[i] * (gap_part[s] + direct) if s < counts[i] else 0.0
            if s < counts[i]:
                fill_grad[i * m + s] = through_l - direct
            e_grad += values[i, s] * (0.5 * through_l - direct)
            own_d_grad += gap[s] * (0.5 * gap_part[s] + direct)
        d_grad[i], weights_grad[i] = own_d_grad, e_grad


def zirc_backward(
    pattern: Pattern,
    a: Tensor,
    d: Tensor,
    relaxation: float,
    result: Elimination,
    values_grad: Tensor,
    pivots_grad: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    n, m = a.shape
    out = empty(n, m), empty(n), empty(n)
    args = map(array, (pattern.neighbors, pattern.counts, pattern.pairs.index, a, d, *result))
    run(_reverse, *args, array(values_grad), array(pivots_grad), relaxation, np.zeros(pattern.pairs.slots), *out)
    return torch.from_numpy(out[0]), torch.from_numpy(out[1]), torch.from_numpy(out[2])
