"""Solves with a unit lower triangular matrix, by sweeping its rows."""

import numpy as np
from numba import prange
from numpy import ndarray
from torch import Tensor

from ..jit import compiled, run_tasks, threaded
from ..pattern import Pattern
from .arrays import array, block, column_tasks, empty, panels
from .products import row_spread, row_sum
from .simd import LANES, columns, load, store


@compiled
def _sweep(
    task: int,
    tasks: int,
    neighbors: ndarray,
    values: ndarray,
    scale: ndarray,
    upward: bool,
    downward: bool,
    x: ndarray,
    out: ndarray,
) -> None:
    n = len(neighbors)
    for c in range(task * LANES, columns(x), tasks * LANES):
        for row in range(n):
            store(out, row, c, load(x, row, c))
        if upward:
            for k in range(n):
                i = np.uint64(n - 1 - k)
                own = load(out, i, c)
                row_spread(neighbors, values, out, i, c, own)
                if downward:
                    store(out, i, c, own * (1.0 / scale[i]))
        if downward:
            for row in range(n):
                store(out, row, c, load(out, row, c) + row_sum(neighbors, values, out, row, c))


@threaded
def _sweep_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _sweep(np.int64(task), tasks, *args)


class Triangle:
    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self._matrix = array(pattern.neighbors), array(values)

    def solve(self, x: Tensor, transposed: bool) -> Tensor:
        return self._run(np.empty(0), transposed, not transposed, x)

    def gram_solve(self, scale: Tensor, x: Tensor) -> Tensor:
        return self._run(array(scale), True, True, x)

    def _run(self, scale: ndarray, upward: bool, downward: bool, x: Tensor) -> Tensor:
        source = panels(x)
        out = empty(*source.shape)
        run_tasks(_sweep, _sweep_loop, column_tasks(source), *self._matrix, scale, upward, downward, source, out)
        return block(out, x.shape[1])
