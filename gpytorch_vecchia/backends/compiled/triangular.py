"""Solves with a unit lower triangular matrix, by sweeping its rows."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..jobs import Job, Jobs, mirrored, rows_of
from ..pattern import Pattern
from ..plans import Pass
from ..rows import Table
from .arrays import array, empty, from_panels, panels, sweep_options, tables
from .products import fetch_ahead, look_ahead, panels_of, row_spread, row_sum
from .simd import load, store


@Jobs
def _sweep(
    job: Job,
    upward: bool,
    neighbors: Table,
    values: Table,
    counts: ndarray,
    scale: ndarray,
    x: ndarray,
    out: ndarray,
) -> None:
    """Going `upward`, the phases copy x, solve with Tᵀ and divide by any `scale`, and solve with T. Else the last."""
    if upward and job.phase == 0:
        for i in rows_of(job):
            for c in panels_of(job, x):
                store(out, i, c, load(x, i, c))
    elif upward and job.phase == 1:
        for k in rows_of(job):
            i = mirrored(job, k)
            look_ahead(neighbors, values, i, -1)
            for c in panels_of(job, x):
                own = load(out, i, c)
                row_spread(neighbors, values, out, i, c, counts[i], own)
                if len(scale):
                    store(out, i, c, own * (1.0 / scale[i]))
    else:
        source = out if upward else x
        for i in rows_of(job):
            look_ahead(neighbors, values, i, 1)
            fetch_ahead(source, i)
            fetch_ahead(out, i)
            for c in panels_of(job, x):
                store(out, i, c, load(source, i, c) + row_sum(neighbors, values, out, i, c, counts[i]))


class Triangle:
    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self._matrix = *tables(pattern, pattern.neighbors, values), array(pattern.counts)
        self._schedule, self._entries = pattern.schedule, values.numel()

    def solve(self, x: Tensor, transposed: bool) -> Tensor:
        return self._run((Pass.ANY, Pass.UP) if transposed else (Pass.DOWN,), np.empty(0), x)

    def gram_solve(self, scale: Tensor, x: Tensor) -> Tensor:
        return self._run((Pass.ANY, Pass.UP, Pass.DOWN), array(scale), x)

    def _run(self, passes: tuple[Pass, ...], scale: ndarray, x: Tensor) -> Tensor:
        source = panels(x)
        out = empty(*source.shape)
        _sweep.sweep(
            self._schedule,
            passes,
            Pass.UP in passes,
            *self._matrix,
            scale,
            source,
            out,
            **sweep_options(source, self._entries),
        )
        return from_panels(out, x.shape[1])
