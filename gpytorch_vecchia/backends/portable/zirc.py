"""Incomplete reverse Cholesky and its reverse sweep, a level at a time. `Backend.zirc` gives the recursion."""

import torch
from torch import Tensor

from ..pattern import Pattern
from ..protocol import Elimination
from .products import take
from .regression import lower_pairs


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
    later, earlier = lower_pairs(m, a.device)
    excess, slots = weights.clone(), a.new_zeros(n * m + 1)
    fill = slots[: n * m].view(n, m)
    if couplings is not None:
        fill, weights = fill.copy_(couplings), torch.zeros_like(weights)
    order = pattern.levels.order.long()
    for start, stop in reversed(pattern.levels.spans):
        rows = order[start:stop]
        neighbors, a_rows, d_rows = pattern.neighbors[rows], a[rows], d[rows, None]
        e, own = excess[rows, None], fill[rows]
        if guarded:
            floor = weights[rows, None]
            bound = ((e - floor).relu() * (take(excess, neighbors) - take(weights, neighbors)).relu()).sqrt()
            e, own = torch.maximum(e, floor), own.clamp(-bound, bound)
            excess[rows], fill[rows] = e[:, 0], own
        values, g = (a_rows * d_rows - own) / (d_rows + e), a_rows * e + own
        updates = values[:, later] * g[:, earlier] + own[:, later] * a_rows[:, earlier]
        index, diagonal = pattern.places[rows, :-m], values * g + own * a_rows
        slots.index_add_(0, index.reshape(-1), updates.reshape(-1))
        if relaxation:
            moved = relaxation * updates * ((index >= n * m) & (neighbors[:, earlier] >= pattern.unrelaxed))
            diagonal.index_add_(1, later, moved).index_add_(1, earlier, moved)
        excess.index_add_(0, neighbors.reshape(-1), diagonal.reshape(-1))
    pivots = d + excess
    if not bool(((pivots >= weights) & (pivots > 0)).all()):
        return None
    return Elimination((a * d[:, None] - fill) / pivots[:, None], excess, fill)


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
    later, earlier = lower_pairs(m, a.device)
    used = pattern.mask
    pivots = (d + result.excess)[:, None]
    gap, direct = (a * result.excess[:, None] + result.fill) / pivots, values_grad / pivots
    sides = torch.stack([result.values, gap], 2)
    slots_grad, weights_grad = a.new_zeros(n * m + 1), a.new_zeros(n)
    fill_grad = slots_grad[: n * m].view(n, m)
    gap_part = torch.empty_like(a)
    order = pattern.levels.order.long()
    for start, stop in pattern.levels.spans:
        rows = order[start:stop]
        index, diagonal = pattern.places[rows, :-m], take(weights_grad, pattern.neighbors[rows])
        matrices, between = torch.diag_embed(2 * diagonal), take(slots_grad, index)
        if relaxation:
            ends = (diagonal[:, later] + diagonal[:, earlier]) * (
                pattern.neighbors[rows][:, earlier] >= pattern.unrelaxed
            )
            between = between.where(index < n * m, relaxation * ends)
        matrices[:, later, earlier] = matrices[:, earlier, later] = between
        through_l, gap_part[rows] = (matrices @ sides[rows]).unbind(2)
        own = direct[rows]
        fill_grad[rows] = (through_l - own) * used[rows]
        weights_grad[rows] = pivots_grad[rows] + (result.values[rows] * (0.5 * through_l - own)).sum(1)
    d_grad = pivots_grad + (gap * (0.5 * gap_part + direct)).sum(1)
    return d[:, None] * (gap_part + direct) * used, d_grad, weights_grad, fill_grad
