"""Posteriors of blocks with their halos, at fixed parameters."""

import math
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._errors import renumbered, require_memory
from ..engine.engine import Engine
from ..engine.snapshot import Snapshot
from ..neighbors.graph import on_host
from ..prediction import anchors
from ..prediction.patchwork import Group, places_by_block
from ..prediction.sampler import Region
from .coarse import sampled_rows
from .division import Division
from .fixed import FixedModel
from .halo import MOST_HALO, halo_rows
from .reach import Reach, reach

_MOST_JOINED = 4  # Blocks, as meet at a corner
_SMALL = 50_000  # Latent values whose posteriors are always affordable together
_BYTES_PER_VALUE = 4096  # That a posterior takes while it is built and used
_NEARBY = 60  # Training rows around a point, whose draws all regions share
_COORDINATES_KEPT = 2**20  # Rows
_T = TypeVar("_T")


class _Recent(Generic[_T]):
    """The last result, and as many earlier ones as fit in the `room`. Room is made before the next is computed."""

    def __init__(self, room: float) -> None:
        self._room, self._lock = room, threading.RLock()
        self._known: dict[Any, tuple[float, _T]] = {}

    def get(self, key: Any, size: float, compute: Callable[[], _T]) -> _T:
        with self._lock:
            if key not in self._known:
                free = self._room - size - sum(taken for taken, _ in self._known.values())
                while self._known and free < 0:
                    free += self._known.pop(next(iter(self._known)))[0]
            self._known[key] = self._known.pop(key) if key in self._known else (size, compute())
            return self._known[key][1]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._room,)


class Regions:
    """A block's halo depends on the training rows alone, so a point's prediction ignores the other test points.

    Args:
        fixed: at the parameters to predict with. The `division` must serve it.
        snapshot: of the model at those parameters.
    """

    def __init__(self, fixed: FixedModel, division: Division, snapshot: Snapshot) -> None:
        self.fixed, self.division, self.snapshot = fixed, division, snapshot
        self.derived: dict[Any, Any] = {}  # What `Engine.remembered` keeps
        self._values_per_block = division.size * (fixed.outputs or 1)
        self._engines: _Recent[Engine] = _Recent(_SMALL)
        self._coordinates: _Recent[np.ndarray] = _Recent(_COORDINATES_KEPT)

    def _at(self, block: int) -> np.ndarray:
        rows = self.division.rows(block)
        return self._coordinates.get(block, len(rows), lambda: self.division.at(self.fixed, rows))

    def halo(self, block: int) -> Tensor:
        division, rows, model = self.division, self.division.rows(block), self.fixed.engine.model
        if len(division) == 1:
            return rows[:0]
        # In a plane, this many lie within a few spacings of the border, so points there have all their neighbours.
        wanted = model.prediction_options.num_neighbors or 2 * model.num_neighbors
        least, limits = wanted + math.ceil(2 * math.sqrt(wanted * division.size)), Reach(0.0, 0.0)
        if len(rows):
            features = self.fixed.features(rows)
            limits = reach(self.fixed.structure, features, division.axes.coordinates(self.fixed, features))
        return torch.from_numpy(halo_rows(division, block, self._at, limits, least))

    def engine(self, blocks: tuple[int, ...]) -> Engine:
        """Of the rows of these blocks and their halos."""

        def build() -> Engine:
            rows = torch.cat([*map(self.division.rows, blocks), *map(self.halo, blocks)]).unique()
            return Engine(self.fixed.engine.model, self.fixed.data.part(rows, blocks[0]))

        most = (1 + MOST_HALO) * len(blocks) * self._values_per_block
        with torch.inference_mode(False), torch.no_grad():
            return self._engines.get(blocks, most, build)

    def groups(self, labels: Tensor) -> list[Group]:
        """For points in these blocks: all in one group if that is cheap, and else a group for each block."""
        singles = places_by_block(labels)
        if len(singles) > max(_MOST_JOINED, _SMALL // self._values_per_block):
            return singles
        return [(torch.arange(len(labels), device=labels.device), self.joined(labels))]

    def joined(self, labels: Tensor) -> tuple[int, ...]:
        """The blocks of these points, if there is room for one posterior of them all."""
        blocks = tuple(labels.unique().tolist())
        if len(blocks) > _MOST_JOINED:
            rows = min((1 + MOST_HALO) * len(blocks) * self.division.size, self.fixed.data.size)
            size = _BYTES_PER_VALUE * rows * (self.fixed.outputs or 1)
            request = f"A covariance between points in {len(blocks):,} blocks"
            require_memory(size, request, "Use variances or samples, ask for points in fewer blocks")
        return blocks

    def region(self, places: Tensor, blocks: tuple[int, ...], split: bool) -> Region:
        """For the points at these `places`, which lie in these blocks."""
        return region_of(self.engine(blocks), places, self.fixed.kwargs, split)

    def surroundings(self, features: Tensor, labels: Tensor) -> Tensor:
        """The features of the training rows near points in these blocks, and of others from all over."""
        fixed, division = self.fixed, self.division
        rows, coordinates = [sampled_rows(fixed.data.size, anchors.ANCHORS)], division.axes.coordinates(fixed, features)
        for places, (block,) in places_by_block(labels):
            own = torch.cat([division.rows(block), self.halo(block)])
            tree, ranks = KDTree(division.at(fixed, own)), np.arange(1, min(_NEARBY, len(own)) + 1)
            rows.append(own[np.unique(tree.query(coordinates[on_host(places)], ranks)[1])])
        return fixed.features(torch.cat(rows).unique())


def region_of(engine: Engine, places: Tensor, kwargs: dict[str, Any], split: bool) -> Region:
    """For the points at these `places`, which the engine's posterior serves."""
    with renumbered(engine.rows):
        predictor = engine.predictor(kwargs, split)
    return Region(places, predictor.posterior, predictor.geometries, engine.rows, engine.model.solver.accuracy)
