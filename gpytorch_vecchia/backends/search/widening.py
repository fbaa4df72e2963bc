"""Choosing the pattern of an incomplete factor of Q + H by the sizes of its entries.

It runs the recursion of `Backend.zirc` with a relaxation of one, but each row gathers its updates, so that it can keep
the largest. Only the sizes matter here, so a row that breaks down goes on with the magnitude of its excess.
"""

import numpy as np
import scipy.sparse
from numpy import ndarray

from ..compiled.products import ONE
from ..compiled.simd import prefetch
from ..jit import compiled, inlined, run

_BINS = 64  # Of the sizes above the threshold, by which a row that would pass the cap is cut
_BINS_PER_LOG = 6.0
_PRESENT = 1e-200  # Added to a sum so that it is not zero, which marks a column that the row has yet to meet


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
    columns, parts = np.empty(n * cap, np.uint32), np.empty((n * cap, 2))  # Each kept entry's g and a
    # A finished row waits in the list of its last column that is still to come.
    heads, links, firsts, cursors = np.full(n, -1), np.full(n, -1), np.full(n, 0), np.full(n, 0)
    sums, a, touched, sizes = np.zeros(n), np.zeros(n), np.empty(n + 1, np.uint32), np.empty(n)
    tally, end = np.full(_BINS, 0), 0
    for i in range(n - 1, -1, -1):
        count = np.uint64(0)
        e = excess[i]
        for t in range(prior[0][i], prior[0][i + 1]):
            k = prior[1][t]
            a[k], sums[k], touched[count] = prior[2][t], _PRESENT, k
            count += ONE
        own = count
        for t in range(couplings[0][i], couplings[0][i + 1]):
            touched[count] = k = couplings[1][t]
            count += np.uint64(sums[k] == 0)
            sums[k] = couplings[2][t] + _PRESENT
        row = heads[i]
        while row >= 0:
            last, following = cursors[row], links[row]
            for t in range(firsts[following], cursors[following] + 4 if following >= 0 else 0, 4):
                prefetch(parts, t)
                prefetch(columns, t)
            entry = parts[last, 0] - parts[last, 1] * excess[row]
            value = (parts[last, 1] * d[row] - entry) / (d[row] + excess[row])
            e += value * parts[last, 0] + entry * parts[last, 1]
            for t in range(np.uint64(firsts[row]), np.uint64(last)):
                touched[count] = k = columns[t]
                count += np.uint64(sums[k] == 0)
                sums[k] = sums[k] + value * parts[t, 0] + entry * parts[t, 1] + _PRESENT
            if last > firsts[row]:
                k = columns[last - 1]
                cursors[row], links[row], heads[k] = last - 1, heads[k], row
            row = following

        unit, large = deviations[i] / threshold, own
        for t in range(own, count):
            k = touched[t]
            size = abs(sums[k]) * deviations[k] * unit
            if 1 < size < np.inf:
                touched[large], sizes[large], large = k, size, large + ONE
            else:
                e, excess[k], sums[k] = e + sums[k], excess[k] + sums[k], 0.0
        least, room = _BINS if large > cap else 0, cap - np.int64(own)
        for t in range(least):
            tally[t] = 0
        for t in range(own, large if least else own):
            tally[_bin(sizes[t])] += 1
        while least > 0 and tally[least - 1] <= room:
            least -= 1
            room -= tally[least]
        firsts[i], cut = end, np.exp(least / _BINS_PER_LOG)
        for t in range(large):
            k = touched[t]
            if t < own or (sizes[t] > cut and end - firsts[i] < cap):
                place = end
                end += 1
                while place > firsts[i] and columns[place - 1] > k:
                    columns[place] = columns[place - 1]
                    place -= 1
                columns[place] = k
            else:
                e, excess[k], sums[k] = e + sums[k], excess[k] + sums[k], 0.0
        excess[i] = e = abs(e)
        for t in range(firsts[i], end):
            k = columns[t]
            parts[t, 0], parts[t, 1] = a[k] * e + sums[k], a[k]
            neighbors[i, t - firsts[i]], a[k], sums[k] = k, 0.0, 0.0
        if end > firsts[i]:
            k = columns[end - 1]
            cursors[i], links[i], heads[k] = end - 1, heads[k], i


def widened(
    prior: scipy.sparse.csr_array,
    couplings: scipy.sparse.csr_array,
    d: ndarray,
    weights: ndarray,
    deviations: ndarray,
    threshold: float,
    cap: int,
) -> ndarray:
    """The graph of B's entries, and of others where |Eᵢⱼ| σᵢ σⱼ > `threshold`. `d` is 1/D, and `deviations` are σ."""
    neighbors = np.full((prior.shape[0], cap), -1, np.int32)
    lists = [(m.indptr.astype(np.int64), m.indices.astype(np.uint32), m.data) for m in (prior, couplings)]
    run(_choose, *lists, d, weights.copy(), deviations, threshold, neighbors)
    return np.ascontiguousarray(neighbors[:, : max(int((neighbors >= 0).any(0).sum()), 1)])
