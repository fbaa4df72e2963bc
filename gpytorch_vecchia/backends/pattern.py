"""The sparsity pattern that the back ends work on, with the tables derived from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import require_memory
from .search import graph


@dataclass(frozen=True)
class Pairs:
    """The distinct pairs of points that meet in some row's block.

    Slot ``i * m + s`` is the pair of row i's point and its neighbour s. Other pairs follow. One more slot, the last,
    stands for padding and holds zero.
    """

    index: Tensor  # (rows, m (m + 1) / 2): the strict lower triangle of (neighbours, point) by rows, as slots
    first: Tensor  # The later point of each pair
    second: Tensor  # The earlier point

    @property
    def slots(self) -> int:
        return len(self.first) + 1


class Levels(NamedTuple):
    """Rows grouped so that each depends on earlier groups only."""

    order: Tensor  # Rows by level
    position: Tensor  # The inverse of `order`
    neighbors: Tensor  # The pattern, with rows and columns renumbered by level
    spans: list[tuple[int, int]]  # Each level's bounds in `order`


class Pattern:
    """For each row, the earlier points that it is conditioned on.

    Args:
        neighbors: (rows, m) int32 on the host, ascending in each row and padded at the end with −1.
        device: where the tensors live.
        offset: row i belongs to point ``offset + i``. Triangular matrices have no offset.
        landmarks: rows that are spread evenly over the points, in max-min order.
    """

    def __init__(
        self, neighbors: np.ndarray, device: torch.device, offset: int = 0, landmarks: np.ndarray | None = None
    ) -> None:
        self.landmarks = np.empty(0, np.int64) if landmarks is None else landmarks
        self.host = neighbors
        self.device = device
        self.offset = offset
        self._parts: Sequence[Pattern] = ()
        self.neighbors = self.upload(np.maximum(neighbors, 0))  # Padding points at column 0, and its values are zero.
        self.counts = self.upload((neighbors >= 0).sum(1, dtype=np.int32))

    @classmethod
    def stack(cls, parts: Sequence["Pattern"]) -> "Pattern":
        """The block diagonal pattern of triangular `parts`."""
        if len(parts) == 1:
            return parts[0]
        neighbors = np.full((sum(map(len, parts)), max(part.host.shape[1] for part in parts)), -1, np.int32)
        start = 0
        for part in parts:
            neighbors[start : start + len(part), : part.host.shape[1]] = np.where(part.host < 0, -1, part.host + start)
            start += len(part)
        result = cls(neighbors, parts[0].device)
        result._parts = parts
        return result

    @property
    def parts(self) -> Sequence["Pattern"]:
        return self._parts or (self,)

    def __len__(self) -> int:
        return len(self.host)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._parts:
            return Pattern.stack, (self._parts,)
        return Pattern, (self.host, self.device, self.offset, self.landmarks)

    def on(self, device: torch.device) -> "Pattern":
        return self if device == self.device else Pattern(self.host, device, self.offset, self.landmarks)

    @torch.inference_mode(False)  # The tables outlive the call, and later ones may need gradients.
    def upload(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    @property
    def mask(self) -> Tensor:
        """(rows, m): which entries are not padding."""
        return torch.arange(self.neighbors.shape[1], device=self.device) < self.counts[:, None]

    @cached_property
    def pairs(self) -> Pairs:
        require_tables(*self.host.shape)
        return Pairs(*map(self.upload, graph.distinct_pairs(self.host, self.offset)))

    @cached_property
    def levels(self) -> Levels:
        level = graph.levels(self.host)
        order = np.argsort(level, kind="stable").astype(np.int32)
        position = graph.inverse(order)
        stops = np.cumsum(np.bincount(level)).tolist()
        renumbered = self.upload(position[np.maximum(self.host[order], 0)])
        return Levels(self.upload(order), self.upload(position), renumbered, list(pairwise([0, *stops])))

    @cached_property
    def closure(self) -> tuple["Pattern", Tensor]:
        """The pattern of the lower triangle of BᵀB, and where in its flattened values each of this one's falls."""
        neighbors, slots = graph.closure(self.host)
        return Pattern(neighbors, self.device), self.upload(slots)


def require_tables(rows: int, m: int) -> None:
    """Refuse a pattern whose table of pairs would be too large."""
    require_memory(2 * rows * m * (m + 1), f"Conditioning {rows:,} points on {m:,} each", "Lower num_neighbors")
