"""A short cut for parameters that are running to a bound, as a noise or a variance does when the data need none.

There the loss is linear in the parameter, and so exponential in its logarithm. L-BFGS then only halves the distance to
the bound with each step, and takes a dozen steps or more.
"""

import torch
from torch import Tensor

from .problem import Point

_STEPS = 3  # In a row, before a tail is believed
_LEAST_STEP = 0.2
_SHORTEST_LEAP = 2.0


class Tails:
    """Watches the coordinates in the mask `bounded`. Each gets one leap."""

    def __init__(self, bounded: Tensor) -> None:
        self._watched, self._runs = bounded, torch.zeros_like(bounded, dtype=torch.long)
        self._origins = torch.full_like(bounded, -torch.inf, dtype=torch.float64)  # Of the leaps

    def leap(self, old: Point, new: Point, negligible: float) -> Tensor | None:
        """After a step, the move that would leave a `negligible` gain in each tail, if there is any tail."""
        step = new.position - old.position
        decay = (new.gradient / old.gradient).log() / step  # One in a tail, and more on the way to an inner optimum
        follows = self._watched & (step < -_LEAST_STEP) & (new.gradient > 0) & ((decay - 1).abs() < 0.35)
        self._runs = (self._runs + 1) * follows
        lengths = (new.gradient / negligible).log()
        ready = (self._runs >= _STEPS) & (lengths > _SHORTEST_LEAP)
        self._watched = self._watched & ~ready
        self._origins = new.position.where(ready, self._origins)
        return -lengths.where(ready, 0) if bool(ready.any()) else None

    def regret(self, point: Point, negligible: float) -> Tensor | None:
        """The way back for coordinates whose loss now falls away from the bound. Each goes back once."""
        lengths = (self._origins - point.position).clamp_min(0)
        wrong = (lengths > _SHORTEST_LEAP) & (-point.gradient * lengths.exp() > negligible)
        self._origins = self._origins.masked_fill(wrong, -torch.inf)
        return lengths * wrong if bool(wrong.any()) else None

    @staticmethod
    def confirms(near: Point, far: Point) -> bool:
        """Whether the loss has fallen and still falls. If not, the leap has passed an inner optimum."""
        return far.loss < near.loss and bool((far.gradient > 0)[far.position != near.position].all())
