"""A pattern that was found on the device, and whose tables are made there."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from .pattern import Levels, Pattern, on_host
from .schedule import Schedule

_LEAST_LAYERS, _LANDMARKS = 32, 1024  # The first is for each factor of e in the number of rows.


def layer_bounds(n: int, m: int) -> np.ndarray:
    """A layer has a small share of the rows before it, so that few of a point's nearest are in its own."""
    bounds = [0]
    while bounds[-1] < n:
        bounds.append(bounds[-1] + max(bounds[-1] // max(_LEAST_LAYERS, m + 1), 1))
    return np.minimum(bounds, n)


class LayeredPattern(Pattern):
    """Runs of consecutive rows whose neighbours are all in runs of an earlier step.

    So the order of work is known without a look at the neighbours, which come to the host only if `host` is read.

    Args:
        neighbors: on the device, ascending in each row and padded at the end with −1.
        cuts, steps: each run's bounds, and its step.
    """

    @torch.inference_mode(False)
    def __init__(self, neighbors: Tensor, cuts: np.ndarray, steps: np.ndarray) -> None:
        self.cuts, self.steps, self.device, self.offset = cuts, steps, neighbors.device, 0
        self.landmarks, self.tiles, self._parts = np.arange(min(len(neighbors), _LANDMARKS)), None, ()
        real = neighbors >= 0
        self.neighbors, self.counts = neighbors.where(real, neighbors[:, :1].clamp_min(0)), real.sum(1).int()

    @classmethod
    def of_parts(cls, parts: Sequence["LayeredPattern"]) -> "LayeredPattern":
        """As `Pattern.stack`."""
        starts, width = [0, *accumulate(map(len, parts))], max(part.width for part in parts)
        shifted = [(part.neighbors + start).where(part.mask, -1) for part, start in zip(parts, starts, strict=False)]
        padded = [torch.nn.functional.pad(each, (0, width - each.shape[1]), value=-1) for each in shifted]
        cuts = np.concatenate([[0], *(part.cuts[1:] + start for part, start in zip(parts, starts, strict=False))])
        result = cls(torch.cat(padded), cuts, np.concatenate([part.steps for part in parts]))
        result._parts = parts
        return result

    @cached_property
    def host(self) -> np.ndarray:
        return on_host(self.neighbors.where(self.mask, -1))

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule.serial(len(self))

    @cached_property
    def _level(self) -> np.ndarray:
        return np.repeat(self.steps, np.diff(self.cuts))

    @cached_property
    @torch.inference_mode(False)
    def levels(self) -> Levels:
        order = self.upload(np.argsort(self._level, kind="stable"))
        position, stops = order.argsort().int(), np.bincount(self._level).cumsum().tolist()
        renumbered = position[self.neighbors.where(self.mask, 0)[order].long()]
        return Levels(order.int(), position, renumbered, list(pairwise([0, *stops])))


def stacked(parts: Sequence[Pattern]) -> Pattern:
    """As `Pattern.stack`, but layered parts stay on their device."""
    layered = [part for part in parts if isinstance(part, LayeredPattern)]
    return LayeredPattern.of_parts(layered) if len(layered) == len(parts) > 1 else Pattern.stack(parts)
