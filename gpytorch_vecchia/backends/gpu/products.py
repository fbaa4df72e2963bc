"""Products with a matrix that has `values[i, s]` in row i and column `neighbors[i, s]`.

A program holds an array of rows × slots × columns, and walks along the slots, so that any width fits.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..pattern import Pattern
from .launch import Kernel, add, panel_width, parts

_SLOTS = tl.constexpr(4)  # Four values fill a 32-byte sector of memory.
_ENTRIES = 128  # Rows × columns for a program


@triton.jit
def _place(k: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This program's rows and columns, along the first and the last of three axes."""
    program, panels = tl.program_id(0).to(tl.int64), (k + COLUMNS - 1) // COLUMNS
    row = program // panels * ROWS + tl.arange(0, ROWS)
    column = program % panels * COLUMNS + tl.arange(0, COLUMNS)
    return row[:, None, None], column[None, None, :]


@triton.jit
def _slots(
    neighbors: tl.tensor, row: tl.tensor, start: tl.tensor, n: tl.tensor, m: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The offsets of the rows' next few slots, which of them exist, and their neighbours."""
    slot = start + tl.arange(0, _SLOTS)[None, :, None]
    at, real = row * m + slot, (row < n) & (slot < m)
    return at, real, tl.load(neighbors + at, real, 0).to(tl.int64)


@triton.jit
def _row_sums(
    neighbors: tl.tensor,
    values: tl.tensor,
    x: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    k: tl.tensor,
) -> tl.tensor:
    """Σₛ values[row, s] x[neighbors[row, s], column]."""
    total = tl.full((row.shape[0], _SLOTS, column.shape[2]), 0, tl.float64)
    for start in range(0, m, _SLOTS):
        at, real, j = _slots(neighbors, row, start, n, m)
        total += tl.load(values + at, real, 0) * tl.load(x + j * k + column, real & (column < k), 0)
    return tl.sum(total, 1, keep_dims=True)


@triton.jit
def _spread(
    neighbors: tl.tensor,
    values: tl.tensor,
    amount: tl.tensor,
    out: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    k: tl.tensor,
) -> None:
    """out[neighbors[row, s], column] += values[row, s] amount. Padding is skipped: much of it would queue for row 0."""
    for start in range(0, m, _SLOTS):
        at, real, j = _slots(neighbors, row, start, n, m)
        value = tl.load(values + at, real, 0)
        add(out + j * k + column, value * amount, (value != 0) & (column < k))


def _over_rows(kernel: Kernel, neighbors: Tensor, k: int, *args: Tensor | int) -> None:
    """Launch a program for each run of rows and panel of the k columns."""
    columns = panel_width(k)
    rows = _ENTRIES // columns
    programs = parts(len(neighbors), rows) * parts(k, columns)
    kernel(programs, neighbors, *args, *neighbors.shape, k, ROWS=rows, COLUMNS=columns, num_warps=4)


@Kernel
def _gather(
    neighbors: tl.tensor,
    values: tl.tensor,
    x: tl.tensor,
    out: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row, column = _place(k, ROWS, COLUMNS)
    tl.store(out + row * k + column, _row_sums(neighbors, values, x, row, column, n, m, k), (row < n) & (column < k))


def gather(neighbors: Tensor, values: Tensor, x: Tensor) -> Tensor:
    out = x.new_empty(len(neighbors), x.shape[1])
    _over_rows(_gather, neighbors, x.shape[1], values, x, out)
    return out


@Kernel
def _add_gathered(
    neighbors: tl.tensor,
    values: tl.tensor,
    x: tl.tensor,
    out: tl.tensor,
    places: tl.tensor,
    has_places: tl.int64,
    sign: tl.int64,
    n: tl.int64,
    m: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row, column = _place(k, ROWS, COLUMNS)
    place = tl.where(has_places > 0, tl.load(places + row, row < n * has_places, 0).to(tl.int64), row)
    amount = sign.to(tl.float64) * _row_sums(neighbors, values, x, row, column, n, m, k)
    add(out + place * k + column, amount, (row < n) & (column < k))


def add_gathered(out: Tensor, places: Tensor | None, neighbors: Tensor, values: Tensor, x: Tensor, sign: int) -> None:
    own = neighbors if places is None else places
    _over_rows(_add_gathered, neighbors, x.shape[1], values, x, out, own, int(places is not None), sign)


@Kernel
def _scatter(
    neighbors: tl.tensor,
    values: tl.tensor,
    x: tl.tensor,
    out: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row, column = _place(k, ROWS, COLUMNS)
    _spread(neighbors, values, tl.load(x + row * k + column, (row < n) & (column < k), 0), out, row, column, n, m, k)


def scatter(neighbors: Tensor, values: Tensor, x: Tensor, size: int, pattern: Pattern | None = None) -> Tensor:
    out = x.new_zeros(size, x.shape[1])
    _over_rows(_scatter, neighbors, x.shape[1], values, x, out)
    return out


@Kernel
def _edge_products(
    neighbors: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    out: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row, column = _place(k, ROWS, COLUMNS)
    own = tl.load(left + row * k + column, (row < n) & (column < k), 0)
    for start in range(0, m, _SLOTS):
        at, real, j = _slots(neighbors, row, start, n, m)
        add(out + at, tl.sum(own * tl.load(right + j * k + column, real & (column < k), 0), 2, keep_dims=True), real)


def edge_products(neighbors: Tensor, left: Tensor, right: Tensor) -> Tensor:
    out = left.new_zeros(neighbors.shape)
    _over_rows(_edge_products, neighbors, left.shape[1], left, right, out)
    return out


@Kernel
def _gram(
    neighbors: tl.tensor,
    values: tl.tensor,
    scale: tl.tensor,
    shift: tl.tensor,
    x: tl.tensor,
    out: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row, column = _place(k, ROWS, COLUMNS)
    inside = (row < n) & (column < k)
    own = tl.load(x + row * k + column, inside, 0)
    amount = tl.load(scale + row, row < n, 0) * (_row_sums(neighbors, values, x, row, column, n, m, k) - own)
    add(out + row * k + column, tl.load(shift + row, row < n, 0) * own - amount, inside)
    _spread(neighbors, values, amount, out, row, column, n, m, k)


def gram(pattern: Pattern, values: Tensor, scale: Tensor, shift: Tensor, x: Tensor) -> Tensor:
    out = x.new_zeros(x.shape)
    _over_rows(_gram, pattern.neighbors, x.shape[1], values, scale, shift, x, out)
    return out


@Kernel
def _gram_derivative(
    neighbors: tl.tensor,
    values: tl.tensor,
    scale: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    values_grad: tl.tensor,
    scale_grad: tl.tensor,
    shift_grad: tl.tensor,
    n: tl.int64,
    m: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row, column = _place(k, ROWS, COLUMNS)
    inside = (row < n) & (column < k)
    own_left, own_right = tl.load(left + row * k + column, inside, 0), tl.load(right + row * k + column, inside, 0)
    left_rest = own_left - _row_sums(neighbors, values, left, row, column, n, m, k)
    right_rest = own_right - _row_sums(neighbors, values, right, row, column, n, m, k)
    add(scale_grad + row, tl.sum(left_rest * right_rest, 2, keep_dims=True), row < n)
    add(shift_grad + row, tl.sum(own_left * own_right, 2, keep_dims=True), row < n)
    weight = tl.load(scale + row, row < n, 0)
    for start in range(0, m, _SLOTS):
        at, real, j = _slots(neighbors, row, start, n, m)
        there, used = j * k + column, real & (column < k)
        products = left_rest * tl.load(right + there, used, 0) + right_rest * tl.load(left + there, used, 0)
        add(values_grad + at, -weight * tl.sum(products, 2, keep_dims=True), real)


def gram_derivative(
    pattern: Pattern, values: Tensor, scale: Tensor, left: Tensor, right: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    out = values.new_zeros(values.shape), scale.new_zeros(len(scale)), scale.new_zeros(len(scale))
    _over_rows(_gram_derivative, pattern.neighbors, left.shape[1], values, scale, left, right, *out)
    return out
