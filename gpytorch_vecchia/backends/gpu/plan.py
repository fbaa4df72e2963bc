"""The order of a sweep on a GPU: a launch for each step, and within it a program for each tile."""

from itertools import pairwise, takewhile
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..pattern import Pattern

# An estimate, not a measurement: some 20 µs for a launch from Python, and a trip to the L2 cache and back for a row.
_ROWS_PER_LAUNCH = 32
LANES = 16  # The most tiles that one program takes side by side


class Front(NamedTuple):
    """A plan's first steps, which have so few tiles that in a solve one program can take them all."""

    rows: Tensor  # (turns, LANES) int64: the rows that go together, or −1
    steps: int


class Plan(NamedTuple):
    bounds: Tensor  # (tiles, 2) int64: each tile's first row, and the row after its last
    steps: list[tuple[int, int]]  # Each step's first tile, and the tile after its last
    front: Front | None = None


PLANS: WeakKeyDictionary[Pattern, Plan] = WeakKeyDictionary()


def _side_by_side(bounds: np.ndarray) -> np.ndarray:
    """The part of `Front.rows` for one step's tiles."""
    starts, stops = np.pad(bounds, ((0, LANES - len(bounds)), (0, 0))).T
    rows = starts + np.arange((stops - starts).max())[:, None]
    return np.where(rows < stops, rows, -1)


def by_tiles(pattern: Pattern, lanes: int = LANES) -> Plan:
    """The pattern's schedule. Its front ends at the first step with more than `lanes` tiles."""
    schedule = pattern.schedule
    bounds, steps = np.stack([schedule.starts, schedule.stops], 1), list(pairwise(schedule.steps.tolist()))
    narrow = [_side_by_side(bounds[a:b]) for a, b in takewhile(lambda step: step[1] - step[0] <= lanes, steps)]
    front = Front(pattern.upload(np.concatenate(narrow)), len(narrow)) if len(narrow) > 1 else None
    return Plan(pattern.upload(bounds), steps, front)


def by_levels(pattern: Pattern) -> Plan:
    """Each row is a tile of its own, and each level a step."""
    rows = pattern.levels.order.long()
    return Plan(torch.stack([rows, rows + 1], 1), pattern.levels.spans)


def plan_for(pattern: Pattern) -> Plan:
    """Whichever of the two costs less, counting its launches and the rows on its critical path."""
    if pattern not in PLANS:
        schedule = pattern.schedule
        sizes = schedule.stops - schedule.starts
        tiles_cost = sum(_ROWS_PER_LAUNCH + sizes[a:b].max(initial=0) for a, b in pairwise(schedule.steps))
        levels_cost = (_ROWS_PER_LAUNCH + 1) * len(pattern.levels.spans)
        PLANS[pattern] = by_tiles(pattern) if tiles_cost <= levels_cost else by_levels(pattern)
    return PLANS[pattern]
