"""Choosing the pattern of an incomplete factor of Q + H by the sizes of its entries.

It runs the recursion of `Backend.zirc` with a relaxation of one, but each row gathers its updates, so that it can keep
the largest. Only the sizes matter here, so a row that breaks down goes on with the magnitude of its excess.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy import ndarray

from ..compiled.products import ONE
from ..compiled.simd import LANES, load, total
from ..jit import compiled, inlined, run
from ..rows import prefetch

_BINS = 64  # Of the sizes above the threshold, by which a row that would pass the cap is cut
_BINS_PER_LOG = 6.0
_FEEDBACK, _MOST_LEAN = 0.2, 0.75  # The share by which a harm changes for each unit of the balance, and at most
_PRESENT = 1e-200  # Added to a sum so that it is not zero, which marks a column that the row has yet to meet


class Harm(NamedTuple):
    """What dropping an entry does to the factor, over the entry's size and as a multiple of what is borne.

    A plain drop is judged by the product of the two posterior standard deviations. A relaxation turns the entry into
    a penalty on the difference of the two values, so that is judged by half the variance of the difference.

    Penalties of one sign add up over a smooth vector. So those that have been dropped are summed into a balance, and
    entries with its sign are the more readily kept, until it is back at zero.

    Attributes:
        draws: (n, LANES), scaled so that a row's squares add up to its variance over what is borne.
        plain: the entries in so many of the first columns are dropped without a relaxation.
        caution: negative penalties soften the factor and may break it down, so they count so many times in the balance.
    """

    draws: ndarray
    deviations: ndarray
    plain: int
    caution: float

    @classmethod
    def of(cls, draws: ndarray, borne: float, plain: int, caution: float) -> "Harm":
        scaled = np.ascontiguousarray(draws / np.sqrt(LANES * borne))
        return cls(scaled, np.linalg.norm(scaled, axis=1), plain, caution)


@inlined
def _size(harm: Harm, i: int, k: int, entry: float, balance: float) -> tuple[float, float]:
    """The entry's harm, and what dropping it would add to the `balance`."""
    if k < harm.plain:
        return abs(entry) * harm.deviations[i] * harm.deviations[k], 0.0
    difference = load(harm.draws, i, 0) - load(harm.draws, k, 0)
    penalty = entry * total(difference * difference) / 2
    lean = min(max(_FEEDBACK * balance, -_MOST_LEAN), _MOST_LEAN)
    return abs(penalty) + lean * penalty, min(penalty, harm.caution * penalty)


@inlined
def _bin(size: float) -> int:
    return min(int(_BINS_PER_LOG * np.log(size)), _BINS - 1)


@compiled
def _choose(
    prior: tuple[ndarray, ndarray, ndarray],
    couplings: tuple[ndarray, ndarray, ndarray],
    d: ndarray,
    excess: ndarray,
    harm: Harm,
    unrelaxed: int,
    usual: int,
    longest: int,
    columns: ndarray,
    firsts: ndarray,
) -> int:
    """The rows go into `columns` from the last to the first, each at its place in `firsts`. It gives their end."""
    n, parts = len(d), np.empty((len(columns), 2))  # Each kept entry's g and a
    # A finished row waits in the list of its last column that is still to come.
    heads, links, cursors = np.full(n, -1), np.full(n, -1), np.full(n, 0)
    sums, a, touched, sizes = np.zeros(n), np.zeros(n), np.empty(n + 1, np.uint32), np.empty(n)
    tally, end, balance = np.full(_BINS, 0), 0, 0.0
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

        large, cap = own, min(longest, usual * (n - i) - end)
        for t in range(own, count):
            k = touched[t]
            size, penalty = _size(harm, i, k, sums[k], balance)
            if 1 < size < np.inf:
                touched[large], sizes[large], large = k, size, large + ONE
            else:
                balance += penalty
                moved = sums[k] if k >= unrelaxed else 0.0
                e, excess[k], sums[k] = e + moved, excess[k] + moved, 0.0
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
                moved = sums[k] if k >= unrelaxed else 0.0
                e, excess[k], sums[k] = e + moved, excess[k] + moved, 0.0
        excess[i] = e = abs(e)
        for t in range(firsts[i], end):
            k = columns[t]
            parts[t, 0], parts[t, 1] = a[k] * e + sums[k], a[k]
            a[k] = sums[k] = 0.0
        if end > firsts[i]:
            k = columns[end - 1]
            cursors[i], links[i], heads[k] = end - 1, heads[k], i
    return end


def widened(
    prior: scipy.sparse.csr_array,
    couplings: scipy.sparse.csr_array,
    d: ndarray,
    weights: ndarray,
    harm: Harm,
    unrelaxed: int,
    usual: int,
    longest: int,
) -> tuple[ndarray, ndarray]:
    """The columns of each row in turn, and the rows' lengths: B's entries, and others whose loss would do `harm`.

    Args:
        d: 1/D.
        unrelaxed: as for `Pattern`.
        usual: the most entries for each row on average. What fine rows leave over goes to coarse ones, which need more.
        longest: the most in any one row.
    """
    columns, firsts = np.empty(len(d) * usual, np.uint32), np.zeros(len(d), np.int64)
    lists = [(m.indptr.astype(np.int64), m.indices.astype(np.uint32), m.data) for m in (prior, couplings)]
    end = run(_choose, *lists, d, weights.copy(), harm, unrelaxed, usual, longest, columns, firsts)
    counts = -np.diff(firsts, prepend=end)
    return columns[np.arange(end) + np.repeat(firsts + counts - counts.cumsum(), counts)].view(np.int32), counts
