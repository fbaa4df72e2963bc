"""Incomplete reverse Cholesky and its reverse sweep, a row at a time. `Backend.zirc` gives the recursion.

E and its cotangent have one more column than the pattern, for the pairs that are off it. The innermost loops use
`while`, which keeps their indices unsigned and halves their time.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jit import compiled, run
from ..jobs import Job, Jobs, mirrored, rows_of
from ..pattern import Pattern
from ..plans import Pass, Plan
from ..protocol import Elimination
from .arrays import array, empty, zeros
from .products import AHEAD, ONE, look_ahead
from .simd import prefetch

_PREFETCHED = 32  # The next row's neighbours are fetched ahead only if rows are no wider.


@Jobs
def _eliminate(
    job: Job,
    order: ndarray,
    neighbors: ndarray,
    counts: ndarray,
    starts: ndarray,
    overlaps: ndarray,
    a: ndarray,
    d: ndarray,
    weights: ndarray,
    relaxation: float,
    excess: ndarray,
    fill: ndarray,
    values: ndarray,
    failed: ndarray,
) -> None:
    m = a.shape[1]
    g, own, row, moved = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for position in rows_of(job):
        i = np.uint64(order[mirrored(job, position)]) if len(order) else mirrored(job, position)
        e = excess[i]
        if failed[0] or not (d[i] + e >= weights[i] and d[i] + e > 0.0):
            failed[0] = True
            return
        look_ahead(neighbors, a, i, -1)
        prefetch(values, np.int64(i) - AHEAD)
        inverse = 1.0 / (d[i] + e)
        for s in range(m):
            row[s], own[s] = a[i, s], fill[i, s]
            g[s] = row[s] * e + own[s]
            values[i, s] = (row[s] * d[i] - own[s]) * inverse
        following = i - np.uint64(i > 0)
        for s in range(counts[following] if m <= _PREFETCHED else 0):
            prefetch(fill, neighbors[following, s])
        t = starts[i]
        for j in range(np.uint64(counts[i])):
            value, entry, target, k = values[i, j], own[j], neighbors[i, j], np.uint64(0)
            while k < j:
                fill[target, overlaps[t]] += value * g[k] + entry * row[k]
                k, t = k + ONE, t + ONE
            excess[target] += value * g[j] + entry * row[j]
        if relaxation:
            t = starts[i]
            for j in range(np.uint64(counts[i])):
                dropped, k = 0.0, np.uint64(0)
                while k < j:
                    update = (values[i, j] * g[k] + own[j] * row[k]) * (overlaps[t] == m)
                    moved[k] += update
                    dropped += update
                    k, t = k + ONE, t + ONE
                moved[j] = dropped
            for j in range(counts[i]):
                excess[neighbors[i, j]] += relaxation * moved[j]


@compiled
def _guard(rows: ndarray, neighbors: ndarray, weights: ndarray, excess: ndarray, fill: ndarray) -> None:
    for i in rows:
        excess[i] = max(excess[i], weights[i])
        for s in range(neighbors.shape[1]):
            j = neighbors[i, s]
            bound = np.sqrt((excess[i] - weights[i]) * max(excess[j] - weights[j], 0.0))
            fill[i, s] = min(max(fill[i, s], -bound), bound)


def zirc(
    pattern: Pattern,
    a: Tensor,
    d: Tensor,
    weights: Tensor,
    relaxation: float,
    guarded: bool,
    couplings: Tensor | None = None,
) -> Elimination | None:
    n, m = a.shape
    excess, fill, values, failed = array(weights.clone()), zeros(n, m + 1), empty(n, m), np.zeros(1, bool)
    if couplings is not None:
        weights = torch.zeros_like(weights)
        torch.from_numpy(fill)[:, :m] = couplings
    graph = array(pattern.neighbors), array(pattern.counts), *pattern.overlaps
    args = *graph, *map(array, (a, d, weights)), float(relaxation), excess, fill, values, failed
    if guarded:  # The guard reads unfinished rows, so it goes by levels, as on every other device.
        order = array(pattern.levels.order)
        for start, stop in reversed(pattern.levels.spans):
            run(_guard, order[start:stop], graph[0], array(weights), excess, fill)
            _eliminate.run(Plan.alone(start, stop), order, *args)
    else:
        _eliminate.sweep(pattern.schedule, (Pass.UP,), np.empty(0, np.uint32), *args)
    if failed[0]:
        return None
    return Elimination(torch.from_numpy(values), torch.from_numpy(excess), torch.from_numpy(fill)[:, :m])


@Jobs
def _reverse(
    job: Job,
    neighbors: ndarray,
    counts: ndarray,
    starts: ndarray,
    overlaps: ndarray,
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
    m = a.shape[1]
    gap, diagonal, a_part, gap_part = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for i in rows_of(job):
        e, inverse = excess[i], 1.0 / (d[i] + excess[i])
        look_ahead(neighbors, a, i, 1)
        prefetch(values, np.int64(i) + AHEAD)
        look_ahead(fill, values_grad, i, 1)
        for s in range(m if m <= _PREFETCHED else 0):
            prefetch(fill_grad, neighbors[min(i + ONE, np.uint64(len(a) - 1)), s])
        for s in range(m):
            gap[s] = (a[i, s] * e + fill[i, s]) * inverse
            a_part[s] = gap_part[s] = 0.0
        t = starts[i]
        for j in range(np.uint64(counts[i])):
            a_j, gap_j, source = a[i, j], gap[j], neighbors[i, j]
            diagonal[j] = own = weights_grad[source]
            a_sum, gap_sum, k = 2.0 * own * a_j, 2.0 * own * gap_j, np.uint64(0)
            while k < j:
                entry = fill_grad[source, overlaps[t]]
                if relaxation:
                    entry += relaxation * (own + diagonal[k]) * (overlaps[t] == m)
                a_sum += entry * a[i, k]
                gap_sum += entry * gap[k]
                a_part[k] += entry * a_j
                gap_part[k] += entry * gap_j
                k, t = k + ONE, t + ONE
            a_part[j] += a_sum
            gap_part[j] += gap_sum
        e_grad = own_d_grad = pivots_grad[i]
        for s in range(m):
            direct = values_grad[i, s] * inverse
            through_l = a_part[s] - gap_part[s]
            a_grad[i, s] = d[i] * (gap_part[s] + direct) if s < counts[i] else 0.0
            fill_grad[i, s] = through_l - direct if s < counts[i] else 0.0
            e_grad += values[i, s] * (0.5 * through_l - direct)
            own_d_grad += gap[s] * (0.5 * gap_part[s] + direct)
        d_grad[i], weights_grad[i], fill_grad[i, m] = own_d_grad, e_grad, 0.0


def zirc_backward(
    pattern: Pattern,
    a: Tensor,
    d: Tensor,
    relaxation: float,
    result: Elimination,
    values_grad: Tensor,
    pivots_grad: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    n, m = a.shape
    out, fill_grad = (empty(n, m), empty(n), empty(n)), empty(n, m + 1)
    graph = array(pattern.neighbors), array(pattern.counts), *pattern.overlaps
    args = *map(array, (a, d, *result, values_grad, pivots_grad)), float(relaxation), fill_grad
    _reverse.sweep(pattern.schedule, (Pass.DOWN,), *graph, *args, *out)
    return (
        torch.from_numpy(out[0]),
        torch.from_numpy(out[1]),
        torch.from_numpy(out[2]),
        torch.from_numpy(fill_grad)[:, :m],
    )
