"""Incomplete reverse Cholesky and its reverse sweep, a row at a time. `Backend.zirc` gives the recursion.

E and its cotangent have spare places beyond each row's, for the pairs that are off it. A relaxation never visits
those pairs: what a row has dropped is the sum of all its updates, which have rank two, less what it has kept. The
innermost loops use `while`, which keeps their indices unsigned and halves their time.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jit import compiled, inlined, run
from ..jobs import Job, Jobs, mirrored, rows_of
from ..pattern import Pattern
from ..plans import Pass, Plan
from ..protocol import Elimination
from ..rows import SPARE, Table, prefetch, row
from .arrays import array, empty, empty_on, tables, workspace, zeros
from .products import AHEAD, ONE, look_ahead
from .simd import LANES, load, store, total, zero

_NARROW = 32  # Up to this width, all of the next row's neighbours are fetched ahead. Beyond, the row's own next one.
_STEP = np.uint64(LANES)


@inlined
def _fetch_for_row(table: Table, neighbors: Table, counts: ndarray, i: int) -> None:
    places = row(neighbors, i)
    for s in range(counts[i] if len(places) <= _NARROW else 0):
        prefetch(table, places[s])


@inlined
def _fetch_after(table: Table, places: ndarray, j: int) -> None:
    if _NARROW < len(places) > j + ONE:
        prefetch(table, places[j + ONE])


@inlined
def _relaxed(places: ndarray, count: int, relaxation: tuple[float, int]) -> range:
    """The slots of a row that have a part in the relaxation, which is given as its share and `Pattern.unrelaxed`."""
    first = 0 if relaxation[0] else np.int64(count)
    while first < count and places[first] < relaxation[1]:
        first += 1
    return range(np.uint64(first), np.uint64(count))


@Jobs
def _eliminate(
    job: Job,
    order: ndarray,
    neighbors: Table,
    a: Table,
    fill: Table,
    values: Table,
    counts: ndarray,
    starts: ndarray,
    overlaps: ndarray,
    d: ndarray,
    weights: ndarray,
    relaxation: tuple[float, int],
    excess: ndarray,
    failed: ndarray,
    width: int,
) -> None:
    g, share = np.empty(width), relaxation[0]
    for position in rows_of(job):
        i = np.uint64(order[mirrored(job, position)]) if len(order) else mirrored(job, position)
        places, prior, own, out = row(neighbors, i), row(a, i), row(fill, i), row(values, i)
        for s in _relaxed(places, counts[i], relaxation):
            excess[i] -= share * own[s]
        e = excess[i]
        if failed[0] or not (d[i] + e >= weights[i] and d[i] + e > 0.0):
            failed[0] = True
            return
        look_ahead(neighbors, a, i, -1)
        prefetch(values, np.int64(i) - AHEAD)
        inverse = 1.0 / (d[i] + e)
        for s in range(len(places)):
            g[s] = prior[s] * e + own[s]
            out[s] = (prior[s] * d[i] - own[s]) * inverse
        _fetch_for_row(fill, neighbors, counts, i - np.uint64(i > 0))
        t = starts[i]
        for j in range(np.uint64(counts[i])):
            value, entry, target, k = out[j], own[j], row(fill, places[j]), np.uint64(0)
            _fetch_after(fill, places, j)
            while k < j:
                target[overlaps[t]] += value * g[k] + entry * prior[k]
                k, t = k + ONE, t + ONE
            excess[places[j]] += value * g[j] + entry * prior[j]
        g_sum = a_sum = 0.0
        for s in _relaxed(places, counts[i], relaxation):
            g_sum, a_sum = g_sum + g[s], a_sum + prior[s]
        for s in _relaxed(places, counts[i], relaxation):
            others = out[s] * (g_sum - g[s]) + own[s] * (a_sum - prior[s])
            excess[places[s]] += share * (others - own[s])


@compiled
def _add_row_sums(
    neighbors: Table, fill: Table, counts: ndarray, relaxation: tuple[float, int], excess: ndarray
) -> None:
    """The couplings will count among what their rows have kept, so they count among the updates too."""
    for i in range(len(counts)):
        places, own = row(neighbors, i), row(fill, i)
        for s in _relaxed(places, counts[i], relaxation):
            if own[s]:
                excess[i] += relaxation[0] * own[s]
                excess[places[s]] += relaxation[0] * own[s]


@compiled
def _guard(rows: ndarray, neighbors: ndarray, weights: ndarray, excess: ndarray, fill: ndarray) -> None:
    for i in rows:
        excess[i] = max(excess[i], weights[i])
        for s in range(neighbors.shape[1]):
            j = neighbors[i, s]
            bound = np.sqrt((excess[i] - weights[i]) * max(excess[j] - weights[j], 0.0))
            fill[i, s] = min(max(fill[i, s], -bound), bound)


def _with_spare_places(pattern: Pattern, allocate: Callable[..., ndarray]) -> tuple[Tensor, Tensor]:
    """Values on the pattern with room for those, and a view of them in the pattern's shape."""
    *rows, size = pattern.neighbors.shape
    whole = torch.from_numpy(allocate(*rows, size + SPARE))
    return whole, whole[..., :size]


