"""Solves with a unit lower triangular matrix, in place: a program takes a tile's rows in turn, for a panel of columns.

Each row waits for the one before it, so its neighbours and values are fetched a turn ahead.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import portable
from ..pattern import Pattern
from ..protocol import Triangle
from .launch import WIDEST_ROW, Kernel, add, padded_width, panel_width, parts, tile_and_panel, warps_for
from .plan import LANES, plan_for


@triton.jit
def row_entries(
    neighbors: tl.tensor, values: tl.tensor, row: tl.tensor, wanted: tl.tensor, m: tl.tensor, WIDTH: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """A row's neighbours and values, as columns. Skip any with value zero: padding may name another tile's row."""
    slot = tl.arange(0, WIDTH)[:, None]
    at, real = row * m + slot, (slot < m) & wanted
    return tl.load(neighbors + at, real, 0), tl.load(values + at, real, 0)


@Kernel
def _downward(
    bounds: tl.tensor,
    first: tl.int64,
    neighbors: tl.tensor,
    values: tl.tensor,
    x: tl.tensor,
    m: tl.int64,
    k: tl.int64,
    WIDTH: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    start, stop, panel = tile_and_panel(bounds, first, (k + COLUMNS - 1) // COLUMNS)
    column = panel * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    inside, x_panel = column < k, x + column
    j, value = row_entries(neighbors, values, start, start < stop, m, WIDTH)
    for row in range(start, stop):
        next_j, next_value = row_entries(neighbors, values, row + 1, row + 1 < stop, m, WIDTH)
        own = x_panel + row * k
        before = tl.load(own, inside, 0)
        terms = value * tl.load(x_panel + j.to(tl.int64) * k, (value != 0) & inside, 0)
        tl.store(own, before + tl.sum(terms, 0, keep_dims=True), inside)
        tl.debug_barrier()
        j, value = next_j, next_value


@Kernel
def _upward(
    bounds: tl.tensor,
    first: tl.int64,
    neighbors: tl.tensor,
    values: tl.tensor,
    x: tl.tensor,
    m: tl.int64,
    k: tl.int64,
    WIDTH: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    start, stop, panel = tile_and_panel(bounds, first, (k + COLUMNS - 1) // COLUMNS)
    column = panel * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    inside, x_panel = column < k, x + column
    j, value = row_entries(neighbors, values, stop - 1, start < stop, m, WIDTH)
    for done in range(stop - start):
        row = stop - 1 - done
        next_j, next_value = row_entries(neighbors, values, row - 1, row > start, m, WIDTH)
        add(x_panel + j.to(tl.int64) * k, value * tl.load(x_panel + row * k, inside, 0), (value != 0) & inside)
        tl.debug_barrier()
        j, value = next_j, next_value


@triton.jit
def _rows_of_turn(
    front: tl.tensor, done: tl.tensor, turns: tl.tensor, LANES: tl.constexpr, UPWARD: tl.constexpr
) -> tl.tensor:
    turn = turns - 1 - done if UPWARD else done
    return tl.load(front + turn * LANES + tl.arange(0, LANES)[None, :], done < turns, -1)


@Kernel
def _front(
    front: tl.tensor,
    neighbors: tl.tensor,
    values: tl.tensor,
    x: tl.tensor,
    turns: tl.int64,
    m: tl.int64,
    k: tl.int64,
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
    UPWARD: tl.constexpr,
) -> None:
    """Either sweep over a plan's front, with a program for each column and a lane for each tile."""
    column = x + tl.program_id(0)
    row, next_row = _rows_of_turn(front, 0, turns, LANES, UPWARD), _rows_of_turn(front, 1, turns, LANES, UPWARD)
    j, value = row_entries(neighbors, values, row, row >= 0, m, WIDTH)
    for done in range(turns):
        row_after = _rows_of_turn(front, done + 2, turns, LANES, UPWARD)
        next_j, next_value = row_entries(neighbors, values, next_row, next_row >= 0, m, WIDTH)
        here, there = column + row * k, column + j.to(tl.int64) * k
        own = tl.load(here, row >= 0, 0)
        if UPWARD:
            add(there, value * own, value != 0)
        else:
            tl.store(here, own + tl.sum(value * tl.load(there, value != 0, 0), 0, keep_dims=True), row >= 0)
        tl.debug_barrier()
        row, next_row, j, value = next_row, row_after, next_j, next_value


class _Sweeps:
    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        plan = plan_for(pattern)
        self._front = plan.front
        self._rest = plan if plan.front is None else plan._replace(steps=plan.steps[plan.front.steps :])
        self._matrix = pattern.neighbors, values.contiguous()

    def solve(self, x: Tensor, transposed: bool) -> Tensor:
        return self._sweep(x.clone(memory_format=torch.contiguous_format), transposed)

    def gram_solve(self, scale: Tensor, x: Tensor) -> Tensor:
        return self._sweep(self.solve(x, transposed=True).div_(scale[:, None]), transposed=False)

    def _sweep(self, x: Tensor, transposed: bool) -> Tensor:
        for part in (self._sweep_rest, self._sweep_front) if transposed else (self._sweep_front, self._sweep_rest):
            part(x, transposed)
        return x

    def _sweep_front(self, x: Tensor, transposed: bool) -> None:
        if self._front is not None:
            rows, m, k = self._front.rows, self._matrix[0].shape[1], x.shape[1]
            shape = {"WIDTH": padded_width(m), "LANES": LANES, "num_warps": warps_for(padded_width(m) * LANES)}
            _front(k, rows, *self._matrix, x, len(rows), m, k, UPWARD=transposed, **shape)

    def _sweep_rest(self, x: Tensor, transposed: bool) -> None:
        m, k = self._matrix[0].shape[1], x.shape[1]
        width, columns = padded_width(m), panel_width(k)
        shape = {"WIDTH": width, "COLUMNS": columns, "num_warps": warps_for(width * columns)}
        kernel = _upward if transposed else _downward
        kernel.sweep(self._rest, parts(k, columns), *self._matrix, x, m, k, reverse=transposed, **shape)


def triangle(pattern: Pattern, values: Tensor) -> Triangle:
    return _Sweeps(pattern, values) if values.shape[1] <= WIDEST_ROW else portable.triangle(pattern, values)
