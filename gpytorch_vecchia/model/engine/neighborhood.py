"""When learned features and lengthscales have moved far enough to call for new neighbours."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._errors import require_count
from ...numerics.latent import Geometry
from ...numerics.neighbors import Locations

WORTH_A_SEARCH = 0.02  # The distortion of the metric that a scheduled search acts on
ANY_CHANGE = 1e-6
_CONTRASTS, _ROWS_PER_CONTRAST = 32, 8


@dataclass(frozen=True)
class RefreshSchedule:
    """When training searches for neighbours again: after `interval` steps, then after ever longer gaps.

    A step is an evaluation of the objective with gradients on, or one iteration of `fit`. A search that is due is
    skipped if the metric has only been scaled, or has changed by less than 2%. So an isotropic kernel on fixed inputs
    is searched once.

    Attributes:
        interval: the first gap, in steps.
        growth: each gap is this many times the last. One gives a fixed interval.
    """

    interval: int = 1
    growth: float = 1.02

    def __post_init__(self) -> None:
        require_count(self.interval, "interval")
        if not 1 <= self.growth < math.inf:
            raise ValueError(f"growth must be at least 1, not {self.growth!r}.")

    def is_due(self, step: int) -> bool:
        """Whether a gap ends with this step."""
        return self._gaps_ended(step) > self._gaps_ended(max(step - 1, 0))

    def _gaps_ended(self, step: int) -> int:
        intervals = step / self.interval
        return int(1e-9 + (intervals if self.growth == 1 else math.log(1 + intervals * (self.growth - 1), self.growth)))


def sketch(coordinates: Tensor) -> Tensor:
    """A few fixed random contrasts of the rows. They show a change of metric, and are too few to give a row away."""
    count = max(min(len(coordinates) // _ROWS_PER_CONTRAST, _CONTRASTS), 1)
    contrasts = torch.from_numpy(np.random.default_rng(0).normal(size=(count, len(coordinates)))).to(coordinates)
    return (contrasts - contrasts.mean(1, keepdim=True)) @ (coordinates - coordinates[0])


def distortion(old: Tensor, new: Tensor) -> float:
    """Given their sketches, how far two sets of coordinates are from differing by a shift and one common scale."""
    if old.shape != new.shape:
        return math.inf
    old_size, new_size = old.norm(dim=0), new.norm(dim=0)
    varying, stretch = old_size > 0, (new_size / old_size).log()
    spread = stretch.where(varying, -torch.inf).max() - stretch.where(varying, torch.inf).min()
    turn = (new / new_size - old / old_size).norm(dim=0).where(varying, 0).max()
    return float(spread.maximum(turn).where((varying == (new_size > 0)).all(), torch.inf))


class Searched(NamedTuple):
    graph: Locations  # A `NeighborGraph`, unless the model is small
    metric_sample: Tensor  # The sketch of a few rows, at the time of the search

    def is_stale(self, geometry: Geometry, tolerance: float) -> bool:
        return distortion(self.metric_sample, sketch(geometry.metric_sample())) > tolerance
