"""Which rows of a triangular pattern can be worked on at the same time."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy import ndarray

from .jit import compiled, run
from .rows import Table, row


@compiled
def _earliest_steps(neighbors: Table, tiles: ndarray, steps: ndarray, free: ndarray) -> None:
    """Each tile goes one step after the last that touches any of the same rows. `free` is that step for each row."""
    for tile in range(len(steps)):
        step = 0
        for i in range(tiles[tile], tiles[tile + 1]):
            for j in row(neighbors, i):
                step = max(step, free[j])
        for i in range(tiles[tile], tiles[tile + 1]):
            free[i] = step + 1
            for j in row(neighbors, i):
                free[j] = step + 1
        steps[tile] = step


@compiled
def _dependent_steps(neighbors: ndarray, tiles: ndarray, steps: ndarray, ready: ndarray) -> None:
    for tile in range(len(steps)):
        step = 0
        for i in range(tiles[tile], tiles[tile + 1]):
            for s in range(neighbors.shape[1]):
                step = max(step, ready[neighbors[i, s] + 1])
        for i in range(tiles[tile], tiles[tile + 1]):
            ready[i + 1] = step + 1
        steps[tile] = step


def dependent_steps(neighbors: ndarray, tiles: ndarray) -> ndarray:
    """For each tile, the first step after those of the other tiles that hold its neighbours. Padding is −1."""
    steps = np.empty(len(tiles) - 1, np.int64)
    run(_dependent_steps, neighbors, tiles, steps, np.zeros(len(neighbors) + 1, np.int32))
    return steps


@dataclass(frozen=True, eq=False)
class Schedule:
    """Tiles of consecutive rows, in steps. The tiles of a step touch no row in common, as their own or as a neighbour.

    Tiles that do share a row keep their order. So a sweep by steps, forwards or backwards, does to each row exactly
    what a sweep by rows does, however the tiles of a step are divided among threads.

    Attributes:
        starts, stops: each tile's rows, step by step.
        steps: the bounds of each step's tiles.
    """

    starts: ndarray
    stops: ndarray
    steps: ndarray
    derived: dict[Any, Any] = field(default_factory=dict, repr=False)  # What the back ends have worked out from it

    @staticmethod
    @lru_cache(256)
    def serial(rows: int) -> "Schedule":
        """Shared, so that its plans are worked out once."""
        return Schedule(np.array([0]), np.array([rows]), np.array([0, 1]))

    @classmethod
    def of(cls, neighbors: Table, tiles: ndarray) -> "Schedule":
        """For the bounds of some `tiles`. Sweeps add zeros where padding points, so that counts as a neighbour."""
        if len(tiles) <= 2:
            return cls.serial(int(tiles[-1]))
        steps = np.empty(len(tiles) - 1, np.int64)
        run(_earliest_steps, neighbors, tiles, steps, np.zeros(tiles[-1], np.int32))
        order = np.argsort(steps, kind="stable")
        return cls(tiles[:-1][order], tiles[1:][order], np.append(0, np.bincount(steps).cumsum()))

    @cached_property
    def rows(self) -> int:
        return int(self.stops.max())

    @cached_property
    def tile_of_row(self) -> ndarray:
        return np.repeat(
            np.arange(len(self.starts), dtype=np.uint32), (self.stops - self.starts)[self.starts.argsort()]
        )

    def speed_up(self, threads: int) -> float:
        """The most that `threads` can gain: a step lasts for its longest tile, or for an even share of its rows."""
        sizes, firsts = self.stops - self.starts, self.steps[:-1]
        path = np.maximum(np.maximum.reduceat(sizes, firsts), np.add.reduceat(sizes, firsts) / threads).sum()
        return float(self.rows / path) if path else 1.0
