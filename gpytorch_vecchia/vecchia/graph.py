"""The neighbour graph of a data set: its distinct locations, their order, and whom each is conditioned on."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..backends import Pattern
from ..backends.pattern import require_tables
from ..backends.search import graph as tables
from ..backends.search.tree import Tree

Ordering = str | Tensor

MAX_LANDMARKS = 1024


def check_ordering(ordering: Ordering, n: int) -> None:
    if isinstance(ordering, str) and ordering in ("maxmin", "random", "given"):
        return
    if not isinstance(ordering, Tensor):
        raise ValueError(f"ordering must be 'maxmin', 'random', 'given' or a permutation tensor, not {ordering!r}.")
    rows = torch.arange(n, device=ordering.device)
    if ordering.is_floating_point() or not torch.equal(ordering.long().sort().values, rows):
        raise ValueError(f"ordering must be an integer tensor that holds each of 0, ..., {n - 1} once.")


def on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each distinct key, in the keys' order, and the group of every row."""
    order = np.lexsort(keys.T) if keys.shape[1] else np.arange(len(keys))
    ordered = keys[order]
    starts = np.append(True, (ordered[1:] != ordered[:-1]).any(1))
    return order[starts], (starts.cumsum() - 1)[tables.inverse(order)]


@dataclass(frozen=True)
class NeighborGraph:
    """Locations are numbered in the pattern's layout, which keeps each after its neighbours.

    Attributes:
        pattern: each location's neighbours.
        rows: a data row at each location.
        locations: the location of each data row.
    """

    pattern: Pattern
    rows: Tensor
    locations: Tensor

    @classmethod
    def search(
        cls, keys: Tensor, coordinates: Tensor, num_neighbors: int, ordering: Ordering, seed: int
    ) -> "NeighborGraph":
        """Merge rows with equal `keys`, order them, and find each one's nearest earlier ones in `coordinates`."""
        rows, groups = _distinct_rows(on_host(keys))
        n, m = len(rows), max(min(num_neighbors, len(rows) - 1), 1)
        require_tables(n, m)
        points = on_host(coordinates)[rows]
        tree = Tree(points)
        if isinstance(ordering, str) and ordering == "maxmin":
            order = tree.maxmin(n)
            landmarks = order[:MAX_LANDMARKS]
        else:
            landmarks = tree.maxmin(min(n, MAX_LANDMARKS))
            if isinstance(ordering, str) and ordering == "random":
                order = np.random.default_rng(seed).permutation(n)
            else:
                sequence = groups[on_host(ordering)] if isinstance(ordering, Tensor) else groups
                order = np.unique(sequence, return_index=True)[1].argsort()

        ranks = tables.inverse(order)
        curve = ranks[tree.curve]
        neighbors = tree.nearest(points[tree.curve], m, ranks, curve)[tables.inverse(curve)]
        layout, neighbors = tables.cache_layout(neighbors, curve)
        position = tables.inverse(order[layout])
        pattern = Pattern(neighbors, keys.device, landmarks=position[landmarks])
        return cls(pattern, pattern.upload(rows[order[layout]]), pattern.upload(position[groups]))

    def on(self, device: torch.device) -> "NeighborGraph":
        if device == self.pattern.device:
            return self
        return NeighborGraph(self.pattern.on(device), self.rows.to(device), self.locations.to(device))

    def merges_only_equal(self, keys: Tensor) -> bool:
        """Whether rows that share a location still have equal `keys`."""
        return len(self.rows) == len(self.locations) or torch.equal(keys[self.rows][self.locations], keys)


class NeighborIndex:
    """Finds the neighbours of new points among n fixed ones. Of fixed points with equal `keys`, only one is offered."""

    def __init__(self, keys: Tensor, coordinates: Tensor) -> None:
        self._size = len(keys)
        self._rows = _distinct_rows(on_host(keys))[0]
        self._points = on_host(coordinates)[self._rows]
        self._tree = Tree(self._points)

    def __len__(self) -> int:
        return len(self._rows)

    def among_fixed(self, coordinates: Tensor, num_neighbors: int) -> Pattern:
        """Row i of the result belongs to point n + i, and conditions on fixed points only."""
        limits = np.full(len(coordinates), self._size)
        neighbors = self._tree.nearest(on_host(coordinates), min(num_neighbors, len(self)), self._rows, limits)
        return Pattern(tables.ascending(neighbors), coordinates.device, offset=self._size)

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
