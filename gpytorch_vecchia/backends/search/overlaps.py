"""Which pairs of a row's neighbours are edges themselves. It is all that an incomplete factorisation needs to know."""

import numpy as np
from numpy import ndarray

from ..._errors import require_memory
from .. import threads
from ..jobs import Job, Jobs, rows_of

# Pairs that are no edge take turns among so many places beyond the last. With one, each would wait for the one before.
SPARE = 4


@Jobs
def _places(job: Job, neighbors: ndarray, starts: ndarray, all_marks: ndarray, out: ndarray) -> None:
    m, marks = neighbors.shape[1], all_marks[job.task]  # For the row's neighbours, one more than their place
    found = np.empty(m + 1, out.dtype)
    for i in rows_of(job):
        t = starts[i]
        for s in range(m):
            j = neighbors[i, s]
            if j < 0:
                break
            for k in range(s + 1):
                found[k] = m + k % SPARE
            for place in range(m):
                column = neighbors[np.uint32(j), place]
                if column < 0:
                    break
                found[marks[np.uint32(column + 1)]] = place
            for k in range(s):
                out[t] = found[k + 1]
                t += np.uint64(1)
            marks[np.uint32(j + 1)] = s + 1
        for s in range(m):
            marks[np.uint32(neighbors[i, s] + 1)] = 0


def places(neighbors: ndarray) -> tuple[ndarray, ndarray]:
    """`Pattern.overlaps`: where each row's pairs start, and the pairs in the order of `Pairs.index`, less padding."""
    (n, m), counts = neighbors.shape, (neighbors >= 0).sum(1)
    kind, starts = np.min_scalar_type(m + SPARE), np.append(0, (counts * (counts - 1) // 2).cumsum()).astype(np.uint64)
    request = f"Incomplete Cholesky on {n:,} points with {m:,} neighbours each"
    require_memory(kind.itemsize * int(starts[-1]), request, "Lower num_neighbors")
    out = np.empty(int(starts[-1]), kind)
    _places.each(n, neighbors, starts, np.zeros((threads.available(), n + 1), kind), out, grain=512)
    return starts, out
