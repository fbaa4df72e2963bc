"""The updates of conjugate gradients, fused. `Backend.advance` and `Backend.turn` describe them."""

import triton
import triton.language as tl
from torch import Tensor

from .launch import Kernel, add, panel_width, parts

_ENTRIES = 1024  # Rows × columns for a program


@triton.jit
def _place(
    n: tl.tensor, k: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """This program's columns, its entries, which of those exist, and the columns whose numbers it keeps."""
    program, panels = tl.program_id(0).to(tl.int64), (k + COLUMNS - 1) // COLUMNS
    row = program // panels * ROWS + tl.arange(0, ROWS)[:, None]
    column = program % panels * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return column, row * k + column, (row < n) & (column < k), column < tl.where(program < panels, k, 0)


def _over(kernel: Kernel, like: Tensor, *args: Tensor | int) -> None:
    (n, k), columns = like.shape, panel_width(like.shape[1])
    rows = _ENTRIES // columns
    kernel(parts(n, rows) * parts(k, columns), *args, n, k, ROWS=rows, COLUMNS=columns, num_warps=4)


@Kernel
def _add_dots(
    out: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    n: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    column, at, inside, _ = _place(n, k, ROWS, COLUMNS)
    add(out + column, tl.sum(tl.load(left + at, inside, 0) * tl.load(right + at, inside, 0), 0, True), column < k)


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    _over(_add_dots, left, out := left.new_zeros(left.shape[1]), left, right)
    return out


@triton.jit
def _numbers(now: tl.tensor, column: tl.tensor, k: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Each column's norm, state and curvature, and whether it moves."""
    norm, state = tl.load(now + column, column < k, 1), tl.load(now + k + column, column < k, 0)
    curvature = tl.load(now + 4 * k + column, column < k, 1)
    return norm, state, curvature, (state > 0) & (curvature > 0)


@Kernel
def _advance(
    now: tl.tensor,
    solution: tl.tensor,
    residual: tl.tensor,
    direction: tl.tensor,
    image: tl.tensor,
    n: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    column, at, inside, keeps = _place(n, k, ROWS, COLUMNS)
    norm, _, curvature, moves = _numbers(now, column, k)
    step = tl.where(moves, norm / curvature, 0)
    tl.store(solution + at, tl.load(solution + at, inside, 0) + step * tl.load(direction + at, inside, 0), inside)
    tl.store(residual + at, tl.load(residual + at, inside, 0) - step * tl.load(image + at, inside, 0), inside)
    tl.store(now + 5 * k + column, step, keeps)


def advance(now: Tensor, solution: Tensor, residual: Tensor, direction: Tensor, image: Tensor) -> None:
    _over(_add_dots, image, now[4], direction, image)
    _over(_advance, image, now, solution, residual, direction, image)


@Kernel
def _turn(
    now: tl.tensor,
    then: tl.tensor,
    measure: tl.tensor,
    targets: tl.tensor,
    correction: tl.tensor,
    direction: tl.tensor,
    n: tl.int64,
    k: tl.int64,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    column, at, inside, keeps = _place(n, k, ROWS, COLUMNS)
    norm, state, _, moves = _numbers(now, column, k)
    ratio = tl.where(moves, tl.load(then + column, column < k, 0) / norm, 0)
    ratio = tl.where(ratio < 0, 0, ratio)
    tl.store(direction + at, tl.load(correction + at, inside, 0) + ratio * tl.load(direction + at, inside, 0), inside)
    excess = tl.load(measure + column, keeps, 0) / tl.load(targets + column, keeps, 1)
    tl.store(now + 6 * k + column, ratio, keeps)
    tl.store(then + k + column, tl.where(moves, (excess > 1).to(tl.float64), -tl.abs(state)), keeps)
    tl.store(then + 2 * k + column, excess, keeps)
    tl.store(then + 3 * k + column, tl.load(now + 3 * k + column, keeps, 0) + (state > 0).to(tl.float64), keeps)


def turn(
    now: Tensor,
    then: Tensor,
    targets: Tensor,
    residual: Tensor,
    correction: Tensor,
    direction: Tensor,
    is_euclidean: bool,
) -> None:
    _over(_add_dots, residual, then[0], residual, correction)
    measure = column_dots(residual, residual) if is_euclidean else then[0]
    _over(_turn, residual, now, then, measure, targets, correction, direction)
