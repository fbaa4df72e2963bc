"""Tables derived from a neighbour graph, given as an (n, m) int32 array padded with −1."""

import numpy as np
from numpy import ndarray

from ..jit import compiled, run
from ..threads import map_on_threads

_ROWS_PER_CHUNK = 8192


def inverse(permutation: ndarray) -> ndarray:
    result = np.empty_like(permutation)
    result[permutation] = np.arange(len(permutation), dtype=permutation.dtype)
    return result


def ascending(neighbors: ndarray) -> ndarray:
    """Sort each row, keeping the padding at its end."""
    result = np.empty(neighbors.shape, np.int32)

    def sort(rows: slice) -> None:
        result[rows] = neighbors[rows]
        result[rows].view(np.uint32).sort(axis=1)

    map_on_threads(sort, _chunks(len(result)))
    return result


def without_padding(neighbors: ndarray) -> tuple[ndarray, ndarray]:
    """The graph with each row's first neighbour, or else zero, in place of its padding; and the rows' lengths."""
    filled, counts = np.empty(neighbors.shape, np.int32), np.full(len(neighbors), neighbors.shape[1], np.int32)

    def fill(rows: slice) -> None:
        filled[rows] = neighbors[rows]
        short = rows.start + np.flatnonzero(filled[rows, -1] < 0)
        real = filled[short] >= 0
        filled[short], counts[short] = np.where(real, filled[short], filled[short, :1].clip(0)), real.sum(1)

    map_on_threads(fill, _chunks(len(filled)))
    return filled, counts


def with_padding(filled: ndarray, counts: ndarray) -> ndarray:
    """Undo :func:`without_padding`."""
    result, short = filled.copy(), np.flatnonzero(counts < filled.shape[1])
    result[short] = np.where(np.arange(filled.shape[1]) < counts[short, None], filled[short], -1)
    return result


def _chunks(rows: int) -> list[slice]:
    return [slice(start, start + _ROWS_PER_CHUNK) for start in range(0, rows, _ROWS_PER_CHUNK)]


@compiled
def _depth_first(neighbors: ndarray, curve: ndarray) -> ndarray:
    n, m = neighbors.shape
    result, stack = np.empty(n, np.int32), np.empty(n, np.int32)
    next_slot = np.zeros(n, np.int32)
    seen = np.zeros(n, np.bool_)
    emitted = 0
    for start in curve:
        if seen[start]:
            continue
        stack[0], depth, seen[start] = start, 1, True
        while depth:
            i = stack[depth - 1]
            if next_slot[i] < m and neighbors[i, next_slot[i]] >= 0:
                j = neighbors[i, next_slot[i]]
                next_slot[i] += 1
                if not seen[j]:
                    stack[depth], seen[j] = j, True
                    depth += 1
            else:
                result[emitted] = i
                emitted += 1
                depth -= 1
    return result


def cache_layout(neighbors: ndarray, curve: ndarray) -> tuple[ndarray, ndarray]:
    """Renumber points along a space-filling `curve`, each after its neighbours: the same model, with local sweeps.

    Returns the old number of each new row, and the graph in the new numbers.
    """
    order = run(_depth_first, neighbors, curve.astype(np.int32))
    position = np.append(inverse(order), np.int32(-1))
    return order, ascending(position[neighbors[order]])


@compiled
def _levels(neighbors: ndarray, counts: ndarray, out: ndarray) -> None:
    for i in range(len(neighbors)):
        level = -1
        for s in range(counts[i]):
            level = max(level, out[np.uint32(neighbors[i, s])])
        out[i] = level + 1


def levels(neighbors: ndarray, counts: ndarray) -> ndarray:
    """The length of the longest chain of neighbours that starts at each row, given the rows' lengths."""
    run(_levels, neighbors, counts, out := np.empty(len(counts), np.int32))
    return out
