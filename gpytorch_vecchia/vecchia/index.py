"""The neighbours of test points."""

import numpy as np
from torch import Tensor

from ..backends import Pattern
from ..backends.pattern import require_tables
from ..backends.search import graph as tables
from ..backends.search.tree import Tree
from .graph import distinct_rows, on_host


class NeighborIndex:
    """Finds the neighbours of new points among n fixed ones. Of fixed points with equal `keys`, only one is offered."""

    def __init__(self, keys: Tensor, coordinates: Tensor) -> None:
        self._size = len(keys)
        self._rows = distinct_rows(on_host(keys))[0]
        self._points = on_host(coordinates)[self._rows]
        self._tree = Tree(self._points)

    def __len__(self) -> int:
        return len(self._rows)

    def nearest(self, coordinates: Tensor, m: int) -> np.ndarray:
        """The m fixed points nearest to each new one, nearest first."""
        limits = np.full(len(coordinates), self._size)
        return self._tree.nearest(on_host(coordinates), min(m, len(self)), self._rows, limits)

    def among_fixed(self, coordinates: Tensor, num_neighbors: int) -> Pattern:
        """Row i of the result belongs to point n + i, and conditions on fixed points only."""
        neighbors = tables.ascending(self.nearest(coordinates, num_neighbors))
        return Pattern(neighbors, coordinates.device, offset=self._size)

    def among_all(self, coordinates: Tensor, num_neighbors: int) -> tuple[Pattern, Tensor]:
        """Put the new points in max-min order after the fixed ones, and condition each on any earlier points.

        Returns the pattern, and the new point that each of its rows belongs to.
        """
        n, queries = self._size, on_host(coordinates)
        m = min(num_neighbors, len(self) + len(queries) - 1)
        require_tables(len(queries), m)
        order, ranks = Tree(queries).maxmin(len(queries)), n + np.arange(len(queries))
        tree = Tree(np.concatenate([self._points, queries[order]]))
        neighbors = tree.nearest(queries[order], m, np.concatenate([self._rows, ranks]), ranks)
        among_new = tables.ascending(np.maximum(neighbors - n, -1))
        layout, _ = tables.cache_layout(among_new, tree.curve[tree.curve >= len(self)] - len(self))
        position = np.concatenate([np.arange(n), n + tables.inverse(layout), [-1]]).astype(np.int32)
        pattern = Pattern(tables.ascending(position[neighbors[layout]]), coordinates.device, offset=n)
        return pattern, pattern.upload(order[layout])
