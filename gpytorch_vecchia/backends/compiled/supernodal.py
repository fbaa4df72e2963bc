"""An exact sparse Cholesky factor by supernodes: its computation, solves, and the inverse on its own pattern.

Threads take whole subtrees first, and then share the rows of each supernode above those. Every entry gets the same
operations in the same order on any number of threads.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..jit import inlined
from ..jobs import Job, Jobs, tasks_for
from ..plans import Plan
from ..search.dissection import Supernodes, owners_of
from . import panels
from .arrays import empty, workspace, zeros
from .simd import LANES, load, store, total, zero

_WORK_PER_TASK = 2e7
_ROWS_IN_CACHE = 64


class Factor(NamedTuple):
    below: ndarray  # By place. Those of a supernode's own columns still hold the matrix.
    corners: ndarray  # By column: each supernode's triangle on the diagonal


def plans_for(nodes: Supernodes, work: float) -> tuple[Plan, Plan]:
    """From the leaves up, and from the roots down. A job has a range of supernodes, and part `left` of `right`."""
    count, tasks = len(nodes.parents), tasks_for(work / _WORK_PER_TASK)
    if tasks == 1:
        return Plan.alone(0, count), Plan.alone(0, count)
    costs = np.append(np.diff(nodes.bounds) ** 2 * np.diff(nodes.starts), 0).tolist()
    limit, parents = sum(costs) / (8 * tasks), nodes.parents.tolist()
    firsts, heights = [*range(count), 0], [0] * (count + 1)
    for node, parent in enumerate(parents):
        heights[node] += costs[node] > limit
        costs[parent] += costs[node]
        firsts[parent], heights[parent] = min(firsts[parent], firsts[node]), max(heights[parent], heights[node])
    steps: list[list[list[int]]] = [[] for _ in range(heights[-1] + 1)]
    widths = np.bincount(heights[:-1]).tolist()
    for node, parent in enumerate(parents):
        if height := heights[node]:
            parts = 1 if widths[height] >= 2 * tasks else tasks
            steps[height] += [[0, node, node + 1, part, parts] for part in range(parts)]
        elif parent < 0 or heights[parent]:
            steps[0].append([0, firsts[node], node + 1, 0, 1])
    down = [each for step in steps[::-1] for each in (step, [[1, *job[1:]] for job in step if job[3] == 1])]
    return _as_plan(steps, tasks), _as_plan(down, tasks)


def _as_plan(steps: list[list[list[int]]], tasks: int) -> Plan:
    jobs = np.array([job for step in steps for job in step])
    return Plan(jobs, np.cumsum([0, *filter(None, map(len, steps))]), tasks)


@inlined
def _below(nodes: Supernodes, node: int) -> tuple[int, int]:
    """The bounds of the places below a supernode's own columns."""
    return nodes.bounds[node] + nodes.starts[node + 1] - nodes.starts[node], nodes.bounds[node + 1]


@inlined
def _share(job: Job, first: int, stop: int) -> tuple[int, int]:
    return first + (stop - first) * job.left // job.right, first + (stop - first) * (job.left + 1) // job.right


