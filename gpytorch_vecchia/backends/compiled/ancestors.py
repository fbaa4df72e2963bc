"""Quadratic forms in the inverse of a factored matrix, visiting only the ancestors of sixteen sparse rows at a time."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jobs import Job, Jobs
from ..pattern import Pattern
from .arrays import array, empty, workspace
from .products import row_sum
from .simd import LANES, load, store, total, zero

_PAGE = 512  # Rows that share a mark, so that stretches without ancestors are passed over at once


@Jobs
def _quadratics(
    job: Job,
    neighbors: ndarray,
    counts: ndarray,
    values: ndarray,
    variances: ndarray,
    floors: ndarray,
    order: ndarray,
    columns: ndarray,
    entries: ndarray,
    out: ndarray,
    solved: ndarray,
    works: ndarray,
    all_marks: ndarray,
    all_words: ndarray,
    all_pages: ndarray,
    all_visited: ndarray,
) -> None:
    n = len(neighbors)
    work, marks, words, visited = works[job.task], all_marks[job.task], all_words[job.task], all_visited[job.task]
    pages, prunes = all_pages[job.task], len(floors) > 0
    for group in range(job.start, job.stop):
        start, top = group * LANES, 0
        used = min(LANES, len(order) - start)
        for lane in range(used):
            row = order[start + lane]
            for s in range(columns.shape[1]):
                work[columns[row, s], lane] += entries[row, s]
                marks[columns[row, s]] = pages[columns[row, s] // _PAGE] = 1
                top = max(top, int(columns[row, s]))

        norm, count = zero(work), 0
        for page in range(top // _PAGE, -1, -1):
            if pages[page] == 0:
                continue
            inverse = 1.0 / (norm + 1e-200)
            for word in range((page + 1) * (_PAGE // 8) - 1, page * (_PAGE // 8) - 1, -1):
                if words[word] == 0:
                    continue
                for byte in range(8):
                    i = np.uint64(8 * word + 7 - byte)
                    if marks[i]:
                        own = load(work, i, 0)
                        norm += variances[i] * own * own
                        if not prunes or total(own * own * inverse) > floors[i]:
                            for s in range(counts[i]):
                                j = neighbors[i, s]
                                marks[j] = pages[j // _PAGE] = 1
                                store(work, j, 0, load(work, j, 0) + values[i, s] * own)
                        visited[count] = i
                        count += 1
                words[word] = 0
            pages[page] = 0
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


def _run(
    pattern: Pattern, values: Tensor, variances: Tensor, floors: Tensor, columns: Tensor, entries: Tensor, solves: bool
) -> tuple[Tensor, Tensor]:
    rows, width = columns.shape
    out, solved = empty(rows), empty(rows if solves else 0, width)
    order = columns[:, -1].argsort()  # Rows that end near each other in the layout share most of their ancestors.
    given = pattern.neighbors, pattern.counts, values, variances, floors, order, columns, entries
    work = workspace(len(pattern) + 1)
    pages = np.zeros((len(work), -(-len(pattern) // _PAGE)), np.uint8)
    marks = np.zeros((len(work), pages.shape[1] * _PAGE), np.uint8)  # Also read as words, to skip eight at a time
    scratch = work, marks, marks.view(np.uint64), pages, np.empty(marks.shape, np.uint32)
    _quadratics.each(-(-rows // LANES), *(array(each.cpu()) for each in given), out, solved, *scratch, grain=1)
    return torch.from_numpy(out), torch.from_numpy(solved)


def inverse_quadratics(
    pattern: Pattern, values: Tensor, variances: Tensor, columns: Tensor, entries: Tensor, with_solves: bool
) -> tuple[Tensor, Tensor | None]:
    out, solved = _run(pattern, values, variances, variances[:0], columns, entries, with_solves)
    return out, solved if with_solves else None


def pruned_quadratics(
    pattern: Pattern, values: Tensor, variances: Tensor, floors: Tensor, columns: Tensor, entries: Tensor
) -> Tensor:
    """As `inverse_quadratics`, but an ancestor may pass nothing on to its own. It runs on the host for any device.

    That is when its squared weight, over the form as far as that has been summed, is under its floor.
    """
    return _run(pattern, values, variances, floors, columns, entries, False)[0].to(values.device)
