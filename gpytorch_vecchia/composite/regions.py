"""Posteriors of blocks with their halos, at fixed parameters."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._errors import renumbered
from ..engine.engine import Engine
from ..engine.snapshot import Snapshot
from ..latent import Geometry
from ..prediction import Posterior
from ..prediction.patchwork import places_by_block
from .division import Division
from .fixed import FixedModel
from .halo import MOST_HALO, halo_rows
from .reach import Reach, reach

_MOST_JOINED = 4  # Blocks, as meet at a corner
_SMALL = 50_000  # Latent values whose posteriors are always affordable together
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

    def groups(self, labels: Tensor) -> list[tuple[Tensor, tuple[int, ...]]]:
        """For points in these blocks: the places of each group that one posterior can serve, with its blocks."""
        singles = places_by_block(labels)
        if len(singles) > max(_MOST_JOINED, _SMALL // self._values_per_block):
            return singles
        return [(torch.arange(len(labels), device=labels.device), tuple(block for _, (block,) in singles))]

    def posterior(self, blocks: tuple[int, ...], split: bool) -> tuple[Posterior, Sequence[Geometry]]:
        engine = self.engine(blocks)
        with renumbered(engine.rows):
            predictor = engine.predictor(self.fixed.kwargs, split)
        return predictor.posterior, predictor.geometries