@inlined
def _factor_node(job: Job, node: int, nodes: Supernodes, out: Factor, dense: ndarray, lists: ndarray) -> bool:
    start, width = nodes.starts[node], nodes.starts[node + 1] - nodes.starts[node]
    corner, packed, place_of, targets = dense[:width], dense[LANES : 2 * LANES], lists[0], lists[1]
    rows, values, counting = nodes.rows, out.below, nodes.counting
    first, stop = _below(nodes, node)
    low, high = _share(job, first, stop)
    for i in range(width):
        store(corner, i, 0, load(values, nodes.bounds[node] + i, 0))
    for place in range(low, high):
        place_of[rows[place]] = place
    for use in range(nodes.use_bounds[node], nodes.use_bounds[node + 1]):
        source, p, q = nodes.uses[use, 0], nodes.uses[use, 1], nodes.uses[use, 2]
        columns, end = counting[: nodes.starts[source + 1] - nodes.starts[source]], nodes.bounds[source + 1]
        panels.clear(packed[: len(columns)])
        for i in range(q - p):
            targets[i] = rows[p + i] - start
            for k in range(len(columns)):
                packed[k, targets[i]] = values[counting[p + i], k]
        panels.subtract_product(corner, targets, values, counting[p:q], columns, packed)
        if low < high:
            while q < end and rows[np.uint64(q)] < rows[low]:
                q += 1
            count, last = 0, rows[high - 1]
            while q + count < end and rows[np.uint64(q + count)] <= last:
                targets[np.uint64(count)] = place_of[rows[np.uint64(q + count)]]
                count += 1
            panels.subtract_product(values, targets, values, counting[q : q + count], columns, packed)
    if not panels.factor_corner(corner, packed):
        return False
    panels.divide_rows(values[low:high], corner, packed)
    for i in range(width if job.left == 0 else 0):
        store(out.corners, start + i, 0, load(corner, i, 0))
    return True


@Jobs
def _factor(job: Job, nodes: Supernodes, out: Factor, dense: ndarray, lists: ndarray, failed: ndarray) -> None:
    for node in range(job.start, job.stop):
        if failed[0] or not _factor_node(job, node, nodes, out, dense[job.task], lists[job.task]):
            failed[0] = True


def _lists(nodes: Supernodes, plan: Plan) -> ndarray:
    return np.empty((plan.tasks, 2, nodes.starts[-1]), np.uint32)


def factorise(nodes: Supernodes, plan: Plan, places: ndarray, entries: ndarray) -> Factor | None:
    """Of the matrix whose lower triangle adds up the `entries` at their flat `places`. None if it is not definite."""
    matrix = zeros(len(nodes.rows), LANES)
    np.add.at(matrix.ravel(), places, entries)
    out, failed = Factor(matrix, empty(nodes.starts[-1], LANES)), np.zeros(1, bool)
    _factor.run(plan, nodes, out, empty(plan.tasks, 2 * LANES, LANES), _lists(nodes, plan), failed)
    return None if failed[0] else out


@inlined
def _invert_below(
    job: Job, node: int, nodes: Supernodes, factor: Factor, out: ndarray, dense: ndarray, lists: ndarray
) -> None:
    """−A⁻¹[R, R] L[R, J] L[J, J]⁻¹ for the rows R below the columns J, from the ancestors' entries of A⁻¹."""
    first, stop = _below(nodes, node)
    size, counting, rows, places, columns = stop - first, nodes.counting, nodes.rows[first:stop], lists[0], lists[1]
    low, high = _share(job, 0, size)
    scaled, result = dense[LANES : LANES + size], out[first:stop]  # The first comes out negated, so `dense` is too.
    panels.clear(scaled)
    width = nodes.starts[node + 1] - nodes.starts[node]
    panels.subtract_product(scaled, counting, factor.below, counting[first:stop], counting[:width], dense)
    panels.clear(result[low:high])
    for i in range(size):
        places[i] = first + i
    p = 0
    while p < high:
        node, q = nodes.parents[node], p
        for i in range(p, size):
            places[np.uint64(i)] = nodes.in_parent[places[np.uint64(i)]]
        while q < size and rows[q] < nodes.starts[node + 1]:
            columns[q], q = rows[q] - nodes.starts[node], q + 1
        own_low, own_high = max(p, low), min(q, high)
        for start in range(p, size if q > p else p, _ROWS_IN_CACHE):
            end = min(start + _ROWS_IN_CACHE, size)
            a, b, rest = max(start, low), min(end, high), max(start, q)
            panels.subtract_product(result, counting[a:b], out, places[a:b], columns[p:q], scaled[p:q])
            panels.subtract_transposed(
                result[own_low:own_high], out, places[rest:end], columns[own_low:own_high], scaled, counting[rest:end]
            )
        p = q


