"""Choosing, among a point's candidate neighbours, those that together say most about it."""

import numpy as np
from numpy import ndarray

from ..jit import inlined
from ..jobs import Job, Jobs, rows_of

_EXHAUSTED = 1e-12  # A candidate with less variance left adds nothing to those already chosen.


@inlined
def _correlate(offsets: ndarray, origin: ndarray, out: ndarray) -> None:
    """1 / (1 + distance^1.5) from `origin` to each column of `offsets`."""
    for c in range(len(out)):
        out[c] = 0.0
    for axis in range(len(origin)):
        for c in range(len(out)):
            gap = offsets[axis, c] - origin[axis]
            out[c] += gap * gap
    for c in range(len(out)):
        distance = np.sqrt(out[c])
        out[c] = 1.0 / (1.0 + distance * np.sqrt(distance))


@Jobs
def _choose(job: Job, points: ndarray, queries: ndarray, candidates: ndarray, out: ndarray) -> None:
    m, size, width = out.shape[1], candidates.shape[1], points.shape[1]
    offsets, origin, factor = np.empty((width, size)), np.empty(width), np.empty((m, size))
    covariance, variance, column = np.empty(size), np.empty(size), np.empty(size)
    for i in rows_of(job):
        reach = 1e-300
        for axis in range(width):
            reach += (points[candidates[i, size - 1], axis] - queries[i, axis]) ** 2
            origin[axis] = 0.0
        for c in range(size):
            variance[c] = 1.0
            for axis in range(width):
                offsets[axis, c] = (points[candidates[i, c], axis] - queries[i, axis]) / np.sqrt(reach)
        _correlate(offsets, origin, covariance)

        for k in range(m):
            best, most = 0, -1.0
            for c in range(size):
                gain = covariance[c] * covariance[c] / variance[c] if variance[c] > _EXHAUSTED else 0.0
                if gain > most and variance[c] > -1.0:
                    best, most = c, gain
            out[i, k] = candidates[i, best]
            for axis in range(width):
                origin[axis] = offsets[axis, best]
            _correlate(offsets, origin, column)
            for s in range(k):
                own = factor[s, best]
                for c in range(size):
                    column[c] -= own * factor[s, c]
            inverse = 1.0 / np.sqrt(variance[best]) if most > 0.0 else 0.0
            explained = covariance[best] * inverse
            for c in range(size):
                factor[k, c] = entry = column[c] * inverse
                covariance[c] -= entry * explained
                variance[c] -= entry * entry
            variance[best] = -np.inf


def most_informative(points: ndarray, queries: ndarray, candidates: ndarray, m: int) -> ndarray:
    """For each query, m of its row of `candidates`, which index `points` and run from nearest to farthest.

    Each choice lowers the query's conditional variance most, as in a pivoted Cholesky factorisation. The correlation
    is a stand-in, 1 / (1 + r^1.5) with r in units of the farthest candidate's distance. Its choices beat the nearest
    points for each Matérn kernel and for RBF; with r in place of r^1.5 they barely do for Matérn 5/2.
    """
    out = np.empty((len(queries), m), np.int32)
    _choose.each(len(queries), *map(np.ascontiguousarray, (points, queries, candidates)), out, grain=64)
    return out
