"""What a predictive distribution asks of the posterior behind it."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .randomness import Randomness


class Projected(Protocol):
    """The joint distribution of some points, about its mean. `Joint` documents the members."""

    @property
    def width(self) -> int: ...

    def covariance_matmul(self, x: Tensor, roughly: bool = False) -> Tensor: ...

    def dense(self) -> Tensor: ...

    def sample(self, count: int, random: Randomness) -> Tensor: ...


class Source(Protocol):
    """The posterior at some test points, which it packs into `points`, and at any selection from those."""

    points: Tensor
    outputs: int
    points_per_group: int  # Of a batch, for which it is cheap to form the joint covariance
    responses: Tensor | None  # (q, c, p), any further latent vectors that it was asked to project

    def mean(self) -> Tensor:
        """The posterior mean at all the points, less the prior mean."""

    def covariances(self, points: Tensor) -> Tensor:
        """(q, c, c): the covariance of each point's outputs."""

    def projection(self, points: Tensor) -> Projected: ...


# From (..., q, d) features and a list of summands, where None is all of f, to a source for each summand
Sources = Callable[[Tensor, Sequence[int | None]], Sequence[Source]]


def are_same(points: Tensor, known: Tensor) -> bool:
    """Whether what has been computed for the `known` packed points holds for these, gradients included."""
    same = points.shape == known.shape and points.data_ptr() == known.data_ptr() and points.stride() == known.stride()
    return points is known or (same and not (points.requires_grad and torch.is_grad_enabled()))
