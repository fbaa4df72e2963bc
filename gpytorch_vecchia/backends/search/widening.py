"""Choosing the pattern of an incomplete factor of Q + H by the sizes of its entries.

It runs the recursion of `Backend.zirc` with a relaxation of one, but each row gathers its updates, so that it can keep
the largest. Only the sizes matter here, so a row that breaks down goes on with the magnitude of its excess.
"""

import numpy as np
import scipy.sparse
from numpy import ndarray

from ..jit import compiled, inlined, run

_BINS = 64  # Of the sizes above the threshold, by which a row that would pass the cap is cut
_BINS_PER_LOG = 6.0


@inlined
def _bin(size: float) -> int:
    return min(int(_BINS_PER_LOG * np.log(size)), _BINS - 1)


@compiled
def _choose(
    prior: tuple[ndarray, ndarray, ndarray],
    couplings: tuple[ndarray, ndarray, ndarray],
    d: ndarray,
    excess: ndarray,
    deviations: ndarray,
    threshold: float,
    neighbors: ndarray,
) -> None:
    n, cap = neighbors.shape
    columns, parts = np.empty(n * cap, np.uint32), np.empty((n * cap, 4))  # Each kept entry's g, a, l and E
    # A finished row waits in the list of its last column that is still to come.
    heads, links, firsts, cursors = np.full(n, -1), np.full(n, -1), np.full(n, 0), np.full(n, 0)
    sums, a, marks, touched = np.zeros(n), np.zeros(n), np.full(n, -1), np.empty(n + 1, np.uint32)
    tally, end = np.full(_BINS, 0), 0
    for i in range(n - 1, -1, -1):
        count = 0
        e = excess[i]
        for t in range(prior[0][i], prior[0][i + 1]):
            k = prior[1][t]
            a[k], marks[k], touched[count] = prior[2][t], i, k
            count += 1
        own = count
        for t in range(couplings[0][i], couplings[0][i + 1]):
            k = couplings[1][t]
            sums[k], touched[count] = couplings[2][t], k
            count += marks[k] != i
            marks[k] = i
        row = heads[i]
        while row >= 0:
            last, following = cursors[row], links[row]
            value, entry = parts[last, 2], parts[last, 3]
            e += value * parts[last, 0] + entry * parts[last, 1]
            for t in range(np.uint64(firsts[row]), np.uint64(last)):
                k = columns[t]
                sums[k] += value * parts[t, 0] + entry * parts[t, 1]
                touched[np.uint64(count)] = k
                count += marks[k] != i
                marks[k] = i
            if last > firsts[row]:
                k = columns[last - 1]
                cursors[row], links[row], heads[k] = last - 1, heads[k], row
            row = following

        unit = deviations[i] / threshold
        least, room = _BINS, cap - own
        for t in range(_BINS):
            tally[t] = 0
        for t in range(own, count):
            size = abs(sums[touched[t]]) * deviations[touched[t]] * unit
            if 1 < size < np.inf:
                tally[_bin(size)] += 1
        while least > 0 and tally[least - 1] <= room:
            least -= 1
            room -= tally[least]
        firsts[i], cut = end, np.exp(least / _BINS_PER_LOG)
        for t in range(count):
            k = touched[t]
            if t < own or (abs(sums[k]) * deviations[k] * unit > cut and end - firsts[i] < cap):
                place = end
                end += 1
                while place > firsts[i] and columns[place - 1] > k:
                    columns[place] = columns[place - 1]
                    place -= 1
                columns[place] = k
            else:
                e += sums[k]
                excess[k] += sums[k]
                sums[k] = 0.0
        e = abs(e)
        for t in range(firsts[i], end):
            k = columns[t]
            parts[t, 0], parts[t, 1], parts[t, 3] = a[k] * e + sums[k], a[k], sums[k]
            parts[t, 2] = (a[k] * d[i] - sums[k]) / (d[i] + e)
            neighbors[i, t - firsts[i]], a[k], sums[k] = k, 0.0, 0.0
        if end > firsts[i]:
            k = columns[end - 1]
            cursors[i], links[i], heads[k] = end - 1, heads[k], i


def widened(
    prior: scipy.sparse.csr_array, couplings: scipy.sparse.csr_array, *by_row: ndarray, threshold: float, cap: int
) -> ndarray:
    """The graph of B's entries, and of others where |Eᵢⱼ| σᵢ σⱼ > `threshold`. `by_row` holds 1/D, W and σ."""
    (d, weights, deviations), neighbors = by_row, np.full((prior.shape[0], cap), -1, np.int32)
    lists = [(m.indptr.astype(np.int64), m.indices.astype(np.uint32), m.data) for m in (prior, couplings)]
    run(_choose, *lists, d, weights.copy(), deviations, threshold, neighbors)
    return np.ascontiguousarray(neighbors[:, : max(int((neighbors >= 0).any(0).sum()), 1)])
