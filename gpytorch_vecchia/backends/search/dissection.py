"""The structure of an exact sparse Cholesky factor: a nested-dissection order, its work, and its supernodes."""

import hashlib
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy import ndarray

from ..compiled.simd import LANES
from ..jit import compiled, run
from .graph import inverse
from .separators import nested_dissection

_FEW_NODES = 128  # So few are all but dense in any order.
_KEPT_ORDERS = 256
_ORDERS: dict[bytes, ndarray] = {}  # By the graph's digest. Blocks and predictions meet the same graphs again.


class Supernodes(NamedTuple):
    """Runs of up to `LANES` columns of L that are stored together, with children before their parents.

    A supernode's rows are its own columns, and then those below that any of them touches, ascending. The rows of all
    supernodes stand in one list, and the factor is a matrix with `LANES` values for each place in that list.
    """

    starts: ndarray  # The bounds of each supernode's columns
    bounds: ndarray  # The bounds of its places
    parents: ndarray  # Or −1
    rows: ndarray  # The row of L at each place
    in_parent: ndarray  # The same row's place in the parent
    use_bounds: ndarray  # The bounds of each supernode's `uses`
    uses: ndarray  # Each descendant that touches its columns, with the bounds of the places that do
    counting: ndarray  # 0, 1, 2 and so on, for products that take their rows in order


def _symmetric(size: int, first: ndarray, second: ndarray) -> scipy.sparse.csr_array:
    """The graph with these edges, once each in both directions, and without loops."""
    apart = first != second
    lower = scipy.sparse.csr_array((np.ones(apart.sum(), bool), (first[apart], second[apart])), shape=(size, size))
    return lower + lower.T


def _dissected(graph: scipy.sparse.csr_array) -> ndarray:
    if graph.shape[0] <= _FEW_NODES or not graph.nnz:
        return np.diff(graph.indptr).argsort(kind="stable")
    key = hashlib.blake2b(graph.indptr.tobytes() + graph.indices.tobytes(), digest_size=16).digest()
    if (order := _ORDERS.get(key)) is None:
        if len(_ORDERS) >= _KEPT_ORDERS:
            _ORDERS.clear()
        order = _ORDERS[key] = nested_dissection(graph.indptr, graph.indices)
    return order


@compiled
def _elimination_tree(
    bounds: ndarray,
    adjacent: ndarray,
    order: ndarray,
    position: ndarray,
    most: float,
    parents: ndarray,
    counts: ndarray,
) -> float:
    """Fill in each column's parent and count of entries. Gives the sum of their squares, or stops beyond `most`."""
    marks, work = parents.copy(), 0.0
    for i in range(len(order)):
        marks[i] = i
        for t in range(bounds[order[i]], bounds[order[i] + 1]):
            j = position[adjacent[t]]
            while j < i and marks[j] != i:
                marks[j] = i
                work += 2 * counts[j] + 1
                counts[j] += 1
                if parents[j] < 0:
                    parents[j] = i
                j = parents[j]
        if work > most:
            break
    return work


def _postorder(parents: ndarray) -> ndarray:
    """A new number for each node, under which every subtree is a run that ends at its root."""
    above, sizes = parents.tolist(), [1] * (len(parents) + 1)
    for node, parent in enumerate(above):
        sizes[parent] += sizes[node]
    result, free = [0] * len(above), [0] * len(above) + [len(above)]
    for node in reversed(range(len(above))):
        result[node] = free[node] = free[above[node]] - 1
        free[above[node]] -= sizes[node]
    return np.array(result)


def _tops(parents: ndarray, counts: ndarray) -> ndarray:
    """The last column of each column's supernode. A child joins its parent if there is room and it adds few zeros."""
    above, sizes, tops = parents.tolist(), [1] * len(parents), list(range(len(parents)))
    for node in np.flatnonzero((parents >= 0) & (counts + LANES >= 0.7 * counts[parents])).tolist():
        if sizes[node] + sizes[above[node]] <= LANES:
            sizes[above[node]] += sizes[node]
            tops[node] = above[node]
    for node in reversed(range(len(tops))):
        tops[node] = tops[tops[node]]
    return np.array(tops)


@compiled
def _list_rows(
    bounds: ndarray,
    adjacent: ndarray,
    order: ndarray,
    owners: ndarray,
    parents: ndarray,
    ends: ndarray,
    rows: ndarray,
    in_parent: ndarray,
) -> None:
    """Advance each supernode's end past its rows. Given room in `rows`, also list them. `owners` is by unknown."""
    marks = np.full(len(parents), -1)
    for i in range(len(order)):
        own = owners[order[i]]
        for t in range(bounds[order[i]] - 1, bounds[order[i] + 1]):
            node, below = own if t < bounds[order[i]] else owners[adjacent[t]], -1
            while node <= own:
                is_new = marks[node] != i
                marks[node], ends[node] = i, ends[node] + is_new
                if len(rows):
                    rows[ends[node] - 1] = i
                    if below >= 0:
                        in_parent[below] = ends[node] - 1
                if node == own or not is_new:
                    break
                node, below = parents[node], ends[node] - 1


