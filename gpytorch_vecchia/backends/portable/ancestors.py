"""Quadratic forms in the inverse of a factored matrix, by solves on the ancestors of many sparse rows at a time."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from ... import settings
from ..pattern import Pattern
from .products import take
from .triangular import LevelSolver

_ROWS_PER_SOLVE = 1024
_BYTES_PER_ENTRY = 3 * 8  # Three dense arrays of (ancestors, rows) are alive together.
_SHARE_OF_LIMIT = 0.25  # The solver and its temporaries come on top.


def _reached(pattern: Pattern, points: Tensor) -> Tensor:
    """By level: one for these points and for their ancestors, and zero for all others."""
    levels = pattern.levels
    marks = levels.order.new_zeros(len(pattern)).index_fill_(0, take(levels.position, points).reshape(-1).long(), 1)
    for start, stop in reversed(levels.spans):
        parents = levels.neighbors[start:stop]
        marks.index_add_(0, parents.reshape(-1), marks[start:stop, None].sign().expand_as(parents).reshape(-1))
    return marks.sign()


def _groups(pattern: Pattern, columns: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows to solve together, and what they reach. Groups are halved until their arrays fit, or one row is left."""
    budget, size = _SHARE_OF_LIMIT * settings.memory_limit.value(), _ROWS_PER_SOLVE
    pending = columns.amax(1).argsort()  # Rows that end near each other in the layout share most of their ancestors.
    while len(rows := pending[:size]):
        reached = _reached(pattern, columns[rows])
        needed = _BYTES_PER_ENTRY * int(reached.sum()) * len(rows)
        if needed > budget and len(rows) > 1:
            size = (len(rows) + 1) // 2
            continue
        yield rows, reached
        pending = pending[size:]
        if 4 * needed <= budget:  # Twice the rows have about twice the ancestors.
            size = min(2 * size, _ROWS_PER_SOLVE)


def inverse_quadratics(
    pattern: Pattern, values: Tensor, variances: Tensor, columns: Tensor, entries: Tensor, with_solves: bool
) -> tuple[Tensor, Tensor | None]:
    levels = pattern.levels
    out = entries.new_empty(len(entries))
    solved = torch.empty_like(entries) if with_solves else None
    last_rows = torch.tensor([stop - 1 for _, stop in levels.spans], device=values.device)
    for rows, reached in _groups(pattern, columns):
        ancestors = reached.nonzero()[:, 0]
        renumbered = reached.cumsum(0) - 1
        stops = (renumbered[last_rows] + 1).tolist()
        original = levels.order[ancestors]
        spans = list(pairwise([0, *stops]))
        solver = LevelSolver(take(renumbered, levels.neighbors[ancestors]), take(values, original), spans)

        own = take(renumbered, take(levels.position, columns[rows])).T
        half = solver.upward(values.new_zeros(len(ancestors), len(rows)).scatter_add_(0, own, entries[rows].T))
        scaled = half * take(variances, original)[:, None]
        out[rows] = (half * scaled).sum(0)
        if solved is not None:
            solved[rows] = solver.downward(scaled).gather(0, own).T
        del solver, half, scaled  # Before the next group's are made
    return out, solved
