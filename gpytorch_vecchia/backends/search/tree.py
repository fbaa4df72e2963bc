"""Nearest earlier neighbours, exactly, on SciPy's k-d tree.

SciPy partitions the points. It cannot restrict a query to earlier points, so `nearest` has the traversal.
"""

from itertools import starmap

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial import KDTree

from ..threads import map_on_threads
from .exhaustive import leading_axes, nearest_of_all
from .nearest import LEAF_SIZE, find_nearest

_RUN = 48  # Queries


def _halves(part: tuple[ndarray, ndarray]) -> list[tuple[ndarray, ndarray]]:
    """Rows with their coordinates as (d, rows), split at the median of the widest axis."""
    rows, columns = part
    order = columns[np.ptp(columns, axis=1).argmax()].argpartition(len(rows) // 2)
    return [(rows[half], columns.take(half, 1)) for half in np.split(order, [len(rows) // 2])]


def _curve(points: ndarray, depth: int) -> ndarray:
    """The points leaf by leaf. The subtrees at `depth` are built side by side."""
    # The library splits at medians, and shows only the resulting order. With ties broken, each node is half of
    # its parent's range in that order, so nodes can be numbered as in a heap.
    columns, noise = np.array(points.T, order="C"), np.random.default_rng(0).random(points.shape).T
    for column, own in zip(columns, noise, strict=True):
        column[:] = column - column[0] + 1e-9 * np.ptp(column) * own
    parts = [(np.arange(len(points)), columns)]
    for _ in range(depth):
        parts = [half for halves in map_on_threads(_halves, parts) for half in halves]
    return np.concatenate(map_on_threads(lambda part: part[0][KDTree(part[1].T, LEAF_SIZE // 2).indices], parts))


class Tree:
    """A k-d tree over (n, d) float64 points. Nodes are numbered as in a heap.

    Points that fill many dimensions defeat any tree. It then holds their `leading_axes`, which are good enough to order
    them by, and `nearest` compares all pairs.

    Args:
        depth: of the subtrees that are built side by side. It decides which of several equally near points is taken.

    Attributes:
        curve: the points leaf by leaf, which is a space-filling order.
        points: their coordinates in that order.
        spans, bounds: each node's range along the curve, and the two corners of its box.
    """

    def __init__(self, points: ndarray, depth: int = 0) -> None:
        self._whole = None
        if (leading := leading_axes(points)) is not None:
            self._whole, points = points, leading
        self.curve, self.depth = _curve(points, depth), depth
        self.points, cuts = np.ascontiguousarray(points).take(self.curve, 0), [np.array([0, len(points)])]
        while np.diff(cuts[-1]).max() > LEAF_SIZE:
            cuts.append(np.insert(cuts[-1], np.arange(1, len(cuts[-1])), (cuts[-1][:-1] + cuts[-1][1:]) // 2))
        self._leaves = cuts[-1][:-1]
        self.spans = np.concatenate([np.stack([level[:-1], level[1:]], 1) for level in cuts]).astype(np.uint64)
        sides = [(extreme, column) for extreme in (np.minimum, np.maximum) for column in self.points.T]
        corners = map_on_threads(lambda side: self._by_node(*side), sides) if depth else starmap(self._by_node, sides)
        self.bounds = np.stack(list(corners), 1).reshape(len(self.spans), 2, -1)

    def _by_node(self, combine: np.ufunc, values: ndarray) -> ndarray:
        """Reduce `values`, given along the curve, over each node's points."""
        levels = [combine.reduceat(values, self._leaves)]
        while len(levels[0]) > 1:
            levels.insert(0, combine(levels[0][::2], levels[0][1::2]))
        return np.concatenate(levels)

    def nearest(
        self, queries: ndarray, m: int, ranks: ndarray, limits: ndarray, runs: ndarray | None = None
    ) -> ndarray:
        """For each query, the `ranks` of the m nearest points ranked below its limit: nearest first, −1 for none.

        It is quickest if consecutive queries lie together. `runs` are the bounds of those that do, if they are known.
        """
        if self._whole is not None:
            given = (torch.from_numpy(np.ascontiguousarray(each)) for each in (self._whole, queries, ranks, limits))
            return nearest_of_all(m, *given).numpy()
        ranks = ranks.astype(np.int32)[self.curve]
        runs = np.append(np.arange(0, len(queries), _RUN), len(queries)) if runs is None else runs
        tree = self.points, self.spans, self.bounds, ranks, self._by_node(np.minimum, ranks)
        return find_nearest(tree, np.ascontiguousarray(queries), limits.astype(np.int32), runs, m)
