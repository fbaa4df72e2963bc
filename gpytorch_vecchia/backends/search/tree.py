"""Nearest earlier neighbours, exactly, on SciPy's k-d tree.

SciPy partitions the points. It cannot restrict a query to earlier points, so the traversal is compiled here.
"""

from itertools import starmap

import numpy as np
import torch
from numpy import ndarray
from scipy.spatial import KDTree

from ..compiled.simd import LANES, load, total
from ..jit import inlined
from ..jobs import Job, Jobs
from ..threads import map_on_threads
from .exhaustive import leading_axes, nearest_of_all

_LEAF_SIZE = 24


@inlined
def box_distance(bounds: ndarray, node: int, points: ndarray, i: int) -> float:
    """Squared, as are all distances here."""
    result = 0.0
    for axis in range(points.shape[1]):
        gap = max(max(bounds[node, 0, axis] - points[i, axis], points[i, axis] - bounds[node, 1, axis]), 0.0)
        result += gap * gap
    return result


@inlined
def distance(points: ndarray, i: int, others: ndarray, j: int) -> float:
    result, whole = 0.0, points.shape[1] // LANES * LANES
    for axis in range(0, whole, LANES):
        gaps = load(points, i, axis) - load(others, j, axis)
        result += total(gaps * gaps)
    for axis in range(np.uint64(whole), np.uint64(points.shape[1])):
        gap = points[i, axis] - others[j, axis]
        result += gap * gap
    return result


@Jobs
def _nearest(
    job: Job,
    points: ndarray,
    spans: ndarray,
    bounds: ndarray,
    ranks: ndarray,
    earliest: ndarray,
    queries: ndarray,
    limits: ndarray,
    out: ndarray,
) -> None:
    m = out.shape[1]
    distances, best = np.empty(m), np.empty(m, np.int32)
    stack, stack_distances = np.empty(128, np.uint64), np.empty(128)
    near, near_distances = np.empty(_LEAF_SIZE + 1, np.int32), np.empty(_LEAF_SIZE + 1)
    one = np.uint64(1)
    for query in range(job.start, job.stop):
        i = np.uint64(query)
        found, radius, limit = np.uint64(0), np.inf, limits[i]
        stack[0], stack_distances[0], depth = 0, 0.0, one
        while depth:
            depth -= one
            node = stack[depth]
            if stack_distances[depth] >= radius or earliest[node] >= limit:
                continue
            child = node + node + one
            if child < len(spans):
                left, right = box_distance(bounds, child, queries, i), box_distance(bounds, child + one, queries, i)
                nearer = np.uint64(right < left)
                stack[depth], stack_distances[depth] = child + one - nearer, max(left, right)
                stack[depth + one], stack_distances[depth + one] = child + nearer, min(left, right)
                depth += one + one
                continue
            count = np.uint64(0)
            for j in range(spans[node, 0], spans[node, 1]):  # No branch here, as none could be predicted
                near[count], near_distances[count] = ranks[j], distance(queries, i, points, j)
                count += np.uint64((ranks[j] < limit) & (near_distances[count] < radius))
            for c in range(count):
                own = near_distances[c]
                if own < radius:
                    found = min(found + one, np.uint64(m))
                    s = found - one
                    while s > 0 and distances[s - one] > own:
                        distances[s], best[s] = distances[s - one], best[s - one]
                        s -= one
                    distances[s], best[s] = own, near[c]
                    if found == m:
                        radius = distances[m - 1]
        for k in range(m):
            out[i, k] = best[k] if k < found else -1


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
    return np.concatenate(map_on_threads(lambda part: part[0][KDTree(part[1].T, _LEAF_SIZE // 2).indices], parts))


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
        while np.diff(cuts[-1]).max() > _LEAF_SIZE:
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

    def nearest(self, queries: ndarray, m: int, ranks: ndarray, limits: ndarray) -> ndarray:
        """For each query, the `ranks` of the m nearest points ranked below its limit: nearest first, −1 for none."""
        if self._whole is not None:
            given = (torch.from_numpy(np.ascontiguousarray(each)) for each in (self._whole, queries, ranks, limits))
            return nearest_of_all(m, *given).numpy()
        ranks, out = ranks.astype(np.int32)[self.curve], np.empty((len(queries), m), np.int32)
        tree = self.points, self.spans, self.bounds, ranks, self._by_node(np.minimum, ranks)
        _nearest.each(len(queries), *tree, np.ascontiguousarray(queries), limits.astype(np.int32), out, grain=256)
        return out
