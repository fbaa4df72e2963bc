"""Tables derived from a neighbour graph, given as an (n, m) int32 array padded with −1."""

import numpy as np
from numpy import ndarray

from ..jit import compiled, run


def inverse(permutation: ndarray) -> ndarray:
    result = np.empty_like(permutation)
    result[permutation] = np.arange(len(permutation), dtype=permutation.dtype)
    return result


def ascending(neighbors: ndarray) -> ndarray:
    """Sort each row, keeping the padding at its end."""
    return np.sort(neighbors.view(np.uint32), axis=1).view(np.int32)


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
def _levels(neighbors: ndarray) -> ndarray:
    level = np.zeros(len(neighbors), np.int32)
    for i in range(len(neighbors)):
        for j in neighbors[i]:
            if j >= 0:
                level[i] = max(level[i], level[j] + 1)
    return level


def levels(neighbors: ndarray) -> ndarray:
    """The length of the longest chain of neighbours that starts at each row."""
    return run(_levels, neighbors)


@compiled
def _number_pairs(neighbors: ndarray, offset: int, index: ndarray, first: ndarray, second: ndarray) -> int:
    rows, m = neighbors.shape
    points = offset + rows
    starts = np.zeros(points + 2, np.int64)  # The transposed graph: where each point stands as a neighbour.
    for j in neighbors.ravel():
        if j >= 0:
            starts[j + 2] += 1
    for j in range(points):
        starts[j + 2] += starts[j + 1]
    user_rows, user_slots = np.empty(rows * m, np.uint32), np.empty(rows * m, np.uint32)
    for i in range(rows):
        for s in range(m):
            j = neighbors[i, s]
            first[i * m + s], second[i * m + s] = offset + i, max(j, 0)
            if j >= 0:
                index[i, m * (m - 1) // 2 + s] = i * m + s
                user_rows[starts[j + 1]], user_slots[starts[j + 1]] = i, s
                starts[j + 1] += 1

    count = rows * m
    partner, slot = np.full(points, -1, np.int32), np.empty(points, np.int32)
    for j in range(points):
        if j >= offset:
            for s in range(m):
                k = neighbors[j - offset, s]
                if k >= 0:
                    partner[k], slot[k] = j, (j - offset) * m + s
        for use in range(starts[j], starts[j + 1]):
            row, own = user_rows[use], int(user_slots[use])
            for t in range(own):
                k = np.uint32(neighbors[row, t])
                if partner[k] != j:
                    partner[k], slot[k] = j, count
                    first[count], second[count] = j, k
                    count += 1
                index[row, np.uint64(own * (own - 1) // 2 + t)] = slot[k]
    return count


def distinct_pairs(neighbors: ndarray, offset: int) -> tuple[ndarray, ndarray, ndarray]:
    """The arrays of `pattern.Pairs`."""
    rows, m = neighbors.shape
    index, padded = np.empty((rows, m * (m + 1) // 2), np.int32), np.flatnonzero(neighbors[:, -1] < 0)
    index[padded] = -1
    first, second = np.empty(index.size, np.int32), np.empty(index.size, np.int32)  # Only the used part is paged in.
    count = run(_number_pairs, neighbors, offset, index, first, second)
    index[padded] = np.where(index[padded] < 0, count, index[padded])
    return index, first[:count].copy(), second[:count].copy()


def closure(neighbors: ndarray) -> tuple[ndarray, ndarray]:
    """The graph that joins every two points of a block, and the flat position in it of each edge of `neighbors`."""
    n, m = neighbors.shape
    _, first, second = distinct_pairs(neighbors, 0)
    real = np.flatnonzero(np.append(neighbors.ravel() >= 0, np.ones(len(first) - n * m, bool)))
    real = real[np.lexsort((second[real], first[real]))]
    counts = np.bincount(first[real], minlength=n)
    width = max(counts.max(), 1)
    positions = np.zeros(len(first), np.int64)
    positions[real] = (
        first[real].astype(np.int64) * width + np.arange(len(real)) - (counts.cumsum() - counts)[first[real]]
    )
    result = np.full(n * width, -1, np.int32)
    result[positions[real]] = second[real]
    return result.reshape(n, width), positions[: n * m]
