"""Choosing the rows of other blocks that a block's predictions need."""

import math
from collections.abc import Callable

import numpy as np

from .division import Division
from .reach import Reach

_MOST_STRONG, _MOST_FAINT, _MOST_SPREAD = 2.0, 0.5, 0.25  # Times the size of a block
MOST_HALO = _MOST_STRONG + _MOST_SPREAD
_BLOCKS_AROUND = 16  # The nearest, which are searched for the far sides of gaps
_STRETCHES = 3  # In the faint reach


def halo_rows(division: Division, block: int, at: Callable[[int], np.ndarray], reach: Reach, least: int) -> np.ndarray:
    """Those within the kernel's reach of the block, or the nearest if those are many or fewer than the `least`.

    Where the strongly correlated rows are many, they screen off the faintly correlated ones behind them. They screen
    only their own stretch of the border, so every stretch also gets an equal number of the rows that face it. Without
    those, a dense cluster at one place would leave a seam where the border runs through a gap at another.

    Args:
        at: gives the coordinates of a block's rows.
    """
    partition = division.partition
    faint, strong, spread = (math.ceil(most * division.size) for most in (_MOST_FAINT, _MOST_STRONG, _MOST_SPREAD))
    tiers = (least, np.inf), (faint, reach.faint), (strong, reach.strong)
    span = reach.faint if reach.faint < np.inf else np.ptp(at(block), axis=0).max()
    gaps, near, facing = partition.gaps(block), _Ranked(max(least, strong)), _Ranked(spread)
    for place, other in enumerate(sorted(set(division.blocks) - {block}, key=gaps.__getitem__)):
        needed = max(min([limit, *near.distances[count - 1 : count]]) for count, limit in tiers)
        if gaps[other] > max(needed, reach.faint if place < _BLOCKS_AROUND else 0):
            break
        rows, points = division.rows(other).numpy(), at(other)
        distances = partition.distances(block, points)
        may_stay = distances <= needed
        near.add(rows[may_stay], distances[may_stay], np.zeros_like(rows[may_stay]))
        if span > 0 and (within := distances <= reach.faint).any():
            feet = points[within].clip(partition.lower[block], partition.upper[block])
            facing.add(rows[within], distances[within], _cells(feet * (_STRETCHES / span)))
    kept = max(min(count, int(near.distances.searchsorted(limit, "right"))) for count, limit in tiers)
    return np.union1d(near.rows[:kept], facing.rows)


def _cells(points: np.ndarray) -> np.ndarray:
    """A label for each point's unit cell. It does no harm if two cells happen to share one."""
    return np.floor(points).astype(np.int64) @ np.random.default_rng(0).integers(2**62, size=points.shape[1])


class _Ranked:
    """The first `count` of the rows given so far: the nearest of each cell, then the second nearest, and so on."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.rows, self.distances, self._cells = np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64)

    def add(self, rows: np.ndarray, distances: np.ndarray, cells: np.ndarray) -> None:
        rows, cells = np.append(self.rows, rows), np.append(self._cells, cells)
        distances = np.append(self.distances, distances)
        order = distances.argsort(kind="stable")
        by_cell = cells[order].argsort(kind="stable")
        listed, turns = cells[order[by_cell]], np.empty_like(order)
        turns[by_cell] = np.arange(len(order)) - listed.searchsorted(listed)
        first = order[turns.argsort(kind="stable")[: self._count]]
        self.rows, self.distances, self._cells = rows[first], distances[first], cells[first]
