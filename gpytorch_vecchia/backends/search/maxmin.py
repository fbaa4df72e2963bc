"""Max-min ordering, in which each next point is the farthest from those before it."""

import numpy as np
from numpy import ndarray

from .. import plans
from ..jobs import Job, Jobs, tasks_for
from .nearest import box_distance, distance
from .tree import Tree

_POINTS_PER_PART = 4096
_MOST_DEPTH = 8
_SEEDS_PER_PART = 16
_CANDIDATES_PER_SEED = 8


@Jobs
def _advance(
    job: Job,
    points: ndarray,
    spans: ndarray,
    bounds: ndarray,
    bias: ndarray,
    gap: ndarray,
    widest: ndarray,
    holder: ndarray,
    picks: ndarray,
    reaches: ndarray,
    turns: ndarray,
    adjacent: ndarray,
    seeds: ndarray,
    threshold: float,
    most: int,
) -> None:
    """A part takes note of `seeds` and of its adjacent parts' news. It then picks while its gaps reach `threshold`."""
    nodes, parts, one = np.uint64(len(spans)), len(turns), np.uint64(1)
    queue = np.empty(len(spans) // parts + 1, np.uint64)
    for part in range(job.start, job.stop):
        root = np.uint64(parts - 1 + part)
        other, news, at, end = -1, seeds, 0, len(seeds)
        while True:
            while at == end and other + 1 < parts:
                other += 1
                if adjacent[part, other]:
                    news, at, end = picks, turns[other, 0], turns[other, 1]
            if at < end:
                chosen = np.uint64(news[at])
                at += 1
                if box_distance(bounds, root, points, chosen) > widest[root]:
                    continue
            elif widest[root] >= threshold and turns[part, 1] < most:
                chosen = holder[root]
                picks[turns[part, 1]], reaches[chosen] = chosen, widest[root]
                turns[part, 1] += 1
            else:
                break
            if spans[root, 0] <= chosen < spans[root, 1]:
                gap[chosen] = -1.0

            queue[0], head, tail = root, np.uint64(0), one
            while head < tail:
                first = queue[head] + queue[head] + one
                head += one
                for child in range(first, min(first + one + one, nodes)):
                    inside = spans[child, 0] <= chosen < spans[child, 1]
                    if inside or box_distance(bounds, child, points, chosen) < widest[child]:
                        queue[tail] = child
                        tail += one
            while tail:
                tail -= one
                node = queue[tail]
                child = node + node + one
                if child < nodes:
                    child += np.uint64(widest[child + one] > widest[child])
                    widest[node], holder[node] = widest[child], holder[child]
                    continue
                best, where = -1.0, spans[node, 0]
                for j in range(spans[node, 0], spans[node, 1]):
                    gap[j] = own = min(gap[j], bias[j] * distance(points, chosen, points, j))
                    best, where = max(best, own), j if own > best else where
                widest[node], holder[node] = best, where


class _Picking:
    """The state of an ordering, in which each of the subtrees at `depth` picks its own points. All is along the curve.

    Attributes:
        picks: each part's picks, from the start of its span.
        reaches: each picked point's gap at the time. A gap is the squared distance to the nearest pick.
        turns: for each part, the range in `picks` that is news to the others.
    """

    def __init__(self, tree: Tree, depth: int) -> None:
        n, nodes, self._tree = len(tree.points), len(tree.spans), tree
        self.roots = slice(2**depth - 1, 2 ** (depth + 1) - 1)
        # Ties on a grid are broken at random. In raster order they would chain, and make the graph deep.
        bias = 1 + 1e-9 * np.random.default_rng(0).random(n)
        self.widest = np.full(nodes, np.inf)
        self._gaps = bias, np.full(n, np.inf), self.widest, np.zeros(nodes, np.uint64)
        self.picks, self.reaches = np.empty(n, np.int64), np.empty(n)
        self.turns = np.repeat(tree.spans[self.roots, :1].astype(np.int64), 2, 1)

    def advance(self, plan: plans.Plan, adjacent: ndarray, seeds: ndarray, threshold: float, most: int) -> None:
        tree, own = (self._tree.points, self._tree.spans, self._tree.bounds), (self.picks, self.reaches, self.turns)
        _advance.run(plan, *tree, *self._gaps, *own, adjacent, seeds, threshold, most)


def _exact(tree: Tree, count: int) -> tuple[ndarray, ndarray]:
    """The first `count` points along the curve, and their reaches."""
    start = np.square(tree.points - tree.points.mean(0)).sum(1).argmin(keepdims=True)
    state = _Picking(tree, 0)
    state.advance(plans.Plan.alone(0, 1), np.zeros((1, 1), bool), start, 0.0, count - 1)
    state.reaches[start] = np.inf
    order = np.append(start, state.picks[: count - 1])
    return order, state.reaches[order]


def maxmin(tree: Tree, count: int) -> ndarray:
    """The first `count` points in max-min order, which starts at the point nearest the centroid."""
    return tree.curve[_exact(tree, count)[0]]


def depth_for(n: int) -> int:
    """The depth of the parts in which n points are best ordered."""
    return min((n // _POINTS_PER_PART).bit_length(), _MOST_DEPTH) if n >= 2 * _POINTS_PER_PART else 0


def _colours(adjacent: ndarray) -> ndarray:
    result = np.zeros(len(adjacent), np.int64)
    for part, row in enumerate(adjacent):
        result[part] = np.bincount(result[:part][row[:part]], minlength=part + 1).argmin()
    return result


def maxmin_by_parts(tree: Tree) -> ndarray:
    """All points, nearly in max-min order. The tree's subtrees pick side by side, with the same result on any threads.

    A few seeds come from a sample. Then a threshold sinks in rounds, each of which adds some two fifths to the picks.
    Parts that are near enough to affect each other take turns, so no two picks of a round are closer than it.
    """
    n, parts = len(tree.points), 2**tree.depth
    if parts == 1:
        return maxmin(tree, n)
    sample = np.arange(0, n, n // (parts * _SEEDS_PER_PART * _CANDIDATES_PER_SEED))
    chosen, reaches = _exact(small := Tree(tree.points[sample]), parts * _SEEDS_PER_PART)
    seeds, state, tasks = sample[small.curve[chosen]], _Picking(tree, tree.depth), tasks_for(parts)
    state.reaches[seeds] = reaches
    state.advance(plans.independent(parts, tasks), np.zeros((parts, parts), bool), seeds, np.inf, 0)

    low, high = tree.bounds[state.roots].transpose(1, 2, 0)
    apart = sum(np.maximum(a[:, None] - b, a - b[:, None]).clip(0) ** 2 for a, b in zip(low, high, strict=True))
    apart = np.where(np.eye(parts), np.inf, apart)
    gaps, coloured, earlier = state.widest[state.roots], np.inf, state.turns[:, 1].copy()
    while gaps.max() >= 0:
        adjacent = apart < np.maximum(gaps[:, None], gaps)
        if adjacent.sum() < 0.8 * coloured:  # Parts only ever drift apart, so older colours stay valid.
            coloured, plan = adjacent.sum(), plans.by_colour(_colours(adjacent), tasks)
        state.turns[:, 0], earlier = earlier, state.turns[:, 1].copy()  # Picks stay news for the round after theirs.
        state.advance(plan, adjacent, seeds[:0], gaps.max() * 0.5 ** (1 / len(low)), n)
    return tree.curve[np.argsort(-state.reaches)]
