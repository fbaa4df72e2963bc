"""The order of work on a GPU. Kernels add atomically, so rows that only share a neighbour may go together."""

from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..layered import LayeredPattern
from ..pattern import Pattern
from ..schedule import dependent_steps

# An estimate, not a measurement: some 20 µs for a launch from Python, and a trip to the L2 cache and back for a row.
_ROWS_PER_LAUNCH = 32
PIECE = 32  # Rows


class Plan(NamedTuple):
    """For a sweep with a launch for each step, and within it a program that walks the rows of each tile."""

    bounds: Tensor  # (tiles, 2) int64: each tile's first row, and the row after its last
    steps: list[tuple[int, int]]  # Each step's first tile, and the tile after its last
    depth: int  # The rows that are walked one after another


class Pieces(NamedTuple):
    """For solves.

    Attributes:
        down, up, both: a row for each turn, with its piece, that piece's bounds, and how many turns must finish first.
        sources, targets: the flat places of the entries within pieces, in the pattern and in the pieces' matrices.
        depth: the turns of a solve that follow one another.
    """

    down: Tensor
    up: Tensor
    both: Tensor
    sources: Tensor
    targets: Tensor
    depth: int


PLANS: WeakKeyDictionary[Pattern, Plan] = WeakKeyDictionary()
_PIECES: WeakKeyDictionary[Pattern, Pieces] = WeakKeyDictionary()


def by_tiles(pattern: Pattern) -> Plan:
    tiles = pattern.tile_bounds
    steps = dependent_steps(pattern.host, tiles)
    bounds = np.stack([tiles[:-1], tiles[1:]], 1)[steps.argsort(kind="stable")]
    spans = list(pairwise([0, *np.bincount(steps).cumsum().tolist()]))
    return Plan(pattern.upload(bounds), spans, sum(int(np.diff(bounds[a:b]).max()) for a, b in spans))


def by_levels(pattern: Pattern) -> Plan:
    """Each row is a tile of its own, and each level a step."""
    rows = pattern.levels.order.long()
    return Plan(torch.stack([rows, rows + 1], 1), pattern.levels.spans, len(pattern.levels.spans))


def plan_for(pattern: Pattern) -> Plan:
    """Whichever of the two costs less, counting its launches and the rows on its critical path."""
    if pattern not in PLANS:
        plans = [by_levels(pattern)] if isinstance(pattern, LayeredPattern) else [by_tiles(pattern), by_levels(pattern)]
        PLANS[pattern] = min(plans, key=lambda plan: _ROWS_PER_LAUNCH * len(plan.steps) + plan.depth)
    return PLANS[pattern]


def _cut(pattern: Pattern) -> tuple[np.ndarray, ...]:
    """The pieces' bounds and steps, and the `sources` and `targets` of the entries within them."""
    runs = pattern.cuts if isinstance(pattern, LayeredPattern) else pattern.tile_bounds
    cuts = np.concatenate([*(np.arange(a, b, PIECE) for a, b in pairwise(runs)), [len(pattern)]])
    if isinstance(pattern, LayeredPattern):
        return cuts, pattern.steps[runs.searchsorted(cuts[:-1], "right") - 1], cuts[:0], cuts[:0]
    piece, neighbors = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts)), pattern.host
    rows, slots = np.nonzero(neighbors >= cuts[piece, None])
    starts = cuts[piece[rows]]
    targets = (piece[rows] * PIECE + rows - starts) * PIECE + neighbors[rows, slots] - starts
    return cuts, dependent_steps(neighbors, cuts), rows * pattern.width + slots, targets


def pieces_of(pattern: Pattern) -> Pieces:
    if pattern not in _PIECES:
        cuts, steps, *within = _cut(pattern)

        def turns(steps: np.ndarray) -> np.ndarray:
            order = steps.argsort(kind="stable")
            return np.column_stack([order, cuts[order], cuts[order + 1], steps[order].searchsorted(steps[order])])

        down, up = turns(steps), turns(-steps)
        tables = down, up, np.vstack([up, down + [0, 0, 0, len(up)]]), *within
        uploaded = [pattern.upload(table.astype(np.int64)) for table in tables]
        _PIECES[pattern] = Pieces._make([*uploaded, int(steps.max()) + 1])
    return _PIECES[pattern]