@inlined
def _invert_corner(node: int, nodes: Supernodes, factor: Factor, corner: ndarray, out: ndarray, dense: ndarray) -> None:
    first, stop = _below(nodes, node)
    own, places = out[nodes.bounds[node] : first], nodes.counting[first:stop]
    for i in range(len(own)):
        store(own, i, 0, -1.0 * load(dense, i, 0))
    panels.subtract_transposed(own, factor.below, places, nodes.counting[: len(own)], out, places)
    panels.solve_corner_transposed(corner, own)
    for i in range(len(own)):  # Under a smooth kernel, any asymmetry from rounding grows with each supernode.
        for k in range(i):
            own[i, k] = own[k, i] = (own[i, k] + own[k, i]) / 2


@Jobs
def _invert(job: Job, nodes: Supernodes, factor: Factor, out: ndarray, all_dense: ndarray, lists: ndarray) -> None:
    """Takahashi's recursion. A supernode that threads have shared gets its corner in a second phase."""
    dense = all_dense[job.task]
    for node in range(job.stop - 1, job.start - 1, -1):
        corner = factor.corners[nodes.starts[node] : nodes.starts[node + 1]]
        panels.clear(dense[: len(corner)])
        for i in range(len(corner)):
            dense[i, i] = -1.0
        panels.solve_corner(corner, dense)
        if job.phase == 0:
            _invert_below(job, node, nodes, factor, out, dense, lists[job.task])
        if job.phase == 1 or job.right == 1:
            _invert_corner(node, nodes, factor, corner, out, dense)


def selected_inverse(nodes: Supernodes, plan: Plan, factor: Factor) -> ndarray:
    """The entries of A⁻¹ at the factor's places."""
    out, dense = empty(*factor.below.shape), empty(plan.tasks, LANES + np.diff(nodes.bounds).max(), LANES)
    _invert.run(plan, nodes, factor, out, dense, _lists(nodes, plan))
    return out


@inlined
def _forward(node: int, nodes: Supernodes, factor: Factor, x: ndarray) -> None:
    start, end = nodes.starts[node], nodes.starts[node + 1]
    first, stop = _below(nodes, node)
    panels.solve_corner(factor.corners[start:end], x[start:end])
    places, columns = nodes.counting[first:stop], nodes.counting[: end - start]
    panels.subtract_product(x, nodes.rows[first:stop], factor.below, places, columns, x[start:end])


@Jobs
def _solve(job: Job, nodes: Supernodes, factor: Factor, forward: bool, batches: ndarray) -> None:
    for batch in range(job.start, job.stop):
        x = batches[batch]
        for node in range(len(nodes.parents) if forward else 0):
            _forward(node, nodes, factor, x)
        for node in range(len(nodes.parents) - 1, -1, -1):
            start, end = nodes.starts[node], nodes.starts[node + 1]
            first, stop = _below(nodes, node)
            places, columns = nodes.counting[first:stop], nodes.counting[: end - start]
            panels.subtract_transposed(x[start:end], factor.below, places, columns, x, nodes.rows[first:stop])
            panels.solve_corner_transposed(factor.corners[start:end], x[start:end])


@Jobs
def _solve_vector(job: Job, nodes: Supernodes, factor: Factor, forward: bool, x: ndarray, own: ndarray) -> None:
    """With one vector, the lanes are a supernode's columns."""
    corners = factor.corners
    for node in range(len(nodes.parents) if forward else 0):
        start, (first, stop) = nodes.starts[node], _below(nodes, node)
        store(own, 0, 0, zero(own))
        for k in range(nodes.starts[node + 1] - start):
            rest = x[start + k] - total(load(corners, start + k, 0) * load(own, 0, 0))
            x[start + k] = own[0, k] = rest / corners[start + k, k]
        solved = load(own, 0, 0)
        for place in range(np.uint64(first), np.uint64(stop)):
            x[nodes.rows[place]] -= total(load(factor.below, place, 0) * solved)
    for node in range(len(nodes.parents) - 1, -1, -1):
        start, (first, stop), pull = nodes.starts[node], _below(nodes, node), zero(own)
        for place in range(np.uint64(first), np.uint64(stop)):
            pull += x[nodes.rows[place]] * load(factor.below, place, 0)
        for k in range(nodes.starts[node + 1] - start - 1, -1, -1):
            store(own, 0, 0, pull)
            x[start + k] = (x[start + k] - own[0, k]) / corners[start + k, k]
            pull += x[start + k] * load(corners, start + k, 0)


