"""Quadratic forms in the inverse of a factored matrix, visiting only the ancestors of each panel of sparse rows.

A first sweep marks the ancestors of many panels. Numbering the marks gives each a place in a compact workspace, where
the solves then run.
"""

from collections.abc import Iterator

import torch
import triton
import triton.language as tl
from torch import Tensor

from ... import settings
from ..._errors import require_memory
from .. import portable
from ..pattern import Pattern
from .launch import PANEL, WIDEST_ROW, Kernel, add, padded_width, parts, serves, tile_and_panel, warps_for
from .plan import plan_for

_MOST_SCRATCH = 2**31  # Bytes, whatever the memory limit. It also keeps the places within int32.
_MARK_BYTES = 5  # For each panel and row: a mark, and its place
_WORK_BYTES = 8 * PANEL  # For each panel and ancestor
_SCAN = tl.constexpr(128)


@triton.jit
def _rows_to_visit(marks: tl.tensor, start: tl.tensor, stop: tl.tensor) -> tl.tensor:
    """How many of a tile's rows there are up to its last marked one. Most tiles have none."""
    ends = tl.full((_SCAN,), 0, tl.int64)
    for begin in range(start, stop, _SCAN):
        row = begin + tl.arange(0, _SCAN)
        ends = tl.where(tl.load(marks + row, row < stop, 0) != 0, row + 1 - start, ends)
    return tl.max(ends, 0)


