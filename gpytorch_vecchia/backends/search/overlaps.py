"""Which pairs of a row's neighbours are edges themselves. It is all that an incomplete factorisation needs to know."""

import numpy as np
from numpy import ndarray

from ..._errors import require_memory
from .. import threads
from ..jobs import Job, Jobs, rows_of


@Jobs
def _places(job: Job, neighbors: ndarray, all_marks: ndarray, out: ndarray) -> None:
    m, marks = neighbors.shape[1], all_marks[job.task]  # For the row's neighbours, one more than their place
    found = np.empty(m + 1, out.dtype)
    for i in rows_of(job):
        t = np.uint64(0)
        for s in range(m):
            j = neighbors[i, s]
            if j < 0:
                break
            for k in range(s + 1):
                found[k] = m
            for place in range(m):
                found[marks[np.uint32(neighbors[np.uint32(j), place] + 1)]] = place
            for k in range(s):
                out[i, t] = found[k + 1]
                t += np.uint64(1)
            marks[np.uint32(j + 1)] = s + 1
        for s in range(m):
            marks[np.uint32(neighbors[i, s] + 1)] = 0


def places(neighbors: ndarray) -> ndarray:
    """`Pattern.overlaps`, with the pairs in the order of `Pairs.index`. Those of padding are left unset."""
    n, m = neighbors.shape
    kind = np.min_scalar_type(m)
    request = f"Incomplete Cholesky on {n:,} points with {m:,} neighbours each"
    require_memory(kind.itemsize * n * m * (m - 1) // 2, request, "Lower num_neighbors")
    out = np.empty((n, m * (m - 1) // 2), kind)
    _places.each(n, neighbors, np.zeros((threads.available(), n + 1), kind), out, grain=512)
    return out
