"""A nested-dissection order of a graph, from separators that are found on a coarse version of it and then refined.

The scheme is that of METIS, by Karypis and Kumar.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..jit import compiled, inlined, run

_LEAF = 64  # So few nodes are all but dense in any order.
_COARSEST = 150
_HUB = 5  # Nodes of so many times the mean degree go last.
_SEEDS = 4  # From which a separator is grown on the coarsest graph
_PATIENCE = 300  # Moves without a gain
_LEAST_SHARE = 0.15  # Of the smaller side. Without it, a sparse graph would be peeled twig by twig.
_ABSENT = -(2**62)
_CUT = 2  # The side of the separator's own nodes. The others are 0 and 1.


class _Graph(NamedTuple):
    """Each node stands for `sizes` of the original's, and each edge for `strengths`. All are int32."""

    bounds: ndarray
    adjacent: ndarray
    strengths: ndarray
    sizes: ndarray


@compiled
def _gather(graph: _Graph, members: ndarray, image: ndarray, places: ndarray, out: _Graph) -> None:
    count = 0
    for v in members:
        own = image[v]
        out.sizes[own] += graph.sizes[v]
        for t in range(graph.bounds[v], graph.bounds[v + 1]):
            other = image[graph.adjacent[t]]
            if other < 0 or other == own:
                continue
            if places[other] < out.bounds[own]:
                places[other], out.adjacent[count], out.strengths[count] = count, other, 0
                count += 1
            out.strengths[places[other]] += graph.strengths[t]
        out.bounds[own + 1] = count


def _contracted(graph: _Graph, members: ndarray, image: ndarray) -> _Graph:
    """Each node becomes its `image`, or is dropped if that is −1. `members` lists the others by their image."""
    count, room = image[members[-1]] + 1, (graph.bounds[members + 1] - graph.bounds[members]).sum()
    adjacent, strengths = np.empty((2, room), np.int32)
    out = _Graph(np.zeros(count + 1, np.int32), adjacent, strengths, np.zeros(count, np.int32))
    run(_gather, graph, members, image, np.full(count, -1, np.int32), out)
    return out


def _part(graph: _Graph, members: ndarray) -> _Graph:
    image = np.full(len(graph.sizes), -1, np.int32)
    image[members] = np.arange(len(members))
    return _contracted(graph, members, image)


@compiled
def _match(graph: _Graph, visits: ndarray, largest: float, image: ndarray) -> None:
    """Pair each node with the free neighbour to which it is most strongly tied, and number the pairs."""
    count = 0
    for v in visits:
        if image[v] < 0:
            mate, most = v, 0.0
            for t in range(graph.bounds[v], graph.bounds[v + 1]):
                u = graph.adjacent[t]
                if image[u] < 0 and graph.sizes[u] + graph.sizes[v] <= largest:
                    tie = graph.strengths[t] / (graph.bounds[u + 1] - graph.bounds[u])
                    if tie > most:
                        mate, most = u, tie
            image[v] = image[mate] = count
            count += 1


@inlined
def _promote(tournament: ndarray, place: int, key: int) -> None:
    while place and tournament[place] < key:
        tournament[place], place = key, place // 2


