"""Solves with a unit lower triangular matrix, in place and in one launch.

The rows are cut into short pieces, and each piece's own triangle is inverted beforehand. A program then takes a piece
at once, for a panel of columns. Programs draw tickets, which go through the pieces step by step, and each waits until
the earlier steps have finished. It waits only for lower tickets, whose programs are running, so none waits for ever.
"""

import torch
import triton.language as tl
from torch import Tensor

from ..pattern import Pattern
from .launch import Kernel, add, parts
from .plan import PIECE, pieces_of

_COLUMNS = 4
_EARLY, _SLOTS = tl.constexpr(32), tl.constexpr(8)  # The neighbours that are loaded ahead, and then at a time


@Kernel
def _solve(
    turns: tl.tensor,
    board: tl.tensor,
    neighbors: tl.tensor,
    values: tl.tensor,
    inverses: tl.tensor,
    scale: tl.tensor,
    x: tl.tensor,
    ups: tl.int64,
    m: tl.int64,
    k: tl.int64,
    PIECE: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """The first `ups` turns go upward. If there are any, the downward ones first divide by `scale`."""
    panels = (k + COLUMNS - 1) // COLUMNS
    ticket = tl.atomic_add(board, 1).to(tl.int64)
    turn, panel = ticket // panels, ticket % panels
    piece, start, stop = tl.load(turns + 4 * turn), tl.load(turns + 4 * turn + 1), tl.load(turns + 4 * turn + 2)
    earlier, finished = tl.load(turns + 4 * turn + 3), board + 1 + panel
    row, other = tl.arange(0, PIECE)[:, None, None], tl.arange(0, PIECE)[None, :, None]
    column, lane = panel * COLUMNS + tl.arange(0, COLUMNS)[None, None, :], tl.arange(0, _SLOTS)[None, :, None]
    inverse = tl.load(inverses + piece * PIECE * PIECE + tl.where(turn < ups, row + other * PIECE, row * PIECE + other))
    real, here = start + row < stop, x + (start + row) * k + column
    # All that no other program writes is loaded before the wait, which keeps it off the critical path.
    slot = tl.arange(0, _EARLY)[None, :, None]
    early, is_early = (start + row) * m + slot, real & (slot < m)
    places, entries = tl.load(neighbors + early, is_early, 0), tl.load(values + early, is_early, 0)
    is_far = (entries != 0) & (places < start)
    divisor = tl.load(scale + start + row, start + row < tl.where((ups > 0) & (turn >= ups), stop, 0), 1)
    while tl.atomic_add(finished, 0, sem="acquire") < earlier:
        pass
    tl.debug_barrier()
    # Other programs have written to x, so its loads must not come from this processor's cache.
    own = tl.load(here, real & (column < k), 0, volatile=True) / divisor
    if turn >= ups:
        known = tl.load(x + places.to(tl.int64) * k + column, is_far & (column < k), 0, volatile=True)
        own += tl.sum(entries * known, 1, keep_dims=True)
        for first in range(_EARLY, m, _SLOTS):
            at, used = (start + row) * m + first + lane, real & (first + lane < m)
            j, value = tl.load(neighbors + at, used, 0).to(tl.int64), tl.load(values + at, used, 0)
            there = tl.load(x + j * k + column, (value != 0) & (j < start) & (column < k), 0, volatile=True)
            own += tl.sum(value * there, 1, keep_dims=True)
    own = tl.sum(inverse * tl.permute(own, (1, 0, 2)), 1, keep_dims=True)
    tl.debug_barrier()
    tl.store(here, own, real & (column < k))
    if turn < ups:
        add(x + places.to(tl.int64) * k + column, entries * own, is_far & (column < k))
        for first in range(_EARLY, m, _SLOTS):
            at, used = (start + row) * m + first + lane, real & (first + lane < m)
            j, value = tl.load(neighbors + at, used, 0).to(tl.int64), tl.load(values + at, used, 0)
            add(x + j * k + column, value * own, (value != 0) & (j < start) & (column < k))
    tl.debug_barrier()
    tl.atomic_add(finished, 1, sem="release")


class Triangle:
    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self._pieces = pieces = pieces_of(pattern)
        self._matrix = pattern.neighbors, values.contiguous()
        blocks = values.new_zeros(len(pieces.down), PIECE, PIECE)
        blocks.view(-1).index_add_(0, pieces.targets, self._matrix[1].take(pieces.sources), alpha=-1)
        eye = torch.eye(PIECE, dtype=values.dtype, device=values.device)
        self._inverses = torch.linalg.solve_triangular(blocks, eye, upper=False, unitriangular=True).contiguous()

    def solve(self, x: Tensor, transposed: bool) -> Tensor:
        turns = self._pieces.up if transposed else self._pieces.down
        return self._run(turns, len(turns) * transposed, self._inverses, x)

    def gram_solve(self, scale: Tensor, x: Tensor) -> Tensor:
        return self._run(self._pieces.both, len(self._pieces.up), scale, x)

    def _run(self, turns: Tensor, ups: int, scale: Tensor, x: Tensor) -> Tensor:
        x, m, k = x.clone(memory_format=torch.contiguous_format), self._matrix[0].shape[1], x.shape[1]
        columns = 1 if k == 1 else _COLUMNS
        board = turns.new_zeros(1 + parts(k, columns))
        arguments = turns, board, *self._matrix, self._inverses, scale, x, ups, m, k
        _solve(len(turns) * parts(k, columns), *arguments, PIECE=PIECE, COLUMNS=columns, num_warps=8)
        return x
