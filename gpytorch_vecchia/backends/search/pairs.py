"""The distinct pairs of points that meet in the neighbour matrices of a graph, which is padded with −1."""

import numpy as np
from numpy import ndarray

from .. import threads
from ..jobs import Job, Jobs, rows_of
from ..plans import Pass
from ..schedule import Schedule

_MOST_SLOTS = 2**31 - 1  # They are int32.


@Jobs
def _transpose(job: Job, neighbors: ndarray, ends: ndarray, uses: ndarray) -> None:
    """Count where each point stands as a neighbour. Given room in `uses`, also list those places."""
    m = neighbors.shape[1]
    for i in rows_of(job):
        for s in range(m):
            if neighbors[i, s] >= 0:
                j = np.uint32(neighbors[i, s])
                if len(uses):
                    uses[ends[j], 0], uses[ends[j], 1] = i, s
                ends[j] += 1


@Jobs
def _number(
    job: Job, neighbors: ndarray, bounds: ndarray, uses: ndarray, seen: ndarray, index: ndarray, counts: ndarray
) -> None:
    """For each point, number its pairs with earlier points. Those that are not edges get −1, −2 and so on."""
    rows, m = neighbors.shape
    offset, mine = len(counts) - rows, seen[job.task]
    for j in range(job.start, job.stop):
        count = 0
        for s in range(m if j >= offset else 0):
            if neighbors[j - offset, s] >= 0:
                k = np.uint32(neighbors[j - offset, s])
                mine[k, 0], mine[k, 1] = j + 1, (j - offset) * m + s
        for use in range(bounds[j], bounds[j + 1]):
            row, own = uses[use, 0], int(uses[use, 1])
            for t in range(own):
                k = np.uint32(neighbors[row, t])
                new = mine[k, 0] != j + 1
                count += new
                mine[k, 0], mine[k, 1] = j + 1, -count if new else mine[k, 1]
                index[row, np.uint64(own * (own - 1) // 2 + t)] = mine[k, 1]
        counts[j] = count


@Jobs
def _list(job: Job, neighbors: ndarray, bases: ndarray, index: ndarray, first: ndarray, second: ndarray) -> None:
    """Make the numbers final. Rows that share a pair write the same two points to it."""
    rows, m = neighbors.shape
    for i in range(job.start, job.stop):
        t = np.uint64(0)
        for s in range(m):
            j = neighbors[i, s]
            first[i * m + s], second[i * m + s] = len(bases) - rows + i, max(j, 0)
            index[i, m * (m - 1) // 2 + s] = i * m + s if j >= 0 else len(first)
            for k in range(s):
                if j < 0:
                    index[i, t] = len(first)
                else:
                    own = index[i, t]
                    index[i, t] = slot = np.uint32(own if own >= 0 else bases[j] - 1 - own)
                    if own < 0:
                        first[slot], second[slot] = j, neighbors[i, k]
                t += np.uint64(1)


def distinct_pairs(neighbors: ndarray, offset: int, schedule: Schedule) -> tuple[ndarray, ndarray, ndarray]:
    """The arrays of `pattern.Pairs`."""
    (rows, m), points = neighbors.shape, offset + len(neighbors)
    counts, uses = np.zeros(points, np.int64), np.empty((rows * m, 2), np.uint32)
    _transpose.sweep(schedule, (Pass.DOWN,), neighbors, counts, uses[:0])
    bounds = np.append(0, counts.cumsum())
    _transpose.sweep(schedule, (Pass.DOWN,), neighbors, bounds[:-1].copy(), uses)

    index, seen = np.empty((rows, m * (m + 1) // 2), np.int32), np.zeros((threads.available(), points, 2), np.int32)
    _number.each(points, neighbors, bounds, uses, seen, index, counts, grain=512 * points / max(rows, 1))
    del uses, seen
    if rows * m + counts.sum() >= _MOST_SLOTS:
        raise ValueError(
            f"{rows:,} points with {m} neighbours each make more pairs than can be numbered. Give the model a "
            "block_size, or lower num_neighbors."
        )
    first, second = (np.empty(rows * m + counts.sum(), np.int32) for _ in range(2))
    _list.each(rows, neighbors, rows * m + counts.cumsum() - counts, index, first, second, grain=512)
    return index, first, second


def closure(neighbors: ndarray, first: ndarray, second: ndarray) -> tuple[ndarray, ndarray]:
    """The graph of all pairs that share a neighbour matrix, and the flat position in it of each edge of `neighbors`."""
    n, m = neighbors.shape
    real = np.flatnonzero(np.append(neighbors.ravel() >= 0, np.ones(len(first) - n * m, bool)))
    real = real[np.argsort(first[real].astype(np.int64) * n + second[real])]
    counts = np.bincount(first[real], minlength=n)
    width = max(counts.max(), 1)
    positions = np.zeros(len(first), np.int64)
    positions[real] = (
        first[real].astype(np.int64) * width + np.arange(len(real)) - (counts.cumsum() - counts)[first[real]]
    )
    result = np.full(n * width, -1, np.int32)
    result[positions[real]] = second[real]
    return result.reshape(n, width), positions[: n * m]
