"""The kind of inference and the number of neighbours: what the user asked for, and what "auto" has come to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ... import settings
from ..._errors import NonFiniteError, require_count
from ..._warnings import quietly
from ...numerics.inference import Inference, LatentObservations, Observations, Sites, advised_kind, kind_for, kind_named
from ...numerics.inference.check import laplace_error, laplace_is_right
from ...numerics.latent import Geometry, Precision
from ...numerics.latent.screening import screenings
from ...numerics.solvers import Solver

_USUAL_NEIGHBORS, _MOST_NEIGHBORS = 20, 80
_MOST_WORK = 2e10  # Rows × neighbours³
_LONGEST_GAP = 16  # Between two checks


class Trial(NamedTuple):
    """A posterior on which the choices are judged: its mean b and its sites, and all that gave them."""

    data: LatentObservations
    geometries: Sequence[Geometry]
    precision: Precision
    b: Tensor
    sites: Sites


def is_checked(step: int) -> bool:
    """Whether the choices are judged at this step of training: the 1st, 2nd, 4th and 8th, and then every 16th."""
    return step % _LONGEST_GAP == 0 or step.bit_count() == 1


def most_neighbors(rows: int) -> int:
    """The budget of "auto", in whole tens. Its table of pairs takes at most half of the memory limit."""
    affordable = min((_MOST_WORK / rows) ** (1 / 3), (settings.memory_limit.value() / (4 * rows)) ** 0.5)
    return max(min(int(affordable) // 10 * 10, _MOST_NEIGHBORS), _USUAL_NEIGHBORS)


@dataclass(frozen=True)
class Choices:
    """Under "auto", each moves one way only: away from Laplace's method, and towards more neighbours.

    Attributes:
        inference: as it was asked for.
        objective: the kind that the last objective stood for.
        successor: the kind that has taken the place of Laplace's method, if one has.
        num_neighbors: in use.
    """

    inference: str = "auto"
    objective: str = "laplace"
    successor: str | None = None
    num_neighbors: int = _USUAL_NEIGHBORS
    chooses_neighbors: bool = True

    def with_inference(self, name: str) -> "Choices":
        if not isinstance(name, str) or name != "auto":
            kind_named(name)
        return replace(self, inference=name, objective="laplace" if name == "auto" else name, successor=None)

    def with_advice(self, rows: Observations) -> "Choices":
        """Under "auto", with Laplace's method replaced from the start wherever these rows' likelihood can defeat it."""
        kind = advised_kind(rows)
        return replace(self.with_inference("auto"), successor=kind.name if kind.uses_variances else None)

    def with_neighbors(self, number: int | str) -> "Choices":
        if isinstance(number, str) and number == "auto":
            return replace(self, num_neighbors=_USUAL_NEIGHBORS, chooses_neighbors=True)
        require_count(number, "num_neighbors, unless it is 'auto',")
        return replace(self, num_neighbors=int(number), chooses_neighbors=False)

    @property
    def in_use(self) -> str:
        """The name of the kind of inference."""
        return self.successor if self.successor and self.objective == "laplace" else self.objective

    def kind(self, rows: Observations) -> Inference:
        """The kind that does the work."""
        return kind_for(self.objective, rows) if self.in_use == self.objective else advised_kind(rows)

    @property
    def doubts_laplace(self) -> bool:
        return self.inference == "auto" and self.in_use == "laplace"

    @property
    def is_open(self) -> bool:
        """Whether any trial could change it."""
        return self.doubts_laplace or (self.chooses_neighbors and self.num_neighbors < _MOST_NEIGHBORS)

    @torch.no_grad()
    def judged(self, trials: Iterable[Trial], solver: Solver, most: int) -> "Choices":
        """What these trials call for, with at `most` so many neighbours. They are taken one at a time."""
        errors, numbers, better, fails = [], [], None, False
        for data, geometries, precision, b, sites in trials:
            if self.doubts_laplace and not data.rows.is_gaussian:
                better = advised_kind(data.rows).name
                try:
                    with quietly():
                        errors.append(laplace_error(precision, data, b, sites, solver))
                except (NotPSDError, NonFiniteError, torch.linalg.LinAlgError):  # It is too far off to start from.
                    fails = True
            fields = screenings(data.design, data.pooled(sites.weights), geometries) if self.chooses_neighbors else ()
            numbers.append(max((each.for_fit(self.num_neighbors, most) for each in fields), default=self.num_neighbors))
        successor = better if fails or (errors and not laplace_is_right(errors)) else self.successor
        return replace(self, successor=successor, num_neighbors=median_low(numbers))
