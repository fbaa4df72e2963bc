"""Max-min ordering and nearest earlier neighbours, both exact, on SciPy's k-d tree.

SciPy partitions the points. It cannot restrict a query to earlier points, so the two traversals are compiled here.
"""

import numpy as np
from numba import prange
from numpy import ndarray
from scipy.spatial import KDTree

from ..jit import compiled, inlined, run, run_tasks, share, threaded

_LEAF_SIZE = 24


@inlined
def _box_distance(bounds: ndarray, node: int, points: ndarray, i: int) -> float:
    result = 0.0
    for axis in range(points.shape[1]):
        gap = max(max(bounds[node, 0, axis] - points[i, axis], points[i, axis] - bounds[node, 1, axis]), 0.0)
        result += gap * gap
    return result


@inlined
def _distance(points: ndarray, i: int, others: ndarray, j: int) -> float:
    result = 0.0
    for axis in range(points.shape[1]):
        gap = points[i, axis] - others[j, axis]
        result += gap * gap
    return result


@compiled
def _maxmin(points: ndarray, spans: ndarray, bounds: ndarray, bias: ndarray, start: int, count: int) -> ndarray:
    nodes = len(spans)
    gap = np.empty(len(points))  # Each point's squared distance to those chosen, times its bias; −1 once chosen.
    widest, holder = np.empty(nodes), np.empty(nodes, np.int64)
    for i in range(len(points)):
        gap[i] = widest[min(i, nodes - 1)] = np.inf
    result, queue = np.empty(count, np.int64), np.empty(nodes, np.int64)
    chosen = start
    for step in range(count):
        result[step], gap[chosen] = chosen, -1.0
        queue[0], head, tail = 0, 0, 1
        while head < tail:
            node = queue[head]
            head += 1
            if 2 * node + 1 < nodes:
                for child in range(2 * node + 1, 2 * node + 3):
                    inside = spans[child, 0] <= chosen < spans[child, 1]
                    if inside or _box_distance(bounds, child, points, chosen) < widest[child]:
                        queue[tail] = child
                        tail += 1
        for position in range(tail - 1, -1, -1):
            node = queue[position]
            if 2 * node + 1 < nodes:
                child = 2 * node + 1 + (widest[2 * node + 2] > widest[2 * node + 1])
                widest[node], holder[node] = widest[child], holder[child]
                continue
            best, where = -1.0, 0
            for j in range(spans[node, 0], spans[node, 1]):
                gap[j] = min(gap[j], bias[j] * _distance(points, chosen, points, j))
                if gap[j] > best:
                    best, where = gap[j], j
            widest[node], holder[node] = best, where
        chosen = holder[0]
    return result


@compiled
def _nearest(
    task: int,
    tasks: int,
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
    distances = np.empty(m)
    stack, stack_distances = np.empty(128, np.int64), np.empty(128)
    start, stop = share(task, tasks, len(queries))
    for i in range(start, stop):
        found, radius = 0, np.inf
        stack[0], stack_distances[0], depth = 0, 0.0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if stack_distances[depth] >= radius or earliest[node] >= limits[i]:
                continue
            if 2 * node + 1 < len(spans):
                left = _box_distance(bounds, 2 * node + 1, queries, i)
                right = _box_distance(bounds, 2 * node + 2, queries, i)
                nearer = np.int64(right < left)
                stack[depth], stack_distances[depth] = 2 * node + 2 - nearer, max(left, right)
                stack[depth + 1], stack_distances[depth + 1] = 2 * node + 1 + nearer, min(left, right)
                depth += 2
                continue
            for j in range(spans[node, 0], spans[node, 1]):
                if ranks[j] >= limits[i]:
                    continue
                distance = _distance(queries, i, points, j)
                if distance < radius:
                    found = min(found + 1, m)
                    s = found - 1
                    while s > 0 and distances[s - 1] > distance:
                        distances[s], out[i, s] = distances[s - 1], out[i, s - 1]
                        s -= 1
                    distances[s], out[i, s] = distance, ranks[j]
                    if found == m:
                        radius = distances[m - 1]


@threaded
def _nearest_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _nearest(np.int64(task), tasks, *args)


class Tree:
    """A k-d tree over (n, d) float64 points. `curve` lists them leaf by leaf, which is a space-filling order."""

    def __init__(self, points: ndarray) -> None:
        # The library splits at medians, and shows only the resulting order. With ties broken, each node is half of
        # its parent's range in that order, so nodes can be numbered as in a heap.
        untied = points - points[0] + 1e-9 * np.ptp(points, axis=0) * np.random.default_rng(0).random(points.shape)
        self.curve = KDTree(untied, leafsize=_LEAF_SIZE // 2).indices.astype(np.int64)
        ordered, cuts = np.ascontiguousarray(points[self.curve]), [np.array([0, len(points)])]
        while np.diff(cuts[-1]).max() > _LEAF_SIZE:
            cuts.append(np.sort(np.concatenate([cuts[-1], (cuts[-1][:-1] + cuts[-1][1:]) // 2])))
        self._leaves = cuts[-1][:-1]
        spans = np.concatenate([np.stack([level[:-1], level[1:]], 1) for level in cuts])
        bounds = np.stack([self._by_node(extreme, ordered) for extreme in (np.minimum, np.maximum)], 1)
        self._arrays = ordered, spans, bounds

    def _by_node(self, combine: np.ufunc, values: ndarray) -> ndarray:
        """Reduce `values`, given along the curve, over each node's points."""
        levels = [combine.reduceat(values, self._leaves)]
        while len(levels[0]) > 1:
            levels.insert(0, combine(levels[0][::2], levels[0][1::2]))
        return np.concatenate(levels)

    def maxmin(self, count: int) -> ndarray:
        """The first `count` points in max-min order, which starts at the point nearest the centroid."""
        points = self._arrays[0]
        start = int(np.square(points - points.mean(0)).sum(1).argmin())
        # Ties on a grid are broken at random. In raster order they would chain, and make the graph deep.
        bias = 1 + 1e-9 * np.random.default_rng(0).random(len(points))
        return self.curve[run(_maxmin, *self._arrays, bias, start, count)]

    def nearest(self, queries: ndarray, m: int, ranks: ndarray, limits: ndarray) -> ndarray:
        """For each query, the `ranks` of the m nearest points ranked below its limit: nearest first, −1 for none."""
        ranks = ranks[self.curve].astype(np.int64)
        out = np.full((len(queries), m), -1, np.int32)
        earliest = self._by_node(np.minimum, ranks)
        args = *self._arrays, ranks, earliest, np.ascontiguousarray(queries), limits.astype(np.int64), out
        run_tasks(_nearest, _nearest_loop, len(queries) // 256, *args)
        return out
