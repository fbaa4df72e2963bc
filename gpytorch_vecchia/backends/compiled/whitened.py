"""Conjugate gradients on W + BᵀDB under a preconditioner LᵀSL whose L has the pattern of B.

In the coordinates that the preconditioner whitens, an iteration is one sweep down the rows and one back up. Each serves
both B and L, and does the vectors' updates and sums on its way. That halves the scattered loads and stores.
"""

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..jobs import Job, Jobs, mirrored, rows_of
from ..pattern import Pattern
from ..plans import Pass
from ..rows import prefetch
from .arrays import array, empty, from_panels, panels, sweep_options
from .products import AHEAD, ONE, fetch_ahead, look_ahead, panels_of
from .simd import load, store, zero


@Jobs
def _half(
    job: Job,
    upward: bool,
    neighbors: ndarray,
    tiles: ndarray,
    a: ndarray,
    values: ndarray,
    d: ndarray,
    weights: ndarray,
    roots: ndarray,
    factors: ndarray,
    residual: ndarray,
    old: ndarray,
    new: ndarray,
    move: ndarray,
    innovations: ndarray,
    image: ndarray,
    sums: ndarray,
) -> None:
    """`old` and `new` are the direction going down, and the solution going up. `factors` are their columns' numbers."""
    m = np.uint64(a.shape[1])
    if not upward:
        for i in rows_of(job):
            look_ahead(neighbors, values, i, 1)
            prefetch(a, np.int64(i) + AHEAD)
            fetch_ahead(move, i)
            for c in panels_of(job, move):
                direction = load(residual, i, c) + load(factors, 0, c) * load(old, i, c)
                store(new, i, c, direction)
                by_l, by_b, more_l, more_b, s = zero(move), zero(move), zero(move), zero(move), np.uint64(0)
                while s + ONE < m:
                    first, second = load(move, neighbors[i, s], c), load(move, neighbors[i, s + ONE], c)
                    by_l, by_b = by_l + values[i, s] * first, by_b + a[i, s] * first
                    more_l, more_b = more_l + values[i, s + ONE] * second, more_b + a[i, s + ONE] * second
                    s += ONE + ONE
                if s < m:
                    first = load(move, neighbors[i, s], c)
                    by_l, by_b = by_l + values[i, s] * first, by_b + a[i, s] * first
                own = roots[i] * direction + (by_l + more_l)
                rest = own - (by_b + more_b)
                store(move, i, c, own)
                store(innovations, i, c, d[i] * rest)
                store(sums, tiles[i], c, load(sums, tiles[i], c) + (d[i] * rest * rest + weights[i] * own * own))
    elif job.phase == 0:
        for i in rows_of(job):
            for c in panels_of(job, move):
                own = load(move, i, c)
                store(new, i, c, load(factors, 1, c) * load(old, i, c) + load(factors, 0, c) * own)
                store(image, i, c, weights[i] * own + load(innovations, i, c))
    else:
        for k in rows_of(job):
            i = mirrored(job, k)
            look_ahead(neighbors, values, i, -1)
            prefetch(a, np.int64(i) - AHEAD)
            for c in panels_of(job, move):
                own, rest = load(image, i, c), load(innovations, i, c)
                for slot in range(m):
                    j = neighbors[i, slot]
                    store(image, j, c, load(image, j, c) + values[i, slot] * own - a[i, slot] * rest)
                left = load(residual, i, c) - load(factors, 0, c) * (roots[i] * own)
                store(residual, i, c, left)
                store(sums, tiles[i], c, load(sums, tiles[i], c) + left * left)


class Whitened:
    """The vectors of one solve. It overwrites `residual`, which is S^-½ L⁻ᵀ times the right-hand side.

    Args:
        keeps_first: whether to keep the first move, which is the preconditioned right-hand side.
    """

    def __init__(
        self, pattern: Pattern, matrices: tuple[Tensor, ...], residual: Tensor, keeps_first: bool = False
    ) -> None:
        self._schedule, self._width = pattern.schedule, residual.shape[1]
        self._given = array(pattern.neighbors), pattern.schedule.tile_of_row, *map(array, matrices)
        self._residual = self._last_direction = self._last_solution = panels(residual)
        self._direction, self._solution, self._innovations, self._image = (
            empty(*self._residual.shape) for _ in range(4)
        )
        self._move = self._first = empty(*self._residual.shape) if keeps_first else self._image
        self._move[:1] = 0  # Padding reads it before it is written.
        self._factors = np.zeros((2, *self._residual.shape[1:]))
        self._options = sweep_options(self._residual, pattern.neighbors.numel())

    def _run(self, passes: tuple[Pass, ...], factors: ndarray, old: ndarray, new: ndarray) -> ndarray:
        self._factors.reshape(2, -1)[0, : self._width] = factors
        sums = np.zeros((len(self._schedule.starts), *self._residual.shape[1:]))  # By tile, whatever the threads
        vectors = self._residual, old, new, self._move, self._innovations, self._image, sums
        _half.sweep(self._schedule, passes, Pass.UP in passes, *self._given, self._factors, *vectors, **self._options)
        return sums.reshape(len(sums), -1).sum(0)[: self._width]

    def turn(self, ratios: ndarray) -> ndarray:
        """Take the next directions, and give their curvatures."""
        curvatures = self._run((Pass.DOWN,), ratios, self._last_direction, self._direction)
        self._last_direction = self._direction
        return curvatures

    def advance(self, steps: ndarray) -> ndarray:
        """Move along them, and give the residuals' squared norms."""
        norms = self._run((Pass.ANY, Pass.UP), steps, self._last_solution, self._solution)
        self._last_solution, self._move, self._factors[1] = self._solution, self._image, 1.0
        return norms

    def results(self) -> tuple[Tensor, Tensor]:
        """The solution, and the first move if that was kept."""
        solution = from_panels(self._solution, self._width)
        first = solution[:0] if self._first is self._image else from_panels(self._first, self._width)
        return solution if self._last_solution is self._solution else solution.zero_(), first
