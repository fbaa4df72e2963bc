"""Jumping ahead with parameters that are heading for a bound, as a noise or a variance does when the data need none.

Near the bound the loss is linear in the parameter, and so has an exponential tail in its logarithm. L-BFGS then only
halves the distance to the bound with each step, and takes a dozen steps or more.
"""

import torch
from torch import Tensor

from .problem import Point

_STEPS = 3  # Successive steps that must follow an exponential tail before a jump
_LEAST_STEP = 0.2
_SHORTEST_JUMP = 2.0


class BoundJumps:
    """Watches the coordinates in the mask `bounded`. Each may jump towards its bound once."""

    def __init__(self, bounded: Tensor) -> None:
        self._watched, self._runs = bounded, torch.zeros_like(bounded, dtype=torch.long)
        self._origins = torch.full_like(bounded, -torch.inf, dtype=torch.float64)  # Where each jumped from

    def propose(self, old: Point, new: Point, negligible: float) -> Tensor | None:
        """After a step, the move that would leave a `negligible` gain in each tail, if there is any tail."""
        step = new.position - old.position
        decay = (new.gradient / old.gradient).log() / step  # One in a tail, and more on the way to an inner optimum
        follows = self._watched & (step < -_LEAST_STEP) & (new.gradient > 0) & ((decay - 1).abs() < 0.35)
        self._runs = (self._runs + 1) * follows
        lengths = (new.gradient / negligible).log()
        ready = (self._runs >= _STEPS) & (lengths > _SHORTEST_JUMP)
        self._watched = self._watched & ~ready
        self._origins = new.position.where(ready, self._origins)
        return -lengths.where(ready, 0) if bool(ready.any()) else None

    def way_back(self, point: Point, negligible: float) -> Tensor | None:
        """The move that undoes each jump after which the loss has come to fall away from the bound, if any has."""
        lengths = (self._origins - point.position).clamp_min(0)
        wrong = (lengths > _SHORTEST_JUMP) & (-point.gradient * lengths.exp() > negligible)
        self._origins = self._origins.masked_fill(wrong, -torch.inf)
        return lengths * wrong if bool(wrong.any()) else None

    @staticmethod
    def confirms(near: Point, far: Point) -> bool:
        """Whether the loss has fallen and still falls. If not, the jump has passed an inner optimum."""
        return far.loss < near.loss and bool((far.gradient > 0)[far.position != near.position].all())
