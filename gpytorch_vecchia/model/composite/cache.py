"""What a model in blocks keeps between evaluations."""

from dataclasses import dataclass, field
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import settings
from ...backends import Pattern
from ...numerics.latent import Pinned, Signature
from ...numerics.neighbors import NeighborGraph
from ...numerics.neighbors.graph import on_host
from ..engine import Cache, Model, TrainingData
from ..engine.cache import WarmStart
from ..engine.checksum import checksum
from ..engine.neighborhood import Searched
from .division import Division

_SHARE_KEPT = 0.25  # Of the memory limit


class _Packed(NamedTuple):
    """A graph on the host, in the narrowest integers, and without the much larger tables that are derived from it."""

    neighbors: np.ndarray
    rows: np.ndarray
    locations: np.ndarray
    landmarks: np.ndarray
    tiles: np.ndarray | None
    metric_sample: Tensor

    @classmethod
    def of(cls, searched: Searched) -> "_Packed":
        graph = searched.graph
        assert isinstance(graph, NeighborGraph)
        pattern = graph.pattern
        narrow = np.min_scalar_type(-len(graph.locations))
        arrays = pattern.host, on_host(graph.rows), on_host(graph.locations), pattern.landmarks
        neighbors, rows, locations, landmarks = (each.astype(narrow) for each in arrays)
        return cls(neighbors, rows, locations, landmarks, pattern.tiles, searched.metric_sample)

    @property
    def size(self) -> int:
        return sum(each.nbytes for each in self if each is not None)

    def equals(self, other: "_Packed") -> bool:
        arrays: Any = zip(self[:-1], other[:-1], strict=True)
        return self.metric_sample is other.metric_sample and all(starmap(np.array_equal, arrays))

    def on(self, device: torch.device) -> Searched:
        rows, locations, landmarks = (each.astype(np.int64) for each in (self.rows, self.locations, self.landmarks))
        pattern = Pattern(self.neighbors.astype(np.int32, copy=False), device, landmarks=landmarks, tiles=self.tiles)
        return Searched(NeighborGraph(pattern.upload(rows), pattern.upload(locations), pattern), self.metric_sample)


class _Kept(NamedTuple):
    search: Any  # What the graphs were searched for
    checksum: int | None  # Of the block's inputs
    graphs: dict[Signature | None, _Packed]
    warm_start: WarmStart | None
    size: int


class Store:
    """The neighbours and warm starts of as many blocks as fit in a quarter of the memory limit.

    The other blocks are searched again and start cold each time, which changes only how long they take.
    """

    def __init__(self) -> None:
        self._kept: dict[int, _Kept] = {}
        self._size = 0

    def cache_of(self, block: int, part: TrainingData, search: Any) -> Cache:
        """With whatever has been kept about this block and still holds."""
        cache, kept = Cache(held=True), self._kept.get(block)
        if kept is not None and kept.checksum == checksum(part.inputs):
            cache.warm_start, cache.checksum = kept.warm_start, kept.checksum
            if kept.search == search:
                cache.graphs = {key: each.on(part.targets.device) for key, each in kept.graphs.items()}
        return cache

    def keep(self, block: int, cache: Cache, search: Any) -> None:
        graphs = {key: _Packed.of(each) for key, each in cache.graphs.items()}
        values, sites, *_ = cache.warm_start or (None, None)
        tensors = [each for each in (values, *(sites or ())) if isinstance(each, Tensor)]
        size = sum(each.size for each in graphs.values()) + sum(each.nbytes for each in tensors)
        if (old := self._kept.pop(block, None)) is not None:
            self._size -= old.size
            # New copies at every pass would leave holes in the heap, as large as the store each time.
            graphs |= {key: each for key, each in old.graphs.items() if key in graphs and each.equals(graphs[key])}
        if self._size + size <= _SHARE_KEPT * settings.memory_limit.value():
            self._kept[block] = _Kept(search, cache.checksum, graphs, cache.warm_start, size)
            self._size += size

    def without_warm_starts(self) -> "Store":
        result = Store()
        result._kept, result._size = (
            {key: each._replace(warm_start=None) for key, each in self._kept.items()},
            self._size,
        )
        return result


@dataclass(eq=False, kw_only=True)
class BlockCache(Cache):
    """The cache of a model in blocks of `size` rows. Only `size`, `frozen` and `steps` are saved.

    Attributes:
        frozen: the model's tensors at the last search, which decide the blocks and their neighbours.
        shared: where the dense part last ended, and `shared_at` any tensors at which that is its posterior mean.
        next_review: the count of `evaluations` at which the blocks are next compared with the kernel's reach.
    """

    NEIGHBORS = "frozen", "division", "steps"

    size: int
    frozen: dict[str, Tensor] | None = None
    division: Division | None = None
    store: Store = field(default_factory=Store)
    shared: Pinned | None = None
    shared_at: dict[str, Tensor] | None = None
    evaluations: int = 0
    next_review: float | None = None

    def forget_posterior(self) -> None:
        super().forget_posterior()
        self.shared_at = None
        self.store = self.store.without_warm_starts()


def block_size_of(model: Model) -> int | None:
    """None if it has no blocks, whatever a subclass keeps under the name `block_size`."""
    return cache.size if isinstance(cache := model._vecchia_cache, BlockCache) else None
