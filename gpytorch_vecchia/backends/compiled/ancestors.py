"""Quadratic forms in the inverse of a factored matrix, visiting only the ancestors of sixteen sparse rows at a time."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jit import inlined
from ..jobs import Job, Jobs
from ..pattern import Pattern
from ..rows import Table, row
from .arrays import array, empty, tables, workspace
from .products import ONE, row_sum
from .simd import LANES, below, bits_below, load, lowest_bit, store, zero

_PAGE = 512  # Rows that share a mark, so that stretches without ancestors are passed over at once
_WORDS = _PAGE // 64


@inlined
def _mark(marks: ndarray, pages: ndarray, i: int) -> None:
    """A word's last row has its lowest bit."""
    marks[i // np.uint64(64)] |= np.uint64(2**63) >> (i % np.uint64(64))
    pages[i // np.uint64(_PAGE)] = 1


@Jobs
def _quadratics(
    job: Job,
    neighbors: Table,
    values: Table,
    counts: ndarray,
    variances: ndarray,
    floors: ndarray,
    order: ndarray,
    columns: ndarray,
    entries: ndarray,
    out: ndarray,
    solved: ndarray,
    works: ndarray,
    all_marks: ndarray,
    all_pages: ndarray,
    all_visited: ndarray,
) -> None:
    n = len(counts)
    work, marks, pages, visited = works[job.task], all_marks[job.task], all_pages[job.task], all_visited[job.task]
    for group in range(job.start, job.stop):
        start, top = group * LANES, 0
        used = min(LANES, len(order) - start)
        for lane in range(used):
            r = order[start + lane]
            for s in range(columns.shape[1]):
                work[columns[r, s], lane] += entries[r, s]
                _mark(marks, pages, columns[r, s])
                top = max(top, int(columns[r, s]))

        norm, count = zero(work), 0
        for page in range(top // _PAGE, -1, -1):
            if not pages[page]:
                continue
            so_far = norm
            for word in range((page + 1) * _WORDS - 1, page * _WORDS - 1, -1):
                while marks[word]:
                    bits = marks[word]
                    marks[word] = bits & (bits - ONE)
                    i = np.uint64(64 * word + 63) - lowest_bit(bits)
                    own = load(work, i, 0)
                    norm += variances[i] * own * own
                    if len(solved):
                        visited[count] = i
                        count += 1
                    else:
                        store(work, i, 0, zero(work))
                    floor = (floors[i] if len(floors) else 0.0) * so_far
                    if bits_below(floor, own * own) or not len(floors):
                        own *= below(floor, own * own)
                        parents, weights = row(neighbors, i), row(values, i)
                        for s in range(counts[i]):
                            _mark(marks, pages, parents[s])
                            store(work, parents[s], 0, load(work, parents[s], 0) + weights[s] * own)
            pages[page] = 0
        store(work, n, 0, norm)
        for lane in range(used):
            out[order[start + lane]] = work[n, lane]

        if len(solved):
            for position in range(count - 1, -1, -1):
                j = visited[position]
                store(work, j, 0, variances[j] * load(work, j, 0) + row_sum(neighbors, values, work, j, 0, counts[j]))
            for lane in range(used):
                r = order[start + lane]
                for s in range(columns.shape[1]):
                    solved[r, s] = work[columns[r, s], lane]
        for position in range(count):
            store(work, visited[position], 0, zero(work))


def _run(
    pattern: Pattern,
    values: Tensor,
    variances: Tensor,
    floors: Tensor,
    order: Tensor,
    columns: Tensor,
    entries: Tensor,
    solves: bool,
) -> tuple[Tensor, Tensor]:
    rows, width = columns.shape
    out, solved = empty(rows), empty(rows if solves else 0, width)
    matrix = tables(pattern, pattern.neighbors.cpu(), values.cpu())
    given = [array(each.cpu()) for each in (pattern.counts, variances, floors, order, columns, entries)]
    work = workspace(len(pattern) + 1)
    pages = np.zeros((len(work), -(-len(pattern) // _PAGE)), np.uint8)
    marks = np.zeros((len(work), pages.shape[1] * _WORDS), np.uint64)
    scratch = work, marks, pages, np.empty(work.shape[:2], np.uint32)
    _quadratics.each(-(-rows // LANES), *matrix, *given, out, solved, *scratch, grain=1)
    return torch.from_numpy(out), torch.from_numpy(solved)


def by_ancestry(columns: Tensor) -> Tensor:
    """An order of sparse rows. Those that end near each other in the layout share most of their ancestors."""
    return columns[:, -1].argsort()


def inverse_quadratics(
    pattern: Pattern, values: Tensor, variances: Tensor, columns: Tensor, entries: Tensor, with_solves: bool
) -> tuple[Tensor, Tensor | None]:
    out, solved = _run(pattern, values, variances, variances[:0], by_ancestry(columns), columns, entries, with_solves)
    return out, solved if with_solves else None


def pruned_quadratics(
    pattern: Pattern, values: Tensor, variances: Tensor, floors: Tensor, order: Tensor, columns: Tensor, entries: Tensor
) -> Tensor:
    """As `inverse_quadratics`, but an ancestor may pass nothing on to its own. It runs on the host for any device.

    That is when its squared weight, over the form as far as that has been summed, is under its floor. Each row is
    judged by itself, so the `order` in which they are grouped changes only the time.
    """
    return _run(pattern, values, variances, floors, order, columns, entries, False)[0].to(values.device)
