"""Quadratic forms in the inverse of a factored matrix, visiting only the ancestors of sixteen sparse rows at a time."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jobs import Job, Jobs
from ..pattern import Pattern
from .arrays import array, empty, workspace
from .products import row_sum
from .simd import LANES, load, store, zero


@Jobs
def _quadratics(
    job: Job,
    neighbors: ndarray,
    counts: ndarray,
    values: ndarray,
    variances: ndarray,
    order: ndarray,
    columns: ndarray,
    entries: ndarray,
    out: ndarray,
    solved: ndarray,
    works: ndarray,
    all_marks: ndarray,
    all_words: ndarray,
    all_visited: ndarray,
) -> None:
    n = len(neighbors)
    work, marks, words, visited = works[job.task], all_marks[job.task], all_words[job.task], all_visited[job.task]
    for group in range(job.start, job.stop):
        start, top = group * LANES, 0
        used = min(LANES, len(order) - start)
        for lane in range(used):
            row = order[start + lane]
            for s in range(columns.shape[1]):
                work[columns[row, s], lane] += entries[row, s]
                marks[columns[row, s]] = 1
                top = max(top, int(columns[row, s]))

        norm, count = zero(work), 0
        for word in range(top // 8, -1, -1):
            if words[word] == 0:
                continue
            for byte in range(8):
                i = np.uint64(8 * word + 7 - byte)
                if marks[i]:
                    own = load(work, i, 0)
                    for s in range(counts[i]):
                        j = neighbors[i, s]
                        marks[j] = 1
                        store(work, j, 0, load(work, j, 0) + values[i, s] * own)
                    norm += variances[i] * own * own
                    visited[count] = i
                    count += 1
            words[word] = 0
        store(work, n, 0, norm)
        for lane in range(used):
            out[order[start + lane]] = work[n, lane]

        if len(solved):
            for position in range(count - 1, -1, -1):
                j = visited[position]
                store(work, j, 0, variances[j] * load(work, j, 0) + row_sum(neighbors, values, work, j, 0, counts[j]))
            for lane in range(used):
                row = order[start + lane]
                for s in range(columns.shape[1]):
                    solved[row, s] = work[columns[row, s], lane]
        for position in range(count):
            store(work, visited[position], 0, zero(work))


def inverse_quadratics(
    pattern: Pattern, values: Tensor, variances: Tensor, columns: Tensor, entries: Tensor, with_solves: bool
) -> tuple[Tensor, Tensor | None]:
    rows, width = columns.shape
    out, solved = empty(rows), empty(rows if with_solves else 0, width)
    order = columns[:, -1].argsort()  # Rows that end near each other in the layout share most of their ancestors.
    args = map(array, (pattern.neighbors, pattern.counts, values, variances, order, columns, entries))
    work = workspace(len(pattern) + 1)
    marks = np.zeros((len(work), -(-len(pattern) // 8) * 8), np.uint8)  # Also read as words, to skip eight at a time
    scratch = work, marks, marks.view(np.uint64), np.empty(marks.shape, np.uint32)
    _quadratics.each(-(-rows // LANES), *args, out, solved, *scratch, grain=1)
    return torch.from_numpy(out), torch.from_numpy(solved) if with_solves else None
