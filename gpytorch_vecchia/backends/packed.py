"""A pattern whose rows differ too much in length to be padded."""

from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from .pattern import Pattern
from .rows import SPARE, Packed


class PackedPattern(Pattern):
    """Its `neighbors`, and all values on it, are vectors in the layout of `Packed`.

    Only the compiled back end takes it, and only for what a preconditioner needs: the incomplete factorisation and its
    reverse sweep, solves, `scatter`, `gram`, its derivative, and the quadratic forms. It is never saved.

    Args:
        columns: those of each row in turn, ascending.
        counts: the rows' lengths.
    """

    def __init__(self, columns: ndarray, counts: ndarray, tiles: ndarray) -> None:
        self.device, self.offset, self.tiles, self._parts = torch.device("cpu"), 0, tiles, ()
        self.starts = np.append(0, (counts + SPARE).cumsum())
        neighbors = np.zeros(self.starts[-1], np.int32)
        neighbors[self.slots(counts)] = columns
        self.neighbors, self.counts = self.upload(neighbors), self.upload(counts.astype(np.int32))

    @staticmethod
    def slots(counts: ndarray) -> ndarray:
        """The place of each entry, given the rows' lengths."""
        return np.arange(counts.sum()) + SPARE * np.repeat(np.arange(len(counts)), counts)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def width(self) -> int:
        return max(int(self.counts.max()), 1)

    def table(self, values: ndarray) -> Packed:
        return Packed(values, self.starts)
