"""Regression of each point on its neighbours: a program factors a few rows' neighbour matrices in registers."""

import triton
import triton.language as tl
from torch import Tensor

from .. import portable
from ..pattern import Pattern
from .launch import WIDEST_BLOCK, Kernel, add, padded_width, parts, serves, warps_for

_ENTRIES = 1024  # Of all a program's neighbour matrices, unless one alone has more


@triton.jit
def pair_slots(
    index: tl.tensor, row: tl.tensor, m: tl.tensor, later: tl.tensor, earlier: tl.tensor, real: tl.tensor
) -> tl.tensor:
    """The slots in `Pattern.pairs` of pairs of a row's neighbours."""
    return tl.load(index + row * (m * (m + 1) // 2) + (later * (later - 1) // 2 + earlier), real, 0)


@triton.jit
def _entry(vectors: tl.tensor, chosen: tl.tensor) -> tl.tensor:
    """The chosen entry of each vector. Registers cannot be indexed."""
    return tl.sum(tl.where(chosen, vectors, 0), 1, keep_dims=True)


@triton.jit
def solve_and_store(
    matrix: tl.tensor,
    diagonal: tl.tensor,
    x: tl.tensor,
    row: tl.tensor,
    slot: tl.tensor,
    out: tl.tensor,
    explained: tl.tensor,
    stress: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
) -> None:
    """K = L diag(pivots) Lᵀ. Only the lower triangle of `matrix` is read, and it ends as L diag(pivots)."""
    at, inside, later, earlier = row * m + slot, (row < n) & (slot < m), slot[:, :, None], slot[:, None, :]
    pivots, size = diagonal, m.to(tl.int32)
    for j in range(size):
        column = tl.sum(tl.where(earlier == j, matrix, 0), 2)
        pivot = _entry(column, slot == j)
        pivots = tl.where(slot == j, pivot, pivots)
        below = tl.where(slot > j, column, 0)
        multipliers = below / tl.where(pivot > 0, pivot, 1)
        matrix -= multipliers[:, :, None] * below[:, None, :]
        x -= multipliers * _entry(x, slot == j)

    inverse = 1 / tl.where(pivots > 0, pivots, 1)
    ratios = tl.where(pivots > 0, diagonal * inverse, float("inf"))
    tl.store(stress + row, tl.sum(tl.where(inside, ratios, 0), 1, keep_dims=True), row < n)
    tl.store(explained + row, tl.sum(x * (x * inverse), 1, keep_dims=True), row < n)
    x *= inverse
    for done in range(1, size):
        last = size - done
        beside = tl.sum(tl.where(later == last, matrix, 0), 1)
        x -= tl.where(slot < last, beside * inverse, 0) * _entry(x, slot == last)
    tl.store(out + at, x, inside)


@Kernel
def _solve_matrices(
    neighbors: tl.tensor,
    counts: tl.tensor,
    index: tl.tensor,
    covariances: tl.tensor,
    variances: tl.tensor,
    jitter: tl.tensor,
    rhs: tl.tensor,
    out: tl.tensor,
    explained: tl.tensor,
    stress: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    slot = tl.arange(0, WIDTH)[None, :]
    at, inside = row * m + slot, (row < n) & (slot < m)
    count = tl.load(counts + row, row < n, 0)
    diagonal = tl.load(variances + tl.load(neighbors + at, inside, 0), inside, 1)
    diagonal *= 1 + tl.load(jitter + row, row < n, 0)
    later, earlier = slot[:, :, None], slot[:, None, :]
    real = (earlier < later) & (later < count[:, :, None])
    matrix = tl.load(covariances + pair_slots(index, row[:, :, None], m, later, earlier, real), real, 0)
    matrix = tl.where(later == earlier, diagonal[:, :, None], matrix)
    x = tl.load(rhs + at, slot < count, 0)
    solve_and_store(matrix, diagonal, x, row, slot, out, explained, stress, n, m)


def matrix_shape(pattern: Pattern) -> tuple[int, int, int]:
    """The programs, the rows of each, and the padded width."""
    width = padded_width(pattern.width)
    return parts(len(pattern), rows := max(_ENTRIES // width**2, 1)), rows, width


def over_matrices(kernel: Kernel, pattern: Pattern, *args: Tensor | int) -> None:
    programs, rows, width = matrix_shape(pattern)
    kernel(programs, *args, *pattern.neighbors.shape, ROWS=rows, WIDTH=width, num_warps=warps_for(rows * width**2))


def solve_neighbors(
    pattern: Pattern, covariances: Tensor, variances: Tensor, jitter: Tensor, rhs: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    n, m = pattern.neighbors.shape
    if not serves(pattern.neighbors, WIDEST_BLOCK):
        return portable.solve_neighbors(pattern, covariances, variances, jitter, rhs)
    out = covariances.new_empty(n, m), covariances.new_empty(n), covariances.new_empty(n)
    right = covariances if rhs is None else rhs  # The first n × m slots pair each point with its neighbours.
    tables = pattern.neighbors, pattern.counts, pattern.pairs.index
    over_matrices(_solve_matrices, pattern, *tables, covariances, variances, jitter, right, *out)
    return out


@Kernel
def _add_to_pairs(
    counts: tl.tensor,
    index: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    edges: tl.tensor,
    out: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    slot = tl.arange(0, WIDTH)[None, :]
    at, used = row * m + slot, slot < tl.load(counts + row, row < n, 0)
    add(out + at, tl.load(edges + at, used, 0), used)
    u, v = tl.load(left + at, used, 0), tl.load(right + at, used, 0)
    later, earlier = slot[:, :, None], slot[:, None, :]
    real = (earlier < later) & used[:, :, None]
    amounts = u[:, :, None] * v[:, None, :] + v[:, :, None] * u[:, None, :]
    add(out + pair_slots(index, row[:, :, None], m, later, earlier, real), amounts, real)


def add_to_pairs(pattern: Pattern, left: Tensor, right: Tensor, edges: Tensor) -> Tensor:
    if not serves(left, WIDEST_BLOCK):
        return portable.add_to_pairs(pattern, left, right, edges)
    out = left.new_zeros(pattern.pairs.slots)
    over_matrices(_add_to_pairs, pattern, pattern.counts, pattern.pairs.index, left, right, edges, out)
    return out
