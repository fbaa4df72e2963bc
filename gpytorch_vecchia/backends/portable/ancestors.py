"""Quadratic forms in the inverse of a factored matrix, by solves on the ancestors of many sparse rows at a time."""

from itertools import pairwise

import torch
from torch import Tensor

from ..pattern import Pattern
from .products import take
from .triangular import LevelSolver

_ROWS_PER_SOLVE = 1024


def inverse_quadratics(
    pattern: Pattern, values: Tensor, variances: Tensor, columns: Tensor, entries: Tensor, with_solves: bool
) -> tuple[Tensor, Tensor | None]:
    levels = pattern.levels
    out = entries.new_empty(len(entries))
    solved = torch.empty_like(entries) if with_solves else None
    last_rows = torch.tensor([stop - 1 for _, stop in levels.spans], device=values.device)
    # Rows that end near each other in the layout share most of their ancestors.
    for rows in columns.amax(1).argsort().split(_ROWS_PER_SOLVE):
        own = take(levels.position, columns[rows])
        marks = levels.order.new_zeros(len(pattern)).index_fill_(0, own.reshape(-1).long(), 1)
        for start, stop in reversed(levels.spans):
            parents = levels.neighbors[start:stop]
            marks.index_add_(0, parents.reshape(-1), marks[start:stop, None].sign().expand_as(parents).reshape(-1))
        ancestors = marks.nonzero()[:, 0]
        renumbered = marks.sign().cumsum(0) - 1
        stops = (renumbered[last_rows] + 1).tolist()
        original = levels.order[ancestors]
        spans = list(pairwise([0, *stops]))
        solver = LevelSolver(take(renumbered, levels.neighbors[ancestors]), take(values, original), spans)

        own = take(renumbered, own).T
        half = solver.upward(values.new_zeros(len(ancestors), len(rows)).scatter_add_(0, own, entries[rows].T))
        scaled = half * take(variances, original)[:, None]
        out[rows] = (half * scaled).sum(0)
        if solved is not None:
            solved[rows] = solver.downward(scaled).gather(0, own).T
    return out, solved
