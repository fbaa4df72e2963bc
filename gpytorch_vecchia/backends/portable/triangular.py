"""Solves with a unit lower triangular matrix: the rows of a level at once, and the first levels as one dense solve."""

import torch
from torch import Tensor

from ..pattern import Pattern
from .products import add_scattered, gather, take

_DENSE_ROWS = 4096


class LevelSolver:
    """T with its rows numbered by level. Both solves work in place."""

    def __init__(self, neighbors: Tensor, values: Tensor, spans: list[tuple[int, int]]) -> None:
        # The first levels are many and narrow, so they would cost most of the launches.
        head = max((stop for _, stop in spans if stop <= min(_DENSE_ROWS, len(values) // 8)), default=0)
        self._head = values.new_zeros(head, head).scatter_add_(1, neighbors[:head].long(), -values[:head])
        self._levels = [(slice(a, b), neighbors[a:b], values[a:b]) for a, b in spans if a >= head and b > a]

    def downward(self, x: Tensor) -> Tensor:
        head = len(self._head)
        x[:head] = torch.linalg.solve_triangular(self._head, x[:head], upper=False, unitriangular=True)
        for rows, neighbors, values in self._levels:
            x[rows].add_(gather(neighbors, values, x))
        return x

    def upward(self, x: Tensor) -> Tensor:
        for rows, neighbors, values in reversed(self._levels):
            add_scattered(x, neighbors, values, x[rows])
        head = len(self._head)
        x[:head] = torch.linalg.solve_triangular(self._head.T, x[:head], upper=True, unitriangular=True)
        return x


class Triangle:
    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self._levels = levels = pattern.levels
        self._solver = LevelSolver(levels.neighbors, take(values, levels.order), levels.spans)

    def solve(self, x: Tensor, transposed: bool) -> Tensor:
        sweep = self._solver.upward if transposed else self._solver.downward
        return take(sweep(take(x, self._levels.order)), self._levels.position)

    def gram_solve(self, scale: Tensor, x: Tensor) -> Tensor:
        order = self._levels.order
        half = self._solver.upward(take(x, order)).div_(take(scale, order)[:, None])
        return take(self._solver.downward(half), self._levels.position)
