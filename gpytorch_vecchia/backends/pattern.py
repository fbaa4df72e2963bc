"""The sparsity pattern that the back ends work on, with the tables derived from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import require_memory, require_neighbor_work
from .rows import Table
from .schedule import Schedule
from .search import graph, overlaps, pairs

_ROWS_PER_PLAIN_TILE, _PAIRS_AT_ONCE = 1024, 2**25


@dataclass(frozen=True)
class Pairs:
    """The distinct pairs of points that meet in some row's neighbour matrix.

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
        tiles: the bounds of runs of rows that the ordering has made nearly independent, if it has.

    Attributes:
        is_diagonal: declares that all values on it are zero, as for a group's independent levels.
        unrelaxed: so many of the first rows have no part in the relaxation of an incomplete factor.
    """

    is_diagonal, unrelaxed = False, 0

    def __init__(
        self,
        neighbors: np.ndarray,
        device: torch.device,
        offset: int = 0,
        landmarks: np.ndarray | None = None,
        tiles: np.ndarray | None = None,
    ) -> None:
        self.landmarks = np.empty(0, np.int64) if landmarks is None else landmarks
        self.device = device
        self.offset = offset
        self._parts: Sequence[Pattern] = ()
        self.tiles = None if tiles is None else np.asarray(tiles, np.int64)
        # Padding repeats the row's first neighbour, or else points at column 0. Its values are zero.
        self._filled, self._counts = graph.without_padding(neighbors)
        self.neighbors, self.counts = self.upload(self._filled), self.upload(self._counts)

    @property
    def host(self) -> np.ndarray:
        """The `neighbors` as they were given, in a new array."""
        return graph.with_padding(self._filled, self._counts)

    @classmethod
    def stack(cls, parts: Sequence["Pattern"]) -> "Pattern":
        """The pattern with the triangular `parts` along its diagonal, one after another."""
        if len(parts) == 1:
            return parts[0]
        neighbors = np.full((sum(map(len, parts)), max(part.width for part in parts)), -1, np.int32)
        start, tiles = 0, [np.zeros(1, np.int64)]
        for part in parts:
            neighbors[start : start + len(part), : part.width] = np.where((own := part.host) < 0, -1, own + start)
            tiles.append(part.tile_bounds[1:] + start)
            start += len(part)
        result = cls(neighbors, parts[0].device, tiles=np.concatenate(tiles))
        result._parts = parts
        return result

    @property
    def parts(self) -> Sequence["Pattern"]:
        return self._parts or (self,)

    def __len__(self) -> int:
        return self.neighbors.shape[0]

    @property
    def width(self) -> int:
        return self.neighbors.shape[1]

    def __reduce__(self) -> tuple[Any, ...]:
        if self._parts:
            return Pattern.stack, (self._parts,)
        # `map_location` moves tensors and not devices, so an empty tensor carries the device.
        return _unpickle, (self.host, torch.empty(0, device=self.device), self.offset, self.landmarks, self.tiles)

    def on(self, device: torch.device) -> "Pattern":
        if device != self.device and self._parts:
            return Pattern.stack([part.on(device) for part in self._parts])
        return self if device == self.device else Pattern(self.host, device, self.offset, self.landmarks, self.tiles)

    @torch.inference_mode(False)  # The tables outlive the call, and later ones may need gradients.
    def upload(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    @property
    def mask(self) -> Tensor:
        """(rows, m): which entries are not padding."""
        return torch.arange(self.neighbors.shape[1], device=self.device) < self.counts[:, None]

    def table(self, values: np.ndarray) -> Table:
        """An array in the shape of `neighbors`, as compiled code takes it."""
        return values

    @property
    def _rows(self) -> Table:
        return self.table(on_host(self.neighbors).view(np.uint32))

    @property
    def tile_bounds(self) -> np.ndarray:
        return np.append(np.arange(0, len(self), _ROWS_PER_PLAIN_TILE), len(self)) if self.tiles is None else self.tiles

    @cached_property
    def schedule(self) -> Schedule:
        """Which tiles threads may sweep together. It follows from the graph, so it is right for any tiles."""
        return Schedule.serial(len(self)) if self.offset else Schedule.of(self._rows, self.tile_bounds)

    @cached_property
    def pairs(self) -> Pairs:
        require_tables(len(self), self.width)
        return Pairs(*map(self.upload, pairs.distinct_pairs(self.host, self.offset, self.schedule)))

    @cached_property
    @torch.inference_mode(False)
    def places(self) -> Tensor:
        """As ``pairs.index`` for the pairs of neighbours, with n m for all off the pattern. It needs no host."""
        (n, m), neighbors, mask = self.neighbors.shape, self.neighbors.long(), self.mask
        require_tables(n, m)
        keys = (neighbors.where(mask, n - 1) + n * torch.arange(n, device=self.device)[:, None]).flatten()
        later, earlier = torch.tril_indices(m, m, -1, device=self.device)
        result = self.neighbors.new_full((n, m * (m + 1) // 2), n * m)
        for out, own, real in zip(
            *(each.split(_PAIRS_AT_ONCE // m**2 + 1) for each in (result, neighbors, mask)), strict=True
        ):
            found = torch.searchsorted(keys, wanted := own[:, later] * n + own[:, earlier]).clamp_max_(n * m - 1)
            out[:, : len(later)] = found.where((keys[found] == wanted) & real[:, later], n * m)
        return result

    @cached_property
    def overlaps(self) -> tuple[np.ndarray, np.ndarray]:
        """On the host, for each pair of a row's neighbours: the earlier's place among the later's own, or a spare."""
        return overlaps.places(self._rows, on_host(self.counts), self.width)

    @cached_property
    def _level(self) -> np.ndarray:
        return graph.levels(self._filled, self._counts)

    def coarsest(self, count: int) -> Tensor:
        """The first rows of ``levels.order``, without the rest of those tables."""
        rows = np.flatnonzero(self._level <= np.searchsorted(np.bincount(self._level).cumsum(), count))
        return self.upload(rows[np.argsort(self._level[rows], kind="stable")[:count]])

    @cached_property
    def levels(self) -> Levels:
        level = self._level
        order = np.argsort(level, kind="stable").astype(np.int32)
        position = graph.inverse(order)
        stops = np.cumsum(np.bincount(level)).tolist()
        renumbered = self.upload(position[np.maximum(self.host[order], 0)])
        return Levels(self.upload(order), self.upload(position), renumbered, list(pairwise([0, *stops])))

    @cached_property
    def closure(self) -> tuple["Pattern", Tensor]:
        """The pattern of the lower triangle of BᵀB, and where in its flattened values each of this one's falls."""
        neighbors, slots = pairs.closure(self.host, on_host(self.pairs.first), on_host(self.pairs.second))
        return Pattern(neighbors, self.device, tiles=self.tiles), self.upload(slots)


def _unpickle(neighbors: np.ndarray, place: Tensor, *rest: Any) -> Pattern:
    return Pattern(neighbors, place.device, *rest)


def on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def require_tables(rows: int, m: int) -> None:
    """Refuse a pattern whose table of pairs would be too large, or whose regressions would take too long."""
    remedy = "Lower num_neighbors, give the model a block_size of fewer rows"
    require_memory(2 * rows * m * (m + 1), f"Conditioning {rows:,} points on {m:,} each", remedy)
    require_neighbor_work(rows, m)