def solve(nodes: Supernodes, factor: Factor, x: ndarray, forward: bool) -> ndarray:
    """L⁻ᵀL⁻¹x, or without the `forward` solve L⁻ᵀx, for (n, k) vectors in the factor's order. It may overwrite x."""
    n, k = x.shape
    if k == 1:
        _solve_vector.run(Plan.alone(0, 1), nodes, factor, forward, x := np.ascontiguousarray(x[:, 0]), empty(1, LANES))
        return x[:, None]
    batches = np.ascontiguousarray(np.pad(x, [(0, 0), (0, -k % LANES)]).reshape(n, -1, LANES).swapaxes(0, 1))
    _solve.each(len(batches), nodes, factor, forward, batches, grain=max(1e4 / len(nodes.rows), 1))
    return batches.swapaxes(0, 1).reshape(n, -1)[:, :k]


@Jobs
def _quadratics(
    job: Job,
    nodes: Supernodes,
    factor: Factor,
    owners: ndarray,
    columns: ndarray,
    entries: ndarray,
    out: ndarray,
    works: ndarray,
) -> None:
    """Each lane has a group of sparse rows. Forward solves visit only the supernodes that those reach."""
    size, work = columns.shape[1], works[job.task]
    reached = np.zeros((size, len(nodes.parents) + 1), np.bool_)
    for batch in range(job.start, job.stop):
        for lane in range(min(LANES, len(columns) - batch * LANES)):
            for k in range(size):
                for s in range(columns.shape[2]):
                    column, entry = columns[batch * LANES + lane, k, s], entries[batch * LANES + lane, k, s]
                    work[k, column, lane] += entry
                    reached[k, owners[column]] |= entry != 0
        sums = out[batch]
        for node in range(len(nodes.parents)):
            own = slice(nodes.starts[node], nodes.starts[node + 1])
            for k in range(size):
                if reached[k, node]:
                    _forward(node, nodes, factor, work[k])
                    reached[k, nodes.parents[node]] = True
                    for j in range(k + 1):
                        left, right, product = work[k, own], work[j, own], load(sums, k * size + j, 0)
                        for i in range(len(left) if reached[j, node] else 0):
                            product += load(left, i, 0) * load(right, i, 0)
                        store(sums, k * size + j, 0, product)
                        store(sums, j * size + k, 0, product)
            for k in range(size):
                if reached[k, node]:
                    panels.clear(work[k, own])
                    reached[k, node] = False


def inverse_quadratics(nodes: Supernodes, factor: Factor, columns: ndarray, entries: ndarray) -> ndarray:
    """R A⁻¹ Rᵀ for each group R of sparse rows, given as (groups, K, m) in the factor's order."""
    groups, size, _ = columns.shape
    order = np.where(entries[:, -1] != 0, columns[:, -1], len(factor.corners)).min(1).argsort(kind="stable")
    out = np.zeros((-(-groups // LANES), size * size, LANES))
    works = workspace(size * len(factor.corners)).reshape(-1, size, len(factor.corners), LANES)
    _quadratics.each(len(out), nodes, factor, owners_of(nodes), columns[order], entries[order], out, works, grain=4)
    return out.swapaxes(1, 2).reshape(-1, size, size)[order.argsort()]