class Dissection:
    """An order of elimination for the symmetric matrix with off-diagonal entries at (`first`, `second`).

    Args:
        nodes: a number for each unknown. Those with the same one stay together, which makes the ordering quicker.
        most: the work beyond which the count is given up.

    Attributes:
        work: the arithmetic operations of one factorisation.
        entries: of L.
    """

    def __init__(self, nodes: ndarray, first: ndarray, second: ndarray, most: float) -> None:
        size, count = len(nodes), int(nodes.max()) + 1
        self._graph = graph = _symmetric(size, first, second)
        ranks = inverse(_dissected(graph if count == size else _symmetric(count, nodes[first], nodes[second])))
        self._order = ranks[nodes].argsort(kind="stable")
        self._parents, self._counts = np.full(size, -1), np.ones(size, np.int64)
        self._edges = graph.indptr.astype(np.int64), graph.indices.astype(np.uint32)
        tree = self._parents, self._counts
        self.work = run(_elimination_tree, *self._edges, self._order, inverse(self._order), float(most), *tree)
        self.entries = int(self._counts.sum())

    def supernodes(self) -> tuple[ndarray, Supernodes]:
        """Each unknown's column of L, and L's structure."""
        renumbered = _postorder(self._parents)
        back = inverse(renumbered)
        order, counts, parents = self._order[back], self._counts[back], np.append(renumbered, -1)[self._parents[back]]
        tops = _tops(parents, counts)
        order = self._by_first_use(order, parents, counts)[tops.argsort(kind="stable")]
        last, owners, widths = np.unique(tops, return_inverse=True, return_counts=True)
        parents, position = np.append(owners, -1)[parents[last]], inverse(order)
        owners, ends, nothing = np.sort(owners), np.zeros(len(last), np.int64), np.empty(0, np.uint32)
        structure = *self._edges, order, owners[position], parents
        run(_list_rows, *structure, ends, nothing, nothing)
        bounds = np.append(0, ends.cumsum())
        rows, in_parent = np.empty(bounds[-1], np.uint32), np.zeros(bounds[-1], np.uint32)
        run(_list_rows, *structure, bounds[:-1].copy(), rows, in_parent)

        sources, targets = np.repeat(np.arange(len(last)), ends), owners[rows]
        firsts = np.flatnonzero(np.append(True, (np.diff(sources) != 0) | (np.diff(targets) != 0)))
        uses = np.column_stack([sources[firsts], firsts, np.append(firsts[1:], len(rows))])
        uses = uses[targets[firsts] != sources[firsts]]
        use_bounds = np.append(0, np.bincount(targets[uses[:, 1]], minlength=len(last)).cumsum())
        uses, counting = uses[targets[uses[:, 1]].argsort(kind="stable")], np.arange(len(rows) + LANES, dtype=np.uint32)
        starts = np.append(0, widths.cumsum())
        return position, Supernodes(starts, bounds, parents, rows, in_parent, use_bounds, uses, counting)

    def _by_first_use(self, order: ndarray, parents: ndarray, counts: ndarray) -> ndarray:
        """Sort each dense run of columns by their earliest neighbours, so that a descendant touches few supernodes."""
        size, graph, position = len(order), self._graph, inverse(order)
        only_child = np.bincount(parents + 1, minlength=size + 1)[2:] == 1
        joins = (parents[:-1] == np.arange(1, size)) & only_child & (np.diff(counts) == -1)
        earliest = np.minimum.reduceat(np.append(position[graph.indices], size), graph.indptr[:-1])
        return order[np.lexsort((earliest[order], np.append(0, np.cumsum(~joins))))]


@compiled
def _find(nodes: Supernodes, owners: ndarray, rows: ndarray, columns: ndarray, out: ndarray) -> None:
    for t in range(len(rows)):
        node = owners[columns[t]]
        place, size = nodes.bounds[node], nodes.bounds[node + 1] - nodes.bounds[node]
        while size > 1:
            half = size // 2
            place, size = place + half * (nodes.rows[np.uint64(place + half)] <= rows[t]), size - half
        out[t] = place * LANES + columns[t] - nodes.starts[node]


def owners_of(nodes: Supernodes) -> ndarray:
    """Each column's supernode."""
    return np.repeat(np.arange(len(nodes.parents)), np.diff(nodes.starts))


def flat_places(nodes: Supernodes, first: ndarray, second: ndarray) -> ndarray:
    """Where the entries between these columns of L stand in the flattened factor."""
    out = np.empty(len(first), np.int64)
    run(_find, nodes, owners_of(nodes), np.maximum(first, second), np.minimum(first, second), out)
    return out
