"""The neighbours of test points."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...backends import Pattern, is_remote
from ...backends.pattern import require_tables
from ...backends.search import graph as tables
from ...backends.search.exhaustive import nearest_of_all
from ...backends.search.informative import most_informative
from ...backends.search.maxmin import maxmin
from ...backends.search.tree import Tree
from .graph import distinct_rows, on_host
from .on_device import LEAST_COLUMNS, MOST_ON_DEVICE

_GAP_BY_CHANCE = 1e-5
_MOST_EXTRA_CANDIDATES = 300


class NeighborIndex:
    """Finds the neighbours of new points among n fixed ones. Of fixed points with equal `keys`, only one is offered.

    Nor are those in the mask `silent`, which say nothing about any other point, unless there are no others.
    If it `snaps`, a new point that is a fixed one needs no other neighbour.
    """

    def __init__(self, keys: Tensor, coordinates: Tensor, silent: Tensor | None = None, snaps: bool = False) -> None:
        self._snaps = snaps
        self._rows = distinct_rows(on_host(keys))[0]
        if silent is not None and (useful := ~on_host(silent)[self._rows]).any():
            self._rows = self._rows[useful]
        self.points = on_host(coordinates)
        suits = is_remote(coordinates) and len(self._rows) <= MOST_ON_DEVICE and coordinates.shape[1] >= LEAST_COLUMNS
        self._on_device = coordinates.detach() if suits else None

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self.points[self._rows])

    def __len__(self) -> int:
        return len(self._rows)

    def nearest(self, coordinates: Tensor, m: int) -> np.ndarray:
        """The m fixed points nearest to each new one, nearest first."""
        return self._nearest(on_host(coordinates), m)

    def places(self, coordinates: Tensor) -> np.ndarray:
        """A number for each new point. Those with near numbers tend to be near."""
        nearest = self.nearest(coordinates, 1)[:, 0]
        return nearest if self._on_device is not None else self._along_curve[nearest]

    @cached_property
    def _along_curve(self) -> np.ndarray:
        places = np.zeros(len(self.points), np.int32)
        places[self._rows[self._tree.curve]] = np.arange(len(self))
        return places

    def _nearest(self, queries: np.ndarray, m: int) -> np.ndarray:
        if (points := self._on_device) is not None:
            own, rows = (
                torch.from_numpy(np.ascontiguousarray(each)).to(points.device) for each in (queries, self._rows)
            )
            return on_host(
                nearest_of_all(min(m, len(self)), points[rows], own, rows, rows.new_full((len(own),), len(points)))
            )
        return self._tree.nearest(queries, min(m, len(self)), self._rows, np.full(len(queries), len(self.points)))

    def among_fixed(self, coordinates: Tensor, num_neighbors: int) -> Pattern:
        """Row i of the result belongs to point n + i, and conditions on fixed points only.

        Those are its nearest, unless it lies in a gap. There the nearest huddle on one stretch of the rim and repeat
        each other, so it takes the most informative of many more.
        """
        queries, m = on_host(coordinates), num_neighbors
        neighbors = self._nearest(queries, m)
        if m < len(self) and (gaps := self._in_gaps(queries, neighbors)).any():
            candidates = self._nearest(queries[gaps], m + min(7 * m, _MOST_EXTRA_CANDIDATES))
            neighbors[gaps] = most_informative(self.points, queries[gaps], candidates, m)
        if self._snaps and (known := (self.points[neighbors[:, 0]] == queries).all(1)).any():
            neighbors[known, 1:] = -1
            neighbors = np.ascontiguousarray(neighbors[:, : 1 if known.all() else None])
        return Pattern(tables.ascending(neighbors), coordinates.device, offset=len(self.points))

    def _in_gaps(self, queries: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
        """Whether the first neighbour is too far off, beside the last, for points scattered evenly around the query."""
        gaps = (self.points.take(neighbors[:, s], 0) - queries for s in (0, -1))
        first, last = (np.einsum("ij,ij->i", each, each) for each in gaps)
        empty_share = (first / np.maximum(last, 1e-300)) ** (queries.shape[1] / 2)
        return (1 - empty_share) ** (neighbors.shape[1] - 1) < _GAP_BY_CHANCE

    def among_all(self, coordinates: Tensor, num_neighbors: int) -> tuple[Pattern, Tensor]:
        """Put the new points in max-min order after the fixed ones, and condition each on any earlier points.

        Returns the pattern, and the new point that each of its rows belongs to.
        """
        n, queries = len(self.points), on_host(coordinates)
        m = min(num_neighbors, len(self) + len(queries) - 1)
        require_tables(len(queries), m)
        order, ranks = maxmin(Tree(queries), len(queries)), n + np.arange(len(queries))
        tree = Tree(np.concatenate([self.points[self._rows], queries[order]]))
        neighbors = tree.nearest(queries[order], m, np.concatenate([self._rows, ranks]), ranks)
        among_new = tables.ascending(np.maximum(neighbors - n, -1))
        layout, _ = tables.cache_layout(among_new, tree.curve[tree.curve >= len(self)] - len(self))
        position = np.concatenate([np.arange(n), n + tables.inverse(layout), [-1]]).astype(np.int32)
        pattern = Pattern(tables.ascending(position[neighbors[layout]]), coordinates.device, offset=n)
        return pattern, pattern.upload(order[layout])
