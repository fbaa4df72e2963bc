"""Predictions whose prior mean has uncertain coefficients, which add a term of low rank to the covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from .randomness import Randomness
from .source import Projected, Source, are_same


class _PlusLowRank(NamedTuple):
    known: Projected
    factor: Tensor  # (q c, p)

    @property
    def width(self) -> int:
        return self.known.width

    def covariance_matmul(self, x: Tensor, roughly: bool = False) -> Tensor:
        return self.known.covariance_matmul(x, roughly) + self.factor @ (self.factor.T @ x)

    def dense(self) -> Tensor:
        return self.known.dense() + self.factor @ self.factor.T

    def sample(self, count: int, random: Randomness) -> Tensor:
        return self.known.sample(count, random) + self.factor @ random.normal(self.factor.shape[1], count)


class UncertainMeanSource:
    """A `Source` with the covariance of `known` plus FFᵀ. The (q, c, p) `factor` F is packed behind its points."""

    responses: Tensor | None = None

    def __init__(self, known: Source, factor: Tensor) -> None:
        self._known, self._width = known, known.points.shape[-1]
        self.outputs, self.points_per_group = known.outputs, known.points_per_group
        self.points = torch.cat([known.points, factor.reshape(*known.points.shape[:-1], -1)], -1)

    def _unpacked(self, points: Tensor) -> tuple[Tensor, Tensor]:
        own = self._known.points if are_same(points, self.points) else points[..., : self._width]
        return own, points[..., self._width :].reshape(points.shape[:-1].numel(), self.outputs, -1)

    def mean(self) -> Tensor:
        return self._known.mean()

    def covariances(self, points: Tensor) -> Tensor:
        own, factor = self._unpacked(points)
        return self._known.covariances(own) + factor @ factor.mT

    def projection(self, points: Tensor) -> _PlusLowRank:
        own, factor = self._unpacked(points)
        return _PlusLowRank(self._known.projection(own), factor.flatten(0, 1))
