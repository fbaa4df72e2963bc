"""Areas and their borders, with the entries of the intrinsic conditional autoregression's covariance on demand."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ..backends.compiled import supernodal
from ..backends.search.dissection import Dissection, flat_places

_COLUMNS = 64  # That are solved for together
_FEW_SOLVED = 2e7  # Columns times entries of the factor, up to which nothing quicker is sought
_SPEED = 20  # Of the operations of a supernodal factor, over those of a solve
_MOST_KEPT = 2**24  # Entries
_LANDMARKS, _AXES = 24, 4
_STEP = 0.6  # Between bordering areas on the map, in the lengthscales of any other factor


class AreaGraph:
    """Within each connected part, the values sum to zero, and their variances have a geometric mean of one.

    An area without neighbours is independent, with variance one. Entries come from the sparse precision, by a solve
    for each column or by selected inversion. Those that have been asked for are kept, so the matrix of all areas is
    never formed.
    """

    def __init__(self, adjacency: scipy.sparse.csr_array) -> None:
        self.adjacency, self.size = adjacency, adjacency.shape[0]
        self.parts = csgraph.connected_components(adjacency, directed=False)[1]
        self._sizes = np.bincount(self.parts)
        self._known = np.array([self.size**2]), np.zeros(1)  # Sorted flat places, with one beyond all, and entries

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.adjacency.data, self.adjacency.indices, self.adjacency.indptr)

    def __deepcopy__(self, memo: dict[int, Any]) -> "AreaGraph":
        return self

    @cached_property
    def _precision(self) -> scipy.sparse.csc_array:
        """Tying one area of each part to zero adds a constant to the inverse, which centring takes out again."""
        tied = np.zeros(self.size)
        tied[np.unique(self.parts, return_index=True)[1]] = 1
        return (scipy.sparse.diags_array(self.adjacency.sum(1) + tied) - self.adjacency).tocsc()

    @cached_property
    def _factor(self) -> Any:
        return splu(self._precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _selected(self, rows: ndarray, columns: ndarray, most: float) -> ndarray | None:
        """The inverse's entries, from a factor whose pattern holds them too. None if that takes the `most` work."""
        own = scipy.sparse.tril(self._precision, format="coo")
        first, second = np.append(own.row, rows), np.append(own.col, columns)
        if (dissection := Dissection(np.arange(self.size), first, second, most)).work > most:
            return None
        position, nodes = dissection.supernodes()
        places, plans = (
            flat_places(nodes, position[first], position[second]),
            supernodal.plans_for(nodes, dissection.work),
        )
        factor = supernodal.factorise(nodes, plans[0], places[: own.nnz], own.data.astype(float))
        assert factor is not None
        return supernodal.selected_inverse(nodes, plans[1], factor).ravel()[places[own.nnz :]]

    def _inverse(self, rows: ndarray, columns: ndarray) -> ndarray:
        """Its entries, for ascending `columns`."""
        work = len(distinct := np.unique(columns)) * float(self._factor.nnz)
        if work > _FEW_SOLVED and (found := self._selected(rows, columns, _SPEED * work)) is not None:
            return found
        result = np.empty(len(rows))
        for start in range(0, len(distinct), _COLUMNS):
            own = distinct[start : start + _COLUMNS]
            units = np.zeros((self.size, len(own)), order="F")
            units[own, np.arange(len(own))] = 1
            span = slice(*columns.searchsorted([own[0], own[-1] + 1]))
            result[span] = self._factor.solve(units)[rows[span], own.searchsorted(columns[span])]
        return result

    def _solved(self, rows: ndarray, columns: ndarray) -> ndarray:
        """The unscaled entries, for ascending `columns`."""
        means = self._factor.solve(1 / self._sizes[self.parts])
        grand = (np.bincount(self.parts, means) / self._sizes)[self.parts]
        centred = self._inverse(rows, columns) + grand[rows] - means[rows] - means[columns]
        return centred * (self.parts[rows] == self.parts[columns])

    def variance_of(self, weights: ndarray) -> float:
        """That of a weighted sum of the areas."""
        centred = weights - (np.bincount(self.parts, weights) / self._sizes)[self.parts]
        islands = weights[self._sizes[self.parts] == 1]
        return float(centred @ (self._factor.solve(centred) / self._scaling[0]) + islands @ islands)

    @cached_property
    def _scaling(self) -> tuple[ndarray, ndarray]:
        """Each area's divisor, and its variance after that."""
        raw = np.where(self._sizes[self.parts] > 1, self._solved(*[np.arange(self.size)] * 2), 1)
        divisors = np.exp(np.bincount(self.parts, np.log(raw)) / self._sizes)[self.parts]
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
        for areas in np.split(self.parts.argsort(kind="stable"), self._sizes.cumsum()[:-1]):
            if len(areas) == 1:
                continue
            own, hops = self.adjacency[areas][:, areas], [np.arange(len(areas), 0.0, -1)]
            for _ in range(min(_LANDMARKS, len(areas))):
                hops.append(csgraph.dijkstra(own, indices=np.min(hops[1:] or hops, 0).argmax(), unweighted=True))
            axes, sizes, _ = np.linalg.svd(np.transpose(hops[1:]) - np.mean(hops[1:], 1), full_matrices=False)
            result[areas, : len(sizes)] = (axes * sizes)[:, :_AXES]
        ends = self.adjacency.nonzero()
        result *= _STEP / (np.linalg.norm(result[ends[0]] - result[ends[1]], axis=1).mean() if len(ends[0]) else 1)
        result += 1e-4 * np.random.default_rng(0).random(result.shape)  # Two areas may have the same distances.
        return np.column_stack([result, 4 * np.ptp(result) * self.parts])


def _unpickled(values: ndarray, columns: ndarray, starts: ndarray) -> AreaGraph:
    """From arrays, since the insides of SciPy's matrices change with its version."""
    return AreaGraph(scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1,) * 2))