@compiled
def _push(graph: _Graph, to: int, patience: int, sides: ndarray, tournament: ndarray, log: ndarray) -> float:
    """Fiduccia and Mattheyses' pass: move the separator's nodes to side `to`, and keep the best state on the way.

    A node that leaves draws its neighbours on the other side into the separator. The result is that state's cost.
    Place n + v of the `tournament` holds n times what moving v would gain, plus v. Any other has its children's most.
    """
    n, sizes, bounds, adjacent = len(sides), graph.sizes, graph.bounds, graph.adjacent
    near = far = cut = changes = ready = idle = 0
    for v in range(n):
        tournament[v] = tournament[n + v] = _ABSENT
        if sides[v] == _CUT:
            log[changes], cut, changes = v, cut + sizes[v], changes + 1
        else:
            near, far = near + sizes[v] * (sides[v] == to), far + sizes[v] * (sides[v] != to)
    best, kept = np.inf, changes
    while True:
        for k in range(ready, changes):
            v, gain = log[k], sizes[log[k]]
            for t in range(bounds[v], bounds[v + 1]):
                gain -= sizes[adjacent[t]] * (sides[adjacent[t]] == 1 - to)
            _promote(tournament, n + v, gain * n + v)
        shortfall = max(_LEAST_SHARE * (near + far + cut) / (min(near, far) + 1e-3), 1.0)
        cost = cut * (1 / (near + 1e-3) + 1 / (far + 1e-3)) * shortfall * shortfall
        if cost < best:
            best, kept, idle = cost, changes, 0
        if not cut or not far or idle > patience:
            break
        v = tournament[1] % n
        tournament[n + v], place = _ABSENT, (n + v) // 2
        while place:
            tournament[place], place = max(tournament[2 * place], tournament[2 * place + 1]), place // 2
        sides[v], log[changes], near, cut, idle = to, v, near + sizes[v], cut - sizes[v], idle + 1
        ready = changes = changes + 1
        for t in range(bounds[v], bounds[v + 1]):
            u = adjacent[t]
            if sides[u] == 1 - to:
                sides[u], log[changes], changes, far, cut = _CUT, u, changes + 1, far - sizes[u], cut + sizes[u]
                for s in range(bounds[u], bounds[u + 1]):
                    if tournament[n + adjacent[s]] != _ABSENT:
                        _promote(tournament, n + adjacent[s], tournament[n + adjacent[s]] + n * sizes[u])
    for k in range(changes - 1, kept - 1, -1):
        sides[log[k]] = _CUT if sides[log[k]] == to else 1 - to
    return best


def _refine(graph: _Graph, sides: ndarray, patience: int = _PATIENCE) -> float:
    """Push the separator to and fro while that pays. It should be small, and leave two large sides."""
    scratch, costs = np.empty((2, 2 * len(sides)), np.int64), [np.inf, np.inf]
    while len(costs) < 4 or costs[-1] < 0.995 * costs[-3]:
        costs.append(run(_push, graph, len(costs) % 2, patience, sides, *scratch))
    return costs[-1]


def _sides(graph: _Graph, random: np.random.Generator) -> ndarray:
    """Each node's side of a separator, in a connected graph."""
    n = len(graph.sizes)
    if n > _COARSEST:
        image, visits = np.full(n, -1, np.int32), np.diff(graph.bounds).argsort(kind="stable")
        run(_match, graph, visits, 1.5 * graph.sizes.sum() / _COARSEST, image)
        if image.max() < 0.9 * n:
            sides = _sides(_contracted(graph, image.argsort(kind="stable"), image), random)[image]
            _refine(graph, sides)
            return sides
    trials = np.ones((_SEEDS, n), np.int8)
    trials[np.arange(_SEEDS), random.integers(n, size=_SEEDS)] = _CUT
    return trials[np.argmin([_refine(graph, sides, n) for sides in trials])]


@compiled
def _label_pieces(graph: _Graph, labels: ndarray, queue: ndarray) -> None:
    """Give each connected piece of the nodes that have the label −1 the number of its first node."""
    for first in range(len(labels)):
        if labels[first] < 0:
            labels[first], queue[0], done, count = first, first, 0, 1
            while done < count:
                for t in range(graph.bounds[queue[done]], graph.bounds[queue[done] + 1]):
                    u = graph.adjacent[t]
                    if labels[u] < 0:
                        labels[u], queue[count], count = first, u, count + 1
                done += 1


def nested_dissection(bounds: ndarray, adjacent: ndarray) -> ndarray:
    """An order of elimination for the symmetric graph without loops that has these compressed rows."""
    degrees, random = np.diff(bounds), np.random.default_rng(0)
    whole = _Graph(*(a.astype(np.int32) for a in (bounds, adjacent, np.ones(len(adjacent)), np.ones(len(degrees)))))
    order = np.arange(len(degrees), dtype=np.int32)
    pending = [(whole, order[:], degrees > _HUB * degrees.mean())]
    while pending:
        graph, own, is_last = pending.pop()
        labels = np.where(is_last, len(own), -1)
        run(_label_pieces, graph, labels, np.empty_like(labels))
        by_piece = np.lexsort((degrees[own], labels))
        own[:] = own[by_piece]
        counts = np.bincount(labels[~is_last])
        for end, count in zip(counts.cumsum()[counts > _LEAF], counts[counts > _LEAF], strict=True):
            piece = _part(graph, by_piece[end - count : end])
            sides = _sides(piece, random)
            if np.bincount(sides, minlength=3).all():  # Else it is a clique, or nearly.
                pending.append((piece, own[end - count : end], sides == _CUT))
    return order
