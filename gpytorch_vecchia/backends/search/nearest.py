"""Walking a k-d tree for nearest neighbours. All distances are squared.

A walk is slow for its unpredictable branches. So the first of a run of nearby queries shows how far neighbours lie.
One more walk lists all the points that near the run, and the others pick from that list in the lanes. Any query whose
answer the list leaves in doubt takes its own walk, so results do not depend on the runs.
"""

import numpy as np
from numpy import ndarray

from ..compiled.arrays import workspace
from ..compiled.products import ONE
from ..compiled.simd import LANES, below, bits_below, load, lowest_bit, store, total, zero
from ..jit import inlined
from ..jobs import Job, Jobs

LEAF_SIZE = 24
_MOST_LISTED, _MOST_SORTED = 2048, 160
_FEW = 8  # Queries or neighbours, for which no list pays
_REACH = 1.5  # Of the list, over the first query's last distance
_TIE = 1 + 1e-12
_STEP = np.uint64(LANES)


@inlined
def box_distance(bounds: ndarray, node: int, points: ndarray, i: int) -> float:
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


@inlined
def _walk(tree: tuple, queries: ndarray, i: int, limit: int, out: ndarray, stack: ndarray, work: ndarray) -> float:
    """Fill row i of `out`, and give the last distance. Of equally near points, those met first are taken."""
    points, spans, bounds, ranks, earliest = tree
    m, found, radius, depth = np.uint64(out.shape[1]), np.uint64(0), np.inf, ONE
    best, reaches, near, near_ranks = work[0], work[1], work[2], work[3]
    stack[0], reaches[0] = 0, 0.0
    while depth:
        depth -= ONE
        node = stack[depth]
        if reaches[depth] >= radius or earliest[node] >= limit:
            continue
        child = node + node + ONE
        if child < len(spans):
            left, right = box_distance(bounds, child, queries, i), box_distance(bounds, child + ONE, queries, i)
            nearer = np.uint64(right < left)
            stack[depth], reaches[depth] = child + ONE - nearer, max(left, right)
            stack[depth + ONE], reaches[depth + ONE] = child + nearer, min(left, right)
            depth += ONE + ONE
            continue
        count = np.uint64(0)
        for j in range(spans[node, 0], spans[node, 1]):  # No branch here, as none could be predicted
            near_ranks[count], near[count] = ranks[j], distance(queries, i, points, j)
            count += np.uint64((ranks[j] < limit) & (near[count] < radius))
        for c in range(count):
            own = near[c]
            if own < radius:
                found = min(found + ONE, m)
                s = found - ONE
                while s > 0 and best[s - ONE] > own:
                    best[s], out[i, s] = best[s - ONE], out[i, s - ONE]
                    s -= ONE
                best[s], out[i, s] = own, near_ranks[c]
                if found == m:
                    radius = best[m - ONE]
    for k in range(found, m):
        out[i, k] = -1
    return radius


@inlined
def _list(tree: tuple, box: ndarray, reach: float, limit: int, stack: ndarray, listed: ndarray) -> np.uint64:
    """Put the coordinates and ranks of the points within `reach` of the `box` in columns. It is zero for too many."""
    points, spans, bounds, ranks, earliest = tree
    width, count, depth, stack[0] = points.shape[1], np.uint64(0), ONE, 0
    while depth:
        depth -= ONE
        node, apart = stack[depth], 0.0
        for axis in range(width):
            gap = max(max(bounds[node, 0, axis] - box[0, 1, axis], box[0, 0, axis] - bounds[node, 1, axis]), 0.0)
            apart += gap * gap
        if apart > reach or earliest[node] >= limit:
            continue
        if node + node + ONE < len(spans):
            stack[depth], stack[depth + ONE] = node + node + ONE, node + node + ONE + ONE
            depth += ONE + ONE
            continue
        if count + np.uint64(LEAF_SIZE + LANES) > _MOST_LISTED:
            return np.uint64(0)
        for j in range(spans[node, 0], spans[node, 1]):
            if ranks[j] < limit:
                for axis in range(width):
                    listed[axis, count] = points[j, axis]
                listed[width, count] = ranks[j]
                count += np.uint64(box_distance(box, 0, points, j) <= reach)
    store(listed, width, count, zero(listed) + np.inf)
    return count


