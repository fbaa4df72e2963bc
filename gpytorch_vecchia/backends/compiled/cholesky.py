"""Sixteen small Cholesky solves at a time, one to a lane.

`packed` holds the strict lower triangle by rows and then, from m (m − 1) / 2 on, the right-hand side. `diagonal` has m
rows for the diagonal, and two for results.
"""

from numpy import ndarray

from ..jit import inlined, internal
from .arrays import workspace
from .simd import LANES, load, sqrt, store, zero


@inlined
def _start(row: int, size: int, m: int) -> int:
    """Of a row in `packed`. Those from `size` on stand for the right-hand side."""
    row = row if row < size else m
    return row * (row - 1) // 2


@inlined
def _eliminate(packed: ndarray, j: int, below: int, size: int, m: int, inverse: float) -> None:
    """Column j of four rows from `below` on, which share their loads of row j."""
    row, a, b = _start(j, size, m), _start(below, size, m), _start(below + 1, size, m)
    c, d = _start(below + 2, size, m), _start(below + 3, size, m)
    first, second = load(packed, a + j, 0), load(packed, b + j, 0)
    third, fourth = load(packed, c + j, 0), load(packed, d + j, 0)
    for k in range(j):
        own = load(packed, row + k, 0)
        first, second = first - own * load(packed, a + k, 0), second - own * load(packed, b + k, 0)
        third, fourth = third - own * load(packed, c + k, 0), fourth - own * load(packed, d + k, 0)
    store(packed, a + j, 0, first * inverse)
    store(packed, b + j, 0, second * inverse)
    store(packed, c + j, 0, third * inverse)
    store(packed, d + j, 0, fourth * inverse)


@internal
def solve_in_place(packed: ndarray, diagonal: ndarray, size: int) -> None:
    """Of the leading `size` rows. The last two rows of `diagonal` get rᵀK⁻¹r and Σ Kⱼⱼ / pivotⱼ."""
    m = len(diagonal) - 2
    last = m * (m - 1) // 2
    worst, norm = zero(packed), zero(packed)
    for j in range(size):
        row = j * (j - 1) // 2
        pivot = load(diagonal, j, 0)
        for k in range(j):
            pivot -= load(packed, row + k, 0) * load(packed, row + k, 0)
        inverse = 1.0 / sqrt(pivot)
        worst += load(diagonal, j, 0) * inverse * inverse
        store(diagonal, j, 0, inverse)
        for below in range(j + 1, size + 1, 4):
            _eliminate(packed, j, below, size, m, inverse)
        norm += load(packed, last + j, 0) * load(packed, last + j, 0)
    for j in range(size - 1, -1, -1):
        solved = load(packed, last + j, 0) * load(diagonal, j, 0)
        store(packed, last + j, 0, solved)
        for k in range(j):
            store(packed, last + k, 0, load(packed, last + k, 0) - solved * load(packed, j * (j - 1) // 2 + k, 0))
    store(diagonal, m, 0, norm)
    store(diagonal, m + 1, 0, worst)


@inlined
def group_shape(counts: ndarray, group: int) -> tuple[int, int, int]:
    """A group's first row, its number of rows, and the most neighbours that any of them has."""
    start, size = group * LANES, 0
    used = min(LANES, len(counts) - start)
    for lane in range(used):
        size = max(size, int(counts[start + lane]))
    return start, used, size


@inlined
def write_out(
    packed: ndarray, diagonal: ndarray, counts: ndarray, start: int, out: ndarray, explained: ndarray, stress: ndarray
) -> None:
    m = out.shape[1]
    for lane in range(min(LANES, len(counts) - start)):
        explained[start + lane], stress[start + lane] = diagonal[m, lane], diagonal[m + 1, lane]
        for s in range(m):
            out[start + lane, s] = packed[m * (m - 1) // 2 + s, lane] if s < counts[start + lane] else 0.0


def scratch(m: int) -> tuple[ndarray, ndarray]:
    """`packed` and `diagonal` for each thread."""
    return workspace(m * (m + 1) // 2), workspace(m + 2)


def groups(rows: int) -> int:
    return -(-rows // LANES)


def grain(m: int) -> float:
    """The groups that are worth a thread."""
    return max(6400 / m**2, 1)
