"""Incomplete reverse Cholesky and its reverse sweep, a row at a time. `Backend.zirc` gives the recursion.

E and its cotangent have spare columns beyond the pattern's, for the pairs that are off it. A relaxation never visits
those pairs: what a row has dropped is the sum of all its updates, which have rank two, less what it has kept. The
innermost loops use `while`, which keeps their indices unsigned and halves their time.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jit import compiled, inlined, run
from ..jobs import Job, Jobs, mirrored, rows_of
from ..pattern import Pattern
from ..plans import Pass, Plan
from ..protocol import Elimination
from ..search.overlaps import SPARE
from .arrays import array, empty, workspace, zeros
from .products import AHEAD, ONE, look_ahead
from .simd import LANES, load, prefetch, store, total, zero

_NARROW = 32  # Up to this width, all of the next row's neighbours are fetched ahead. Beyond, the row's own next one.
_STEP = np.uint64(LANES)


@inlined
def _fetch_for_row(table: ndarray, neighbors: ndarray, counts: ndarray, i: int) -> None:
    for s in range(counts[i] if neighbors.shape[1] <= _NARROW else 0):
        prefetch(table, neighbors[i, s])


@inlined
def _fetch_after(table: ndarray, neighbors: ndarray, i: int, j: int) -> None:
    if _NARROW < neighbors.shape[1] > j + ONE:
        prefetch(table, neighbors[i, j + ONE])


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
    g, own, row = np.empty(m), np.empty(m), np.empty(m)
    for position in rows_of(job):
        i = np.uint64(order[mirrored(job, position)]) if len(order) else mirrored(job, position)
        for s in range(counts[i] if relaxation else 0):
            excess[i] -= relaxation * fill[i, s]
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
        _fetch_for_row(fill, neighbors, counts, i - np.uint64(i > 0))
        t = starts[i]
        for j in range(np.uint64(counts[i])):
            value, entry, target, k = values[i, j], own[j], neighbors[i, j], np.uint64(0)
            _fetch_after(fill, neighbors, i, j)
            while k < j:
                fill[target, overlaps[t]] += value * g[k] + entry * row[k]
                k, t = k + ONE, t + ONE
            excess[target] += value * g[j] + entry * row[j]
        if relaxation:
            g_sum = a_sum = 0.0
            for s in range(counts[i]):
                g_sum, a_sum = g_sum + g[s], a_sum + row[s]
            for j in range(counts[i]):
                others = values[i, j] * (g_sum - g[j]) + own[j] * (a_sum - row[j])
                excess[neighbors[i, j]] += relaxation * (others - own[j])


@compiled
def _add_row_sums(neighbors: ndarray, counts: ndarray, fill: ndarray, relaxation: float, excess: ndarray) -> None:
    """The couplings will count among what their rows have kept, so they count among the updates too."""
    for i in range(len(neighbors)):
        for s in range(counts[i]):
            excess[i] += relaxation * fill[i, s]
            excess[neighbors[i, s]] += relaxation * fill[i, s]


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
    excess, fill, values, failed = array(weights.clone()), zeros(n, m + SPARE), empty(n, m), np.zeros(1, bool)
    if couplings is not None:
        weights = torch.zeros_like(weights)
        torch.from_numpy(fill)[:, :m] = couplings
        if relaxation:
            run(_add_row_sums, array(pattern.neighbors), array(pattern.counts), fill, float(relaxation), excess)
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


@inlined
def _symmetric_products(lower: ndarray, count: int, vectors: ndarray) -> None:
    """Rows 3 and 4 of `vectors`, which must be zero, become rows 0 and 1 times `lower` plus its transpose."""
    for j in range(ONE, count):
        first, second = zero(lower), zero(lower)
        for k in range(np.uint64(0), j, _STEP):
            first, second = (
                first + load(lower, j, k) * load(vectors, 0, k),
                second + load(lower, j, k) * load(vectors, 1, k),
            )
        vectors[3, j], vectors[4, j] = total(first), total(second)
    for k in range(np.uint64(0), count, _STEP):
        first, second = load(vectors, 3, k), load(vectors, 4, k)
        for j in range(k + ONE, count):
            first, second = first + vectors[0, j] * load(lower, j, k), second + vectors[1, j] * load(lower, j, k)
        store(vectors, 3, k, first)
        store(vectors, 4, k, second)


@inlined
def _add_dropped(x: ndarray, diagonal: ndarray, count: int, relaxation: float, out: ndarray) -> None:
    """Add the product of x with the cotangent that all pairs would have if they were dropped."""
    plain = weighted = 0.0
    for s in range(count):
        plain, weighted = plain + x[s], weighted + diagonal[s] * x[s]
    for s in range(count):
        out[s] += relaxation * (diagonal[s] * (plain - 2.0 * x[s]) + weighted)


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
    all_entries: ndarray,
    all_vectors: ndarray,
) -> None:
    """Until the second phase, `fill_grad` holds each pair's cotangent less the one that it would have if dropped."""
    m = a.shape[1]
    if job.phase == 1:
        for i in rows_of(job):
            for s in range(counts[i]):
                fill_grad[i, s] += relaxation * (weights_grad[i] + weights_grad[neighbors[i, s]])
        return
    entries, vectors = all_entries[job.task], all_vectors[job.task]  # The first stays strictly lower triangular.
    row, gap, diagonal, a_part, gap_part = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    for i in rows_of(job):
        e, inverse, count = excess[i], 1.0 / (d[i] + excess[i]), np.uint64(counts[i])
        look_ahead(neighbors, a, i, 1)
        prefetch(values, np.int64(i) + AHEAD)
        look_ahead(fill, values_grad, i, 1)
        _fetch_for_row(fill_grad, neighbors, counts, min(i + ONE, np.uint64(len(a) - 1)))
        for s in range(m):
            row[s], gap[s] = a[i, s], (a[i, s] * e + fill[i, s]) * inverse
            a_part[s] = gap_part[s] = 0.0
        t = starts[i]
        for j in range(count):
            source, k = neighbors[i, j], np.uint64(0)
            diagonal[j] = weights_grad[source]
            _fetch_after(fill_grad, neighbors, i, j)
            while k < j:
                entries[j, k] = fill_grad[source, overlaps[t]]
                k, t = k + ONE, t + ONE
        _symmetric_products(entries, count, vectors)
        if relaxation:
            _add_dropped(row, diagonal, count, relaxation, a_part)
            _add_dropped(gap, diagonal, count, relaxation, gap_part)
        e_grad = own_d_grad = pivots_grad[i]
        for s in range(count):
            direct, through_gap = values_grad[i, s] * inverse, gap_part[s] + 2.0 * diagonal[s] * gap[s]
            through_l = a_part[s] + 2.0 * diagonal[s] * row[s] - through_gap
            a_grad[i, s], fill_grad[i, s] = d[i] * (through_gap + direct), through_l - direct
            e_grad += values[i, s] * (0.5 * through_l - direct)
            own_d_grad += gap[s] * (0.5 * through_gap + direct)
        for s in range(count if relaxation else np.uint64(0)):
            fill_grad[i, s] -= relaxation * (e_grad + diagonal[s])
        for s in range(count, np.uint64(m + SPARE)):
            fill_grad[i, s] = 0.0
        for s in range(count, np.uint64(m)):
            a_grad[i, s] = 0.0
        d_grad[i], weights_grad[i] = own_d_grad, e_grad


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
    out, fill_grad = (empty(n, m), empty(n), empty(n)), empty(n, m + SPARE)
    graph = array(pattern.neighbors), array(pattern.counts), *pattern.overlaps
    given = *map(array, (a, d, result.values, result.excess)), result.fill.detach().numpy()  # No copy of its rows
    args = *given, array(values_grad), array(pivots_grad), float(relaxation), fill_grad
    panels = -(-m // LANES)
    scratch = (workspace(rows * panels).reshape(-1, rows, panels * LANES) for rows in (m, 5))
    _reverse.sweep(
        pattern.schedule, (Pass.DOWN, Pass.ANY) if relaxation else (Pass.DOWN,), *graph, *args, *out, *scratch
    )
    return (
        torch.from_numpy(out[0]),
        torch.from_numpy(out[1]),
        torch.from_numpy(out[2]),
        torch.from_numpy(fill_grad)[:, :m],
    )
