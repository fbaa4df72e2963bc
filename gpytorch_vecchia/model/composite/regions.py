"""Posteriors of blocks with their halos, at fixed parameters."""

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ... import settings
from ..._errors import renumbered, require_memory
from ..._warnings import quietly
from ...numerics.latent import Pinned
from ...numerics.neighbors.graph import on_host
from ..engine import Cache, Engine
from ..engine.data import sampled_rows
from ..engine.snapshot import Snapshot
from ..prediction import anchors
from ..prediction.joint import Joint
from ..prediction.patchwork import Group
from ..prediction.sampler import Region
from .division import Division
from .fixed import FixedModel
from .halo import MOST_HALO, halo_rows
from .reach import Crossing, Reach, reach
from .review import require_pooling

_MOST_JOINED = 4  # Blocks, as meet at a corner
_SMALL = 50_000  # Latent values whose posteriors are always affordable together
_NEARBY = 60  # Training rows around a point, whose draws all regions share
_BORDERS, _BORDER_ROWS = 2, 256  # At which predictions from both sides are compared
_MOST_SEAM = 0.25  # Their difference in standard deviations, as a root mean square
_COORDINATES_KEPT = 2**20  # Rows
_T = TypeVar("_T")


def _by_block(labels: Tensor) -> list[Group]:
    """Groups of one block each."""
    blocks, counts = labels.unique(return_counts=True)
    return list(zip(labels.argsort(stable=True).split(counts.tolist()), zip(blocks.tolist()), strict=True))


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

    If halos cannot stand for the other rows, as for a group whose levels lie all over, one posterior pools all blocks.

    Args:
        fixed: at the parameters to predict with. The `division` must serve it.
        snapshot: of the model at those parameters.
        pinned: the dense part that all blocks share.
    """

    def __init__(
        self,
        fixed: FixedModel,
        division: Division,
        snapshot: Snapshot,
        pinned: Pinned | None,
        crossings: list[Crossing],
    ) -> None:
        self.fixed, self.division, self.snapshot, self._pinned = fixed, division, snapshot, pinned
        self._crossings = crossings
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
        wanted = model.prediction_options.least_neighbors(model.num_neighbors)
        least, limits = wanted + math.ceil(2 * math.sqrt(wanted * division.size)), Reach(0.0, 0.0)
        if len(rows):
            features = self.fixed.features(rows)
            limits = reach(self.fixed.structure, features, division.axes.coordinates(self.fixed, features))
        return torch.from_numpy(halo_rows(division, block, self._at, limits, least))

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def is_pooled(self) -> bool:
        fixed, found = self.fixed, self._crossings
        if not found:
            return False
        worst = max(found, key=lambda each: (each.is_marked and not each.is_local, each.is_marked))
        is_cheap = fixed.data.size * (fixed.outputs or 1) <= _SMALL
        is_cheap = is_cheap and fixed.posterior_bytes(fixed.data.size) <= settings.memory_limit.value()
        if is_cheap or (worst.is_marked and not worst.is_local) or self._has_seams():
            require_pooling(fixed, worst)
            return True
        return False

    def _has_seams(self) -> bool:
        """Whether two blocks predict differently along their border, at any of a few."""
        fixed, division, blocks = self.fixed, self.division, self.division.blocks
        for block in blocks[len(blocks) // (2 * _BORDERS) :: max(len(blocks) // _BORDERS, 1)][:_BORDERS]:
            coordinates = division.at(fixed, rows := self.halo(block))
            nearest = division.partition.distances(block, coordinates).argsort()[
                : min(_BORDER_ROWS, len(rows) // 4 + 1)
            ]
            labels = division.partition.locate(coordinates[nearest])
            other = int(np.bincount(labels).argmax())
            features, sides = fixed.features(rows[nearest[labels == other]]), []
            for each in (block, other):
                with quietly():
                    region = region_of(self._engine((each,)), rows, fixed.kwargs, split=False)
                    joint = Joint(region.posterior, region.geometries, features)
                    sides.append(joint.mean()[:, :, 0])
            with quietly():
                variances = joint.covariances().diagonal(0, 1, 2).clamp_min(1e-300)
            if bool(((sides[0] - sides[1]).square() / variances).mean() > _MOST_SEAM**2):
                return True
        return False

    @property
    def parts(self) -> list[tuple[int, ...]]:
        """The blocks of each posterior that predicts."""
        return [tuple(self.division.blocks)] if self.is_pooled else list(zip(self.division.blocks))

    def singles(self, labels: Tensor) -> list[Group]:
        """For points in these blocks: those that each of the `parts` predicts."""
        if self.is_pooled:
            return [(torch.arange(len(labels), device=labels.device), self.parts[0])]
        return _by_block(labels)

    def engine(self, blocks: tuple[int, ...]) -> Engine:
        """Of the rows of these blocks and their halos."""
        return self._engine(self.parts[0] if self.is_pooled else blocks)

    def _engine(self, blocks: tuple[int, ...]) -> Engine:
        def build() -> Engine:
            halos = map(self.halo, blocks if len(blocks) < len(self.division.blocks) else ())
            rows = torch.cat([*map(self.division.rows, blocks), *halos]).unique()
            return Engine(
                self.fixed.engine.model, self.fixed.data.part(rows, blocks[0]), Cache(held=True, pinned=self._pinned)
            )

        most = (1 + MOST_HALO) * len(blocks) * self._values_per_block
        with torch.inference_mode(False), torch.no_grad():
            return self._engines.get(blocks, most, build)

    def groups(self, labels: Tensor) -> list[Group]:
        """For points in these blocks: all in one group if that is cheap, and else a group for each block."""
        singles = self.singles(labels)
        if len(singles) > max(_MOST_JOINED, _SMALL // self._values_per_block):
            return singles
        return [(torch.arange(len(labels), device=labels.device), self.joined(labels))]

    def joined(self, labels: Tensor) -> tuple[int, ...]:
        """The blocks of these points, if there is room for one posterior of them all."""
        blocks = tuple(labels.unique().tolist())
        if len(blocks) > _MOST_JOINED:
            rows = min((1 + MOST_HALO) * len(blocks) * self.division.size, self.fixed.data.size)
            size = self.fixed.posterior_bytes(math.ceil(rows))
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
        for places, (block,) in _by_block(labels):
            own = torch.cat([division.rows(block), self.halo(block)])
            tree, ranks = KDTree(division.at(fixed, own)), np.arange(1, min(_NEARBY, len(own)) + 1)
            rows.append(own[np.unique(tree.query(coordinates[on_host(places)], ranks)[1])])
        return fixed.features(torch.cat(rows).unique())


def region_of(engine: Engine, places: Tensor, kwargs: dict[str, Any], split: bool) -> Region:
    """For the points at these `places`, which the engine's posterior serves."""
    with renumbered(engine.rows):
        predictor = engine.predictor(kwargs, split)
    return Region(places, predictor.posterior, predictor.geometries, engine.rows, engine.model.solver.accuracy)
