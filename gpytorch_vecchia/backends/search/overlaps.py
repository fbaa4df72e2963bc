"""Which pairs of a row's neighbours are edges themselves. It is all that an incomplete factorisation needs to know."""

import numpy as np
from numpy import ndarray

from ..._errors import require_memory
from .. import threads
from ..jobs import Job, Jobs, rows_of
from ..rows import SPARE, Table, row


@Jobs
def _places(
    job: Job, neighbors: Table, counts: ndarray, starts: ndarray, width: int, all_marks: ndarray, out: ndarray
) -> None:
    marks, found = all_marks[job.task], np.empty(width + 1, out.dtype)  # A neighbour's mark is one more than its place.
    for i in rows_of(job):
        t, own = starts[i], row(neighbors, i)
        for s in range(counts[i]):
            j = own[s]
            theirs = row(neighbors, j)
            for k in range(s + 1):
                found[k] = len(theirs) + k % SPARE
            for place in range(counts[j]):
                found[marks[theirs[place]]] = place
            for k in range(s):
                out[t] = found[k + 1]
                t += np.uint64(1)
            marks[j] = s + 1
        for s in range(counts[i]):
            marks[own[s]] = 0


def places(neighbors: Table, lengths: ndarray, m: int) -> tuple[ndarray, ndarray]:
    """`Pattern.overlaps`: where each row's pairs start, and the pairs in the order of `Pairs.index`, less padding."""
    n, counts = len(lengths), lengths.astype(np.int64)
    kind, starts = np.min_scalar_type(m + SPARE), np.append(0, (counts * (counts - 1) // 2).cumsum()).astype(np.uint64)
    request = f"Incomplete Cholesky on {n:,} points with {m:,} neighbours each"
    require_memory(kind.itemsize * int(starts[-1]), request, "Lower num_neighbors")
    out, marks = np.empty(int(starts[-1]), kind), np.zeros((threads.available(), n), kind)
    _places.each(n, neighbors, lengths.view(np.uint32), starts, m, marks, out, grain=512)
    return starts, out