@triton.jit
def row_entries(
    neighbors: tl.tensor, values: tl.tensor, row: tl.tensor, wanted: tl.tensor, m: tl.tensor, WIDTH: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """A row's neighbours and values, as columns. Skip any with value zero: padding may name another tile's row."""
    slot = tl.arange(0, WIDTH)[:, None]
    at, real = row * m + slot, slot < tl.where(wanted, m, 0)
    return tl.load(neighbors + at, real, 0), tl.load(values + at, real, 0)


@Kernel
def _mark_ancestors(
    bounds: tl.tensor,
    first: tl.int64,
    neighbors: tl.tensor,
    values: tl.tensor,
    all_marks: tl.tensor,
    panels: tl.int64,
    n: tl.int64,
    m: tl.int64,
    WIDTH: tl.constexpr,
) -> None:
    start, stop, panel = tile_and_panel(bounds, first, panels)
    marks = all_marks + panel * n
    size = _rows_to_visit(marks, start, stop)
    for done in range(size):
        row = start + size - 1 - done
        j, value = row_entries(neighbors, values, row, tl.load(marks + row) != 0, m, WIDTH)
        tl.store(marks + j, 1, value != 0)
        tl.debug_barrier()


@Kernel
def _solve_on_ancestors(
    bounds: tl.tensor,
    first: tl.int64,
    neighbors: tl.tensor,
    values: tl.tensor,
    variances: tl.tensor,
    all_marks: tl.tensor,
    all_places: tl.tensor,
    work: tl.tensor,
    norms: tl.tensor,
    base: tl.int64,
    panels: tl.int64,
    n: tl.int64,
    m: tl.int64,
    WIDTH: tl.constexpr,
    COLUMNS: tl.constexpr,
    UPWARD: tl.constexpr,
) -> None:
    """Upward, h = T⁻ᵀr and the sum of variances × h². Downward, T⁻¹(variances × h). `work` starts at place `base`."""
    start, stop, panel = tile_and_panel(bounds, first, panels)
    marks, places = all_marks + panel * n, all_places + panel * n
    lane = tl.arange(0, COLUMNS)[None, :]
    size = _rows_to_visit(marks, start, stop)
    norm = tl.full((1, COLUMNS), 0, tl.float64)
    for done in range(size):
        row = start + size - 1 - done if UPWARD else start + done
        marked = tl.load(marks + row) != 0
        if marked:
            j, value = row_entries(neighbors, values, row, marked, m, WIDTH)
            here = work + (tl.load(places + row).to(tl.int64) - base) * COLUMNS + lane
            there = work + (tl.load(places + j).to(tl.int64) - base) * COLUMNS + lane
            own, variance = tl.load(here), tl.load(variances + row)
            if UPWARD:
                add(there, value * own, value != 0)
                norm += variance * own * own
            else:
                tl.store(here, variance * own + tl.sum(value * tl.load(there, value != 0, 0), 0, keep_dims=True))
        tl.debug_barrier()
    if UPWARD:
        add(norms + panel * COLUMNS + lane, norm, norm != 0)


def _runs(totals: list[int], most: int) -> Iterator[tuple[int, int]]:
    """Runs of panels with at most `most` ancestors between them, given the total before each panel and after all."""
    start = 0
    for stop in range(1, len(totals)):
        if stop == len(totals) - 1 or totals[stop + 1] - totals[start] > most:
            yield start, stop
            start = stop


def _require(size: int) -> None:
    require_memory(size, f"Finding the variances of {PANEL} points", "Predict on the CPU")


def _solve_batch(
    pattern: Pattern, values: Tensor, variances: Tensor, columns: Tensor, entries: Tensor, budget: int, solves: bool
) -> tuple[Tensor, Tensor]:
    (n, m), panels, plan = values.shape, parts(len(columns), PANEL), plan_for(pattern)
    width, matrix = padded_width(m), (pattern.neighbors, values)
    number = torch.arange(len(columns), device=columns.device)[:, None]
    seeds, lanes = number // PANEL * n + columns, number % PANEL
    marks = columns.new_zeros(panels * n, dtype=torch.int8).index_fill_(0, seeds.flatten(), 1)
    _mark_ancestors.sweep(plan, panels, *matrix, marks, panels, n, m, reverse=True, WIDTH=width, num_warps=1)
    places = marks.int().cumsum_(0)
    totals = [0, *places[n - 1 :: n].tolist()]

    norms, solved, held = entries.new_zeros(panels * PANEL), torch.empty_like(entries), _MARK_BYTES * panels * n
    shape = {"WIDTH": width, "COLUMNS": PANEL, "num_warps": warps_for(width * PANEL)}
    for start, stop in _runs(totals, (budget - held) // _WORK_BYTES):
        rows, base, size = slice(start * PANEL, stop * PANEL), totals[start] + 1, totals[stop] - totals[start]
        _require(held + size * _WORK_BYTES)
        own = (places[seeds[rows]].long() - base) * PANEL + lanes[rows]
        work = entries.new_zeros(size * PANEL).index_add_(0, own.flatten(), entries[rows].flatten())
        args = *matrix, variances, marks[start * n :], places[start * n :], work, norms[rows], base, stop - start, n, m
        _solve_on_ancestors.sweep(plan, stop - start, *args, reverse=True, UPWARD=True, **shape)
        if solves:
            _solve_on_ancestors.sweep(plan, stop - start, *args, reverse=False, UPWARD=False, **shape)
            solved[rows] = work[own]
        del work, args  # Before the next run's is allocated
    return norms[: len(columns)], solved


def inverse_quadratics(
    pattern: Pattern, values: Tensor, variances: Tensor, columns: Tensor, entries: Tensor, with_solves: bool
) -> tuple[Tensor, Tensor | None]:
    n = len(values)
    if not serves(values, WIDEST_ROW):
        return portable.inverse_quadratics(pattern, values, variances, columns, entries, with_solves)
    out, solved = entries.new_zeros(len(entries)), torch.empty_like(entries) if with_solves else None
    if not entries.numel():
        return out, solved
    _require(_MARK_BYTES * n)
    budget = int(min(settings.memory_limit.value(), _MOST_SCRATCH))
    # Marks take at most half, and leave room for one panel whose ancestors are all the rows.
    panels = max(min(budget // 2, budget - _WORK_BYTES * n) // (_MARK_BYTES * n), 1)
    matrix = pattern, values.contiguous(), variances.contiguous()
    # Rows that end near each other in the layout share most of their ancestors.
    for rows in columns.amax(1).argsort().split(panels * PANEL):
        out[rows], part = _solve_batch(*matrix, columns[rows], entries[rows], budget, with_solves)
        if solved is not None:
            solved[rows] = part
    return out, solved
