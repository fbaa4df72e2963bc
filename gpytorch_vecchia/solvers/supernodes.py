"""A sparse Cholesky factor as dense supernodes, for what SciPy does not offer: parts of the inverse. On the host."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_ROWS_PER_SOLVE = 256
_MERGED_WIDTH = 48  # Up to so many columns, a supernode's calls cost more than its arithmetic.


class _Supernode(NamedTuple):
    """Consecutive columns of L."""

    front: np.ndarray  # The columns, then the rows below them that any of them touches
    inverse: Tensor  # The inverse of the triangle on the diagonal
    below: Tensor  # The rows below, times `inverse`
    pivots: Tensor


def _supernode_labels(lower: Any) -> np.ndarray:
    """A number for each column's supernode. L stays triangular if its rows and columns are sorted stably by these.

    Neighbouring columns with much the same rows form a run, and a narrow run joins its parent in the elimination tree.
    """
    n, counts = lower.shape[0], np.diff(lower.indptr)
    next_row = lower.indices[lower.indptr[:-1] + (counts > 1)]
    joins = (next_row[:-1] == np.arange(1, n)) & (abs(np.diff(counts)) <= 8)
    runs = np.append(0, np.cumsum(~joins))
    parents, widths = runs[next_row[np.append(~joins, True)]].tolist(), np.bincount(runs).tolist()
    labels = list(range(len(parents)))
    for run, parent in enumerate(parents):
        if parent != run and widths[run] + widths[parent] <= _MERGED_WIDTH:
            labels[run] = parent
            widths[parent] += widths[run]
    for run in reversed(range(len(labels))):
        labels[run] = labels[labels[run]]
    merged = np.array(labels)[runs]
    # Entries that cancel to zero are not stored, and without them the tree may be wrong.
    return merged if (np.minimum.reduceat(merged[lower.indices], lower.indptr[:-1]) == merged).all() else runs


class Supernodes:
    """L, cut into supernodes, which are runs of columns that share their rows.

    Args:
        lower: unit lower triangular L in CSC form, with A = LDLᵀ after reordering.
        pivots: D.
        position: where each of A's rows stands in L.
        first, second: the entries of A⁻¹ that :meth:`selected_inverse` returns.
    """

    def __init__(
        self, lower: Any, pivots: np.ndarray, position: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> None:
        lower.sort_indices()
        _, owner, widths = np.unique(_supernode_labels(lower), return_inverse=True, return_counts=True)
        order = owner.argsort(kind="stable")
        moved = order.argsort()
        self._starts, self._owner = np.append(0, widths.cumsum()), owner[order]
        lower, pivots, position = lower[:, order], pivots[order], moved[position]
        counts, self._position = np.diff(lower.indptr), position

        low, high = np.minimum(position[first], position[second]), np.maximum(position[first], position[second])
        self._by_column = low.argsort()
        self._low, self._high = low[self._by_column], high[self._by_column]
        self._wanted = self._low.searchsorted(self._starts)

        self._nodes: list[_Supernode] = []
        self._children: list[list[int]] = [[] for _ in self._starts]  # The last list holds the roots.
        for node, (start, stop) in enumerate(zip(self._starts, self._starts[1:], strict=False)):
            stored = slice(lower.indptr[start], lower.indptr[stop])
            # Entries that cancel to zero are not stored, so the structure is rebuilt from the children's.
            inherited = [self._rows_below(child) for child in self._children[node]]
            wanted = self._high[self._wanted[node] : self._wanted[node + 1]]
            rows, width = moved[lower.indices[stored]], stop - start
            front = np.unique(np.concatenate([rows, wanted, *inherited]))
            dense = np.zeros((len(front), width))
            dense[front.searchsorted(rows), np.repeat(np.arange(width), counts[start:stop])] = lower.data[stored]
            panel, identity = torch.from_numpy(dense), torch.from_numpy(np.eye(width))
            inverse = torch.linalg.solve_triangular(panel[:width], identity, upper=False)
            self._nodes.append(
                _Supernode(front, inverse, panel[width:] @ inverse, torch.from_numpy(pivots[start:stop]))
            )
            self._children[self._owner[front[width]] if len(front) > width else -1].append(node)

    def _rows_below(self, node: int) -> np.ndarray:
        return self._nodes[node].front[len(self._nodes[node].pivots) :]

    def selected_inverse(self) -> tuple[Tensor, Tensor]:
        """The diagonal of A⁻¹ and its wanted entries, by Takahashi's recursion from the roots down."""
        diagonal, entries = np.empty(len(self._position)), np.empty(len(self._low))
        pending = [(root, np.empty(0, int), torch.from_numpy(np.empty((0, 0)))) for root in self._children[-1]]
        while pending:
            node, parent_front, parent_inverse = pending.pop()
            front, inverse, below, pivots = self._nodes[node]
            rows = torch.from_numpy(parent_front.searchsorted(self._rows_below(node)))
            corner = parent_inverse.index_select(0, rows).index_select(1, rows)
            side = -corner @ below
            top = inverse.T @ (inverse / pivots[:, None]) - below.T @ side
            top = (top + top.T) / 2  # Under a smooth kernel, any asymmetry from rounding grows with each supernode.
            columns = torch.cat([top, side])
            diagonal[front[: len(top)]] = top.diagonal().numpy()
            wanted = slice(self._wanted[node], self._wanted[node + 1])
            where = front.searchsorted(self._high[wanted]), self._low[wanted] - front[0]
            entries[self._by_column[wanted]] = columns.numpy()[where]
            if self._children[node]:
                whole = torch.cat([columns, torch.cat([side.T, corner])], 1)
                pending += [(child, front, whole) for child in self._children[node]]
        return torch.from_numpy(diagonal[self._position]), torch.from_numpy(entries)

    def inverse_quadratics(self, columns: np.ndarray, values: np.ndarray) -> Tensor:
        """R A⁻¹ Rᵀ for (groups, K, m) sparse rows, by forward solves that skip the supernodes out of reach."""
        groups, size, _ = columns.shape
        result = np.zeros((groups, size, size))
        for rows in np.array_split(columns.max((1, 2)).argsort(), -(-groups // max(_ROWS_PER_SOLVE // size, 1))):
            places, dense = self._position[columns[rows]], np.zeros((len(self._position), len(rows) * size))
            np.add.at(dense, (places, np.arange(dense.shape[1]).reshape(-1, size, 1)), values[rows])
            work, reached, halves = torch.from_numpy(dense), np.zeros(len(self._nodes), bool), []
            reached[self._owner[places]] = True
            for node, (front, inverse, below, pivots) in enumerate(self._nodes):
                if reached[node]:
                    own, rest = work[front[0] : front[0] + len(pivots)], self._rows_below(node)
                    halves.append(inverse @ own * pivots.rsqrt()[:, None])
                    work.index_add_(0, torch.from_numpy(rest), below @ own, alpha=-1)
                    reached[self._owner[rest[:1]]] = True
            half = torch.cat(halves).view(-1, len(rows), size).movedim(0, 2)
            result[rows] = (half @ half.mT).numpy()
        return torch.from_numpy(result)
