"""Keeping a model's neighbour graph in step with its learned features and lengthscales."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._errors import NonFiniteError, first_bad_row, require_count
from ..latent import Covariance, KernelMetric
from ..neighbors import NeighborGraph

Metric = Callable[[Tensor], Tensor]

WORTH_A_SEARCH = 0.02  # The distortion of the metric that a scheduled search acts on
ANY_CHANGE = 1e-6
_WITNESSES = 256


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


class Geometry:
    """The training rows as the neighbour search sees them now. `inputs` are what `forward` made them from."""

    def __init__(self, covariance: Covariance, metric: Metric | None, inputs: tuple[Tensor, ...] = ()) -> None:
        self.inputs, self._covariance = inputs, covariance
        self.learned, self.features = covariance.features.requires_grad, covariance.features.detach()
        self._kernel_metric = KernelMetric(covariance)
        self._metric = self._kernel_metric if metric is None else metric
        self.keys = self.features[:, self._kernel_metric.used]

    @torch.no_grad()
    def coordinates(self, features: Tensor) -> Tensor:
        result = self._metric(features)
        result = result[:, None] if result.dim() == 1 else result
        if result.dim() != 2 or len(result) != len(features) or not result.shape[1]:
            raise ValueError(
                f"neighbor_metric must return one row for each of {len(features)}, not {tuple(result.shape)}."
            )
        if (row := first_bad_row(features.isfinite().all(1) & result.isfinite().all(1))) is not None:
            raise NonFiniteError(
                f"The kernel's inputs, divided by its lengthscales, are NaN or infinite in row {row}. Check the "
                "kernel's parameters, any network that feeds it, and neighbor_metric."
            )
        return result.double()

    def search_coordinates(self, rows: slice = slice(None)) -> Tensor:
        """Those of the training rows. Rows of zero variance are useless neighbours, and lie far off on a new axis."""
        result, silent = self.coordinates(self.features[rows]), self._covariance.silent
        if silent is None:
            return result
        diameter = (result.amax(0) - result.amin(0)).norm()
        return torch.cat([result, 2 * diameter.where(diameter > 0, 1) * silent[rows, None]], 1)

    def witnesses(self) -> Tensor:
        """The coordinates of a few rows, by which a change of metric is noticed."""
        return self.search_coordinates(slice(None, None, len(self.features) // _WITNESSES + 1)).cpu()


def _distortion(old: Tensor, new: Tensor) -> float:
    """How far two sets of coordinates are from differing by a shift and one common scale."""
    if old.shape != new.shape:
        return math.inf
    old, new = old - old[0], new - new[0]
    old_size, new_size = old.norm(dim=0), new.norm(dim=0)
    varying = old_size > 0
    if not torch.equal(varying, new_size > 0):
        return math.inf
    if not varying.any():
        return 0.0
    stretch = (new_size / old_size)[varying].log()
    return float(max(stretch.max() - stretch.min(), (new / new_size - old / old_size)[:, varying].norm(dim=0).max()))


@dataclass
class Neighborhood:
    """A graph, and what is needed to tell when it is out of date."""

    graph: NeighborGraph | None = None
    witnesses: Tensor | None = None
    checksum: int | None = None  # Of the inputs that the graph was searched on
    steps: int = 0
    held: bool = False  # While set, steps are not counted, so no scheduled search happens.

    def is_stale(self, geometry: Geometry, tolerance: float) -> bool:
        return self.witnesses is None or _distortion(self.witnesses, geometry.witnesses()) > tolerance

    def step(self, schedule: RefreshSchedule | None) -> bool:
        """Count a training step, and say whether a search is due."""
        self.steps += 1
        return schedule is not None and schedule.is_due(self.steps - 1)
