"""Areas and their borders, with the entries of the intrinsic conditional autoregression's covariance on demand."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

_COLUMNS = 64  # That are solved for together
_MOST_KEPT = 2**24  # Entries
_LANDMARKS, _AXES = 24, 4


class AreaGraph:
    """Within each connected part, the values sum to zero, and their variances have a geometric mean of one.

    An area without neighbours is independent, with variance one. Entries take a sparse solve for each column, and those
    that have been asked for are kept, so the matrix of all areas is never formed.
    """

    def __init__(self, adjacency: scipy.sparse.csr_array) -> None:
        self.adjacency, self.size = adjacency, adjacency.shape[0]
        self._parts = csgraph.connected_components(adjacency, directed=False)[1]
        self._sizes = np.bincount(self._parts)
        self._known = np.array([self.size**2]), np.zeros(1)  # Sorted flat places, with one beyond all, and entries

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.adjacency.data, self.adjacency.indices, self.adjacency.indptr)

    def __deepcopy__(self, memo: dict[int, Any]) -> "AreaGraph":
        return self

    @cached_property
    def _factor(self) -> Any:
        """Tying one area of each part to zero adds a constant to the inverse, which centring takes out again."""
        tied = np.zeros(self.size)
        tied[np.unique(self._parts, return_index=True)[1]] = 1
        matrix = scipy.sparse.diags_array(self.adjacency.sum(1) + tied) - self.adjacency
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _solved(self, rows: ndarray, columns: ndarray) -> ndarray:
        """The unscaled entries, for ascending `columns`."""
        means = self._factor.solve(1 / self._sizes[self._parts])
        grand = (np.bincount(self._parts, means) / self._sizes)[self._parts]
        distinct, result = np.unique(columns), grand[rows] - means[rows] - means[columns]
        for start in range(0, len(distinct), _COLUMNS):
            own = distinct[start : start + _COLUMNS]
            units = np.zeros((self.size, len(own)), order="F")
            units[own, np.arange(len(own))] = 1
            span = slice(*columns.searchsorted([own[0], own[-1] + 1]))
            result[span] += self._factor.solve(units)[rows[span], own.searchsorted(columns[span])]
        return result * (self._parts[rows] == self._parts[columns])

    @cached_property
    def _scaling(self) -> tuple[ndarray, ndarray]:
        """Each area's divisor, and its variance after that."""
        raw = np.where(self._sizes[self._parts] > 1, self._solved(*[np.arange(self.size)] * 2), 1)
        divisors = np.exp(np.bincount(self._parts, np.log(raw)) / self._sizes)[self._parts]
        return divisors, raw / divisors

    def entries(self, first: ndarray, second: ndarray) -> ndarray:
        divisors, variances = self._scaling
        wanted, (places, values) = np.minimum(first, second) * self.size + np.maximum(first, second), self._known
        if len(places) > _MOST_KEPT:
            places, values = places[-1:], values[-1:]
        if len(missing := np.unique(wanted[(places[places.searchsorted(wanted)] != wanted) & (first != second)])):
            columns, rows = np.divmod(missing, self.size)
            at, found = places.searchsorted(missing), self._solved(rows, columns) / divisors[rows]
            places, values = self._known = np.insert(places, at, missing), np.insert(values, at, found)
        return np.where(first == second, variances[first], values[places.searchsorted(wanted)])

    @cached_property
    def coordinates(self) -> ndarray:
        """A map on which distances resemble the numbers of borders between areas. Parts lie far apart on it."""
        result = np.zeros((self.size, _AXES))
        for areas in np.split(self._parts.argsort(kind="stable"), self._sizes.cumsum()[:-1]):
            if len(areas) == 1:
                continue
            own, hops = self.adjacency[areas][:, areas], [np.arange(len(areas), 0.0, -1)]
            for _ in range(min(_LANDMARKS, len(areas))):
                hops.append(csgraph.dijkstra(own, indices=np.min(hops[1:] or hops, 0).argmax(), unweighted=True))
            axes, sizes, _ = np.linalg.svd(np.transpose(hops[1:]) - np.mean(hops[1:], 1), full_matrices=False)
            result[areas, : len(sizes)] = (axes * sizes)[:, :_AXES]
        result += 1e-3 * np.random.default_rng(0).random(result.shape)  # Two areas may have the same distances.
        return np.column_stack([result, 4 * np.ptp(result) * self._parts])


def _unpickled(values: ndarray, columns: ndarray, starts: ndarray) -> AreaGraph:
    """From arrays, since the insides of SciPy's matrices change with its version."""
    return AreaGraph(scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1,) * 2))
