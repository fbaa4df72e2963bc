"""The neighbour graph of a data set: its distinct locations, their order, and whom each is conditioned on."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...backends import Pattern
from ...backends.pattern import on_host, require_tables
from ...backends.search import graph as tables
from ...backends.search.maxmin import depth_for, maxmin, maxmin_by_parts
from ...backends.search.tree import Tree
from .tiles import tiled

Ordering = str | Tensor

MAX_LANDMARKS = 1024


def check_ordering(ordering: Ordering, n: int) -> None:
    if isinstance(ordering, str) and ordering in ("tiled", "maxmin", "random", "given"):
        return
    if not isinstance(ordering, Tensor):
        raise ValueError(
            f"ordering must be 'tiled', 'maxmin', 'random', 'given' or a permutation tensor, not {ordering!r}."
        )
    rows = torch.arange(n, device=ordering.device)
    if ordering.is_floating_point() or not torch.equal(ordering.long().sort().values, rows):
        raise ValueError(f"ordering must be an integer tensor that holds each of 0, ..., {n - 1} once.")


def distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each distinct key, in the keys' order, and the group of every row."""
    if not keys.shape[1]:
        return np.arange(len(keys))[:1], np.zeros(len(keys), np.int64)
    # The last column decides alone except among its ties, and sorts ten times as fast as all of them.
    last = np.ascontiguousarray(keys[:, -1])
    order = last.argsort()
    starts = np.append(True, (last := last[order])[1:] != last[:-1])
    tied = np.flatnonzero(~(starts & np.append(starts[1:], True)))
    rows = np.sort(order[tied])
    order[tied] = rows[np.lexsort(keys[rows].T)]
    ordered = keys[order[tied]]
    starts[tied[1:]] = (ordered[1:] != ordered[:-1]).any(1)
    groups = np.empty_like(order)
    groups[order] = starts.cumsum() - 1
    return order[starts], groups


def _laid_out(
    tree: Tree, points: np.ndarray, order: np.ndarray, m: int, tiles: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest earlier ones, with the order in which they are stored.

    The points of the first tile are scattered, and are stored along the curve. The other `tiles` are compact.
    """
    ranks, head = tables.inverse(order), len(order) if tiles is None else tiles[1]
    curve = (along := ranks[tree.curve])[along < head]
    among_head = tree.nearest(points.take(order[curve], 0), m, ranks, curve)[tables.inverse(curve)]
    layout, among_head = tables.cache_layout(among_head, curve)
    order = np.append(order[layout], order[head:])
    if tiles is None:
        return order, among_head
    ranks[order[:head]] = np.arange(head)
    neighbors = tree.nearest(points.take(order, 0), m, ranks, np.arange(len(order)), tiles[1:])
    neighbors[:head] = among_head
    return order, tables.ascending(neighbors)


@dataclass(frozen=True)
class Locations:
    """The distinct places of some rows.

    Attributes:
        rows: a data row at each location.
        locations: the location of each data row.
    """

    rows: Tensor
    locations: Tensor

    @staticmethod
    def of(keys: Tensor) -> "Locations":
        """Merge rows with equal `keys`."""
        return Locations(*(torch.from_numpy(each).to(keys.device) for each in distinct_rows(on_host(keys))))

    def on(self, device: torch.device) -> "Locations":
        return Locations(self.rows.to(device), self.locations.to(device))

    def merges_only_equal(self, keys: Tensor) -> bool:
        """Whether rows that share a location still have equal `keys`."""
        return len(self.rows) == len(self.locations) or torch.equal(keys[self.rows][self.locations], keys)


@dataclass(frozen=True)
class NeighborGraph(Locations):
    """Locations with the `pattern` of their neighbours. Its layout numbers them, and keeps each after those."""

    pattern: Pattern

    @classmethod
    def search(
        cls, keys: Tensor, coordinates: Tensor, num_neighbors: int, ordering: Ordering, seed: int
    ) -> "NeighborGraph":
        """Merge rows with equal `keys`, order them, and find each one's nearest earlier ones in `coordinates`."""
        rows, groups = distinct_rows(on_host(keys))
        n, m = len(rows), max(min(num_neighbors, len(rows) - 1), 1)
        require_tables(n, m)
        name = ordering if isinstance(ordering, str) else None
        points, tiles = on_host(coordinates).take(rows, 0), None
        tree = Tree(points, depth_for(n) if name == "tiled" else 0)
        if name in ("tiled", "maxmin"):
            order = maxmin_by_parts(tree)
            landmarks = order[:MAX_LANDMARKS]
            if name == "tiled":
                order, tiles = tiled(tree, points, order, m)
        else:
            landmarks = maxmin(tree, min(n, MAX_LANDMARKS))
            if name == "random":
                order = np.random.default_rng(seed).permutation(n)
            else:
                sequence = groups[on_host(ordering)] if isinstance(ordering, Tensor) else groups
                order = np.unique(sequence, return_index=True)[1].argsort()

        order, neighbors = _laid_out(tree, points, order, m, tiles)
        position = tables.inverse(order)
        pattern = Pattern(neighbors, keys.device, landmarks=position[landmarks], tiles=tiles)
        return cls(pattern.upload(rows[order]), pattern.upload(position[groups]), pattern)

    def on(self, device: torch.device) -> "NeighborGraph":
        if device == self.pattern.device:
            return self
        return NeighborGraph(self.rows.to(device), self.locations.to(device), self.pattern.on(device))
