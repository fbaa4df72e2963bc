"""Which pairs of a row's neighbours are edges themselves. It is all that an incomplete factorisation needs to know."""

import numpy as np
from numpy import ndarray

from ..._errors import require_memory
from .. import threads
from ..jobs import Job, Jobs, rows_of

# Pairs that are no edge take turns among so many places beyond the last. With one, each would wait for the one before.
SPARE = 4


@Jobs
def _places(job: Job, neighbors: ndarray, counts: ndarray, starts: ndarray, all_marks: ndarray, out: ndarray) -> None:
    m, marks = neighbors.shape[1], all_marks[job.task]  # For the row's neighbours, one more than their place
    found = np.empty(m + 1, out.dtype)
    for i in rows_of(job):
        t = starts[i]
        for s in range(counts[i]):
            j = neighbors[i, s]
            for k in range(s + 1):
                found[k] = m + k % SPARE
            for place in range(counts[j]):
                found[marks[neighbors[j, place]]] = place
            for k in range(s):
                out[t] = found[k + 1]
                t += np.uint64(1)
            marks[j] = s + 1
        for s in range(counts[i]):
            marks[neighbors[i, s]] = 0


def places(neighbors: ndarray, lengths: ndarray) -> tuple[ndarray, ndarray]:
    """`Pattern.overlaps`: where each row's pairs start, and the pairs in the order of `Pairs.index`, less padding."""
    (n, m), counts = neighbors.shape, lengths.astype(np.int64)
    kind, starts = np.min_scalar_type(m + SPARE), np.append(0, (counts * (counts - 1) // 2).cumsum()).astype(np.uint64)
    request = f"Incomplete Cholesky on {n:,} points with {m:,} neighbours each"
    require_memory(kind.itemsize * int(starts[-1]), request, "Lower num_neighbors")
    out = np.empty(int(starts[-1]), kind)
    graph = neighbors.view(np.uint32), lengths.view(np.uint32)
    _places.each(n, *graph, starts, np.zeros((threads.available(), n), kind), out, grain=512)
    return starts, out
