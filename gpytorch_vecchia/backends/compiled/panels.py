"""Dense arithmetic on matrices of `LANES` columns whose rows are picked by lists, two result rows at a time."""

import numpy as np
from numpy import ndarray

from ..jit import inlined
from ..rows import prefetch
from .simd import LANES, load, store, zero

_AHEAD = 8  # Rows


@inlined
def subtract_product(
    out: ndarray, out_rows: ndarray, left: ndarray, left_rows: ndarray, columns: ndarray, right: ndarray
) -> None:
    """out[out_rows] −= left[left_rows][:, columns] @ right[:len(columns)]."""
    for i in range(0, len(left_rows), 2):
        other = min(i + 1, len(left_rows) - 1)
        a, b, ahead = left_rows[i], left_rows[other], min(i + _AHEAD, len(left_rows) - 1)
        prefetch(left, left_rows[ahead])
        prefetch(left, left_rows[min(ahead + 1, len(left_rows) - 1)])
        first, second = load(out, out_rows[i], 0), load(out, out_rows[other], 0)
        for c in range(len(columns)):
            factor = load(right, c, 0)
            first -= left[a, columns[c]] * factor
            second -= left[b, columns[c]] * factor
        store(out, out_rows[i], 0, first)
        store(out, out_rows[other], 0, second)


@inlined
def subtract_transposed(
    out: ndarray, left: ndarray, left_rows: ndarray, columns: ndarray, right: ndarray, right_rows: ndarray
) -> None:
    """out[:len(columns)] −= left[left_rows][:, columns].T @ right[right_rows]."""
    for c in range(0, len(columns), 2):
        other = min(c + 1, len(columns) - 1)
        a, b = columns[c], columns[other]
        first, second = load(out, c, 0), load(out, other, 0)
        for i in range(len(left_rows)):
            factor = load(right, right_rows[i], 0)
            first -= left[left_rows[i], a] * factor
            second -= left[left_rows[i], b] * factor
        store(out, c, 0, first)
        store(out, other, 0, second)


@inlined
def clear(x: ndarray) -> None:
    for i in range(len(x)):
        store(x, i, 0, zero(x))


@inlined
def factor_corner(x: ndarray, transposed: ndarray) -> bool:
    """Turn x's lower triangle into its Cholesky factor, if it has one. The strict part also goes to `transposed`."""
    clear(transposed)
    for k in range(len(x)):
        if not x[k, k] > 0:
            return False
        x[k, k] = root = np.sqrt(x[k, k])
        for i in range(k + 1, len(x)):
            transposed[k, i] = x[i, k] / root
        for i in range(k + 1, len(x)):
            store(x, i, 0, load(x, i, 0) - transposed[k, i] * load(transposed, k, 0))
            x[i, k] = transposed[k, i]
        for j in range(k + 1, LANES):
            x[k, j] = 0.0
    return True


@inlined
def divide_rows(x: ndarray, corner: ndarray, transposed: ndarray) -> None:
    """x = x corner⁻ᵀ, by substitution, since a product with the inverse loses digits for nearly equal points."""
    for start in range(0, len(x), 64):
        rows = x[start : start + 64]
        for k in range(len(corner)):
            inverse, column = 1.0 / corner[k, k], load(transposed, k, 0)
            for i in range(len(rows)):
                value = rows[i, k] * inverse
                store(rows, i, 0, load(rows, i, 0) - value * column)
                rows[i, k] = value


@inlined
def solve_corner(corner: ndarray, x: ndarray) -> None:
    """x = corner⁻¹x."""
    for i in range(len(corner)):
        rest = load(x, i, 0)
        for k in range(i):
            rest -= corner[i, k] * load(x, k, 0)
        store(x, i, 0, rest * (1.0 / corner[i, i]))


@inlined
def solve_corner_transposed(corner: ndarray, x: ndarray) -> None:
    """x = corner⁻ᵀx."""
    for i in range(len(corner) - 1, -1, -1):
        rest = load(x, i, 0)
        for k in range(i + 1, len(corner)):
            rest -= corner[k, i] * load(x, k, 0)
        store(x, i, 0, rest * (1.0 / corner[i, i]))
