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


def distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        rows, groups = distinct_rows(on_host(keys))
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