@inlined
def _pick(
    listed: ndarray, size: int, queries: ndarray, i: int, limit: float, reach: float, out: ndarray, work: ndarray
) -> bool:
    """Fill row i of `out` from the list, unless too few points are within `reach` or the last is tied with the next."""
    width, m, count = queries.shape[1], out.shape[1], np.uint64(0)
    for start in range(np.uint64(0), size, _STEP):
        squares = zero(listed)
        for axis in range(width):
            gaps = load(listed, axis, start) - queries[i, axis]
            squares += gaps * gaps
        bits = bits_below(squares, reach) & bits_below(load(listed, width, start), limit)
        if count > _MOST_SORTED:
            return False
        store(work, 0, 0, squares)
        while bits:
            lane = lowest_bit(bits)
            work[1, count], work[2, count] = work[0, lane] * (1.0 + 2.0**-50 * count), listed[width, start + lane]
            count, bits = count + ONE, bits & (bits - ONE)
    if count <= m:
        return False
    missing = 0.5 * count * (count - 1.0)
    store(work, 1, count, zero(work) - 1.0)
    for start in range(np.uint64(0), count, _STEP):  # Each one's place is the number of nearer ones.
        own, places = load(work, 1, start), zero(work)
        for k in range(count):
            places += below(work[1, k], own)
        store(work, 3, start, places)
        missing -= total(places)
    if missing:
        return False
    for k in range(count):
        place = np.uint64(np.int64(work[3, k]))
        work[0, place], work[4, place] = work[1, k], work[2, k]
    for s in range(m):
        out[i, s] = work[4, s]
    return work[0, m] > _TIE * work[0, m - 1]


@Jobs
def _nearest(
    job: Job,
    tree: tuple,
    queries: ndarray,
    limits: ndarray,
    runs: ndarray,
    out: ndarray,
    stacks: ndarray,
    boxes: ndarray,
    lists: ndarray,
    works: ndarray,
) -> None:
    stack, box, listed, work = stacks[job.task], boxes[job.task], lists[job.task], works[job.task]
    for run in range(job.start, job.stop):
        first, stop, size, reach = np.uint64(runs[run]), np.uint64(runs[run + 1]), np.uint64(0), 0.0
        for i in range(first, stop):
            if size and _pick(listed, size, queries, i, float(limits[i]), reach, out, work):
                continue
            radius = _walk(tree, queries, i, limits[i], out, stack, work)
            if i == first and stop - first > _FEW and _FEW <= out.shape[1] <= _MOST_SORTED // 2:
                reach, limit = _REACH * radius, limits[i]
                for axis in range(queries.shape[1]):
                    low = high = queries[i, axis]
                    for k in range(first, stop):
                        low, high, limit = (
                            min(low, queries[k, axis]),
                            max(high, queries[k, axis]),
                            max(limit, limits[k]),
                        )
                    box[0, 0, axis], box[0, 1, axis] = low, high
                size = _list(tree, box, reach, limit, stack, listed)


def find_nearest(tree: tuple[ndarray, ...], queries: ndarray, limits: ndarray, runs: ndarray, m: int) -> ndarray:
    """As `Tree.nearest`. Only the rows within the `runs` are filled.

    Args:
        tree: the points, the nodes' spans and bounds, the points' ranks, and each node's least rank.
    """
    out, width, length = np.empty((len(queries), m), np.int32), queries.shape[1], max(m // LANES + 1, 12)
    lists = workspace((width + 1) * _MOST_LISTED // LANES).reshape(-1, width + 1, _MOST_LISTED)
    works = workspace(5 * length).reshape(-1, 5, length * LANES)
    scratch = np.empty((len(works), 128), np.uint64), np.empty((len(works), 1, 2, width)), lists, works
    grain = 256 * (len(runs) - 1) / max(len(queries), 1)
    _nearest.each(len(runs) - 1, tree, queries, limits, runs.astype(np.int64), out, *scratch, grain=grain or 1)
    return out