def zirc(
    pattern: Pattern,
    a: Tensor,
    d: Tensor,
    weights: Tensor,
    relaxation: float,
    guarded: bool,
    couplings: Tensor | None = None,
) -> Elimination | None:
    (whole, fill), values, failed = _with_spare_places(pattern, zeros), empty_on(pattern), np.zeros(1, bool)
    matrices = tables(pattern, pattern.neighbors, a, whole, values)
    excess, counts, share = array(weights.clone()), array(pattern.counts), (float(relaxation), pattern.unrelaxed)
    if couplings is not None:
        weights = torch.zeros_like(weights)
        fill.copy_(couplings)
        if relaxation:
            run(_add_row_sums, matrices[0], matrices[2], counts, share, excess)
    args = *matrices, counts, *pattern.overlaps, array(d), array(weights), share, excess, failed, pattern.width
    if guarded:  # The guard reads unfinished rows, so it goes by levels, as on every other device.
        order = array(pattern.levels.order)
        for start, stop in reversed(pattern.levels.spans):
            run(_guard, order[start:stop], matrices[0], array(weights), excess, matrices[2])
            _eliminate.run(Plan.alone(start, stop), order, *args)
    else:
        _eliminate.sweep(pattern.schedule, (Pass.UP,), np.empty(0, np.uint32), *args)
    return None if failed[0] else Elimination(values, torch.from_numpy(excess), fill)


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
def _add_dropped(x: ndarray, diagonal: ndarray, slots: range, share: float, out: ndarray) -> None:
    """Add the product of x with the cotangent that all pairs would have if they were dropped."""
    plain = weighted = 0.0
    for s in slots:
        plain, weighted = plain + x[s], weighted + diagonal[s] * x[s]
    for s in slots:
        out[s] += share * (diagonal[s] * (plain - 2.0 * x[s]) + weighted)


@Jobs
def _reverse(
    job: Job,
    neighbors: Table,
    a: Table,
    values: Table,
    values_grad: Table,
    a_grad: Table,
    fill_grad: Table,
    fill: Table,
    counts: ndarray,
    starts: ndarray,
    overlaps: ndarray,
    d: ndarray,
    excess: ndarray,
    pivots_grad: ndarray,
    relaxation: tuple[float, int],
    d_grad: ndarray,
    weights_grad: ndarray,
    all_entries: ndarray,
    all_vectors: ndarray,
) -> None:
    """Until the second phase, `fill_grad` holds each pair's cotangent less the one that it would have if dropped."""
    share = relaxation[0]
    if job.phase == 1:
        for i in rows_of(job):
            places, own_grad = row(neighbors, i), row(fill_grad, i)
            for s in _relaxed(places, counts[i], relaxation):
                own_grad[s] += share * (weights_grad[i] + weights_grad[places[s]])
        return
    entries, vectors = all_entries[job.task], all_vectors[job.task]  # The first stays strictly lower triangular.
    prior, gap, diagonal, a_part, gap_part = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    for i in rows_of(job):
        e, inverse, count = excess[i], 1.0 / (d[i] + excess[i]), np.uint64(counts[i])
        places, given, own, out, out_grad = (
            row(neighbors, i),
            row(a, i),
            row(fill, i),
            row(values, i),
            row(values_grad, i),
        )
        prior_grad, own_grad = row(a_grad, i), row(fill_grad, i)
        look_ahead(neighbors, a, i, 1)
        prefetch(values, np.int64(i) + AHEAD)
        look_ahead(fill, values_grad, i, 1)
        _fetch_for_row(fill_grad, neighbors, counts, min(i + ONE, np.uint64(len(counts) - 1)))
        for s in range(count):
            prior[s], gap[s] = given[s], (given[s] * e + own[s]) * inverse
            a_part[s] = gap_part[s] = 0.0
        t = starts[i]
        for j in range(count):
            source, k = row(fill_grad, places[j]), np.uint64(0)
            diagonal[j] = weights_grad[places[j]]
            _fetch_after(fill_grad, places, j)
            while k < j:
                entries[j, k] = source[overlaps[t]]
                k, t = k + ONE, t + ONE
        _symmetric_products(entries, count, vectors)
        relaxed = _relaxed(places, counts[i], relaxation)
        _add_dropped(prior, diagonal, relaxed, share, a_part)
        _add_dropped(gap, diagonal, relaxed, share, gap_part)
        e_grad = own_d_grad = pivots_grad[i]
        for s in range(count):
            direct, through_gap = out_grad[s] * inverse, gap_part[s] + 2.0 * diagonal[s] * gap[s]
            through_l = a_part[s] + 2.0 * diagonal[s] * prior[s] - through_gap
            prior_grad[s], own_grad[s] = d[i] * (through_gap + direct), through_l - direct
            e_grad += out[s] * (0.5 * through_l - direct)
            own_d_grad += gap[s] * (0.5 * through_gap + direct)
        for s in relaxed:
            own_grad[s] -= share * (e_grad + diagonal[s])
        for s in range(count, np.uint64(len(places) + SPARE)):
            own_grad[s] = 0.0
        for s in range(count, np.uint64(len(places))):
            prior_grad[s] = 0.0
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
    a_grad, (whole, fill_grad) = empty_on(pattern), _with_spare_places(pattern, empty)
    matrices = tables(pattern, pattern.neighbors, a, result.values, values_grad, a_grad, whole)
    matrices.append(pattern.table(result.fill.detach().numpy()))  # No copy of its rows
    out, panels = (empty(len(d)), empty(len(d))), -(-pattern.width // LANES)
    args = array(pattern.counts), *pattern.overlaps, *map(array, (d, result.excess, pivots_grad))
    scratch = (workspace(rows * panels).reshape(-1, rows, panels * LANES) for rows in (pattern.width, 5))
    passes = (Pass.DOWN, Pass.ANY) if relaxation else (Pass.DOWN,)
    _reverse.sweep(pattern.schedule, passes, *matrices, *args, (float(relaxation), pattern.unrelaxed), *out, *scratch)
    return a_grad, torch.from_numpy(out[0]), torch.from_numpy(out[1]), fill_grad
