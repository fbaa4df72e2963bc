"""Incomplete reverse Cholesky and its reverse sweep, a program for each tile. `Backend.zirc` gives the recursion."""

import torch
import triton.language as tl
from torch import Tensor

from .. import portable
from ..pattern import Pattern
from ..protocol import Elimination
from .launch import WIDEST_BLOCK, Kernel, add, padded_width, serves, tile_and_panel, warps_for
from .plan import plan_for
from .regression import pair_slots


def _sweep(kernel: Kernel, pattern: Pattern, relaxation: float, a: Tensor, *args: Tensor, reverse: bool) -> None:
    n, m = a.shape
    width = padded_width(m)
    shared = pattern.neighbors, pattern.counts, pattern.places, a.new_full((1,), relaxation), a
    kernel.sweep(
        plan_for(pattern),
        1,
        *shared,
        *args,
        n,
        m,
        pattern.unrelaxed,
        reverse=reverse,
        WIDTH=width,
        num_warps=warps_for(width**2),
    )


@Kernel
def _zirc(
    bounds: tl.tensor,
    first: tl.int64,
    neighbors: tl.tensor,
    counts: tl.tensor,
    index: tl.tensor,
    relaxation: tl.tensor,
    coefficients: tl.tensor,
    precisions: tl.tensor,
    values: tl.tensor,
    excess: tl.tensor,
    fill: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    unrelaxed: tl.int64,
    WIDTH: tl.constexpr,
) -> None:
    start, stop, _ = tile_and_panel(bounds, first, 1)
    slot, share = tl.arange(0, WIDTH), tl.load(relaxation)
    later, earlier = slot[:, None], slot[None, :]
    for done in range(stop - start):
        row = stop - 1 - done
        at, count = row * m + slot, tl.load(counts + row)
        used, real = slot < count, (earlier < later) & (later < count)
        a, own = tl.load(coefficients + at, used, 0), tl.load(fill + at, used, 0)
        d, e = tl.load(precisions + row), tl.load(excess + row)
        j, pair = tl.load(neighbors + at, used, 0), pair_slots(index, row, m, later, earlier, real)
        value, g = (a * d - own) / (d + e), a * e + own
        tl.store(values + at, value, slot < m)
        updates = value[:, None] * g[None, :] + own[:, None] * a[None, :]
        add(fill + pair, updates, real & (pair < n * m))
        diagonal = value * g + own * a
        if share != 0:
            dropped = tl.where(real & (pair >= n * m) & (j[None, :] >= unrelaxed), updates, 0)
            diagonal += share * (tl.sum(dropped, 0) + tl.sum(dropped, 1))
        add(excess + j, diagonal, used)
        tl.debug_barrier()


def zirc(
    pattern: Pattern,
    a: Tensor,
    d: Tensor,
    weights: Tensor,
    relaxation: float,
    guarded: bool,
    couplings: Tensor | None = None,
) -> Elimination | None:
    if guarded or not serves(a, WIDEST_BLOCK):  # The guard reads unfinished rows, so it always goes by levels.
        return portable.zirc(pattern, a, d, weights, relaxation, guarded, couplings)
    excess = weights.clone(memory_format=torch.contiguous_format)
    result = Elimination(a.new_empty(a.shape), excess, a.new_zeros(a.shape))
    if couplings is not None:
        result.fill.copy_(couplings)
        weights = torch.zeros_like(weights)
    _sweep(_zirc, pattern, relaxation, a, d, *result, reverse=True)
    pivots = d + excess
    return result if bool(((pivots >= weights) & (pivots > 0)).all()) else None


@Kernel
def _zirc_backward(
    bounds: tl.tensor,
    first: tl.int64,
    neighbors: tl.tensor,
    counts: tl.tensor,
    index: tl.tensor,
    relaxation: tl.tensor,
    coefficients: tl.tensor,
    precisions: tl.tensor,
    values: tl.tensor,
    excess: tl.tensor,
    fill: tl.tensor,
    values_grad: tl.tensor,
    pivots_grad: tl.tensor,
    fill_grad: tl.tensor,
    a_grad: tl.tensor,
    d_grad: tl.tensor,
    weights_grad: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    unrelaxed: tl.int64,
    WIDTH: tl.constexpr,
) -> None:
    start, stop, _ = tile_and_panel(bounds, first, 1)
    slot, share = tl.arange(0, WIDTH), tl.load(relaxation)
    later, earlier = tl.maximum(slot[:, None], slot[None, :]), tl.minimum(slot[:, None], slot[None, :])
    for row in range(start, stop):
        at, count = row * m + slot, tl.load(counts + row)
        used, real = slot < count, (earlier < later) & (later < count)
        d, e, own_grad = tl.load(precisions + row), tl.load(excess + row), tl.load(pivots_grad + row)
        value, inverse = tl.load(values + at, used, 0), 1 / (d + e)
        gap = (tl.load(coefficients + at, used, 0) * e + tl.load(fill + at, used, 0)) * inverse
        direct = tl.load(values_grad + at, used, 0) * inverse
        j = tl.load(neighbors + at, used, 0)
        diagonal, relaxed = tl.load(weights_grad + j, used, 0), real & (tl.minimum(j[:, None], j[None, :]) >= unrelaxed)
        pair = pair_slots(index, row, m, later, earlier, real)
        kept = real & (pair < n * m)
        # The diagonal is doubled, and a dropped update takes its share of both ends' cotangents.
        ends = tl.where(later == earlier, 1, tl.where(relaxed, share, 0)) * (diagonal[:, None] + diagonal[None, :])
        matrix = tl.where(kept, tl.load(fill_grad + pair, kept, 0), ends)
        through_l, through_gap = tl.sum(matrix * value[None, :], 1), tl.sum(matrix * gap[None, :], 1)
        tl.store(fill_grad + at, through_l - direct, used)
        tl.store(a_grad + at, d * (through_gap + direct), slot < m)
        tl.store(d_grad + row, own_grad + tl.sum(gap * (0.5 * through_gap + direct), 0))
        tl.store(weights_grad + row, own_grad + tl.sum(value * (0.5 * through_l - direct), 0))
        tl.debug_barrier()


def zirc_backward(
    pattern: Pattern,
    a: Tensor,
    d: Tensor,
    relaxation: float,
    result: Elimination,
    values_grad: Tensor,
    pivots_grad: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    if not serves(a, WIDEST_BLOCK):
        return portable.zirc_backward(pattern, a, d, relaxation, result, values_grad, pivots_grad)
    fill_grad, out = a.new_zeros(a.shape), (a.new_empty(a.shape), a.new_empty(len(a)), a.new_empty(len(a)))
    _sweep(_zirc_backward, pattern, relaxation, a, d, *result, values_grad, pivots_grad, fill_grad, *out, reverse=False)
    return *out, fill_grad
