"""The distribution of new observations, in the data's units."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from ..likelihoods import ResponseDistribution
from ..likelihoods.predictive.points import point_covariances
from .models import TableGP
from .unknowns import Unknowns


def _pointwise(latent: MultivariateNormal) -> Any:
    """The covariance without its entries between points."""
    if isinstance(latent, MultitaskMultivariateNormal):
        return BlockDiagLinearOperator(DenseLinearOperator(point_covariances(latent)))
    return DiagLinearOperator(latent.variance)


class Latents:
    """The posterior of f at each encoded row. It is normal, or a mixture where the row has `unknowns`."""

    @torch.no_grad()
    def __init__(self, model: TableGP, x: Tensor, unknowns: Unknowns) -> None:
        self._unknowns, self.size = unknowns, len(x)
        masks = ~unknowns.rows, unknowns.rows
        self._known, self._others = ((own, model(x[own])) if bool(own.any()) else None for own in masks)

    def parts(self, with_spread: bool = True) -> Iterator[tuple[Tensor, float, MultivariateNormal]]:
        """A mask of some rows, a weight, and their distribution."""
        if self._known is not None:
            yield self._known[0], 1.0, self._known[1]
        if self._others is not None:
            rows, latent = self._others
            covariance = _pointwise(latent) if with_spread else DiagLinearOperator(torch.ones_like(latent.loc))
            for weight, move in self._unknowns.worlds():
                yield rows, weight, type(latent)(latent.mean + move, covariance)

    @torch.no_grad()
    def average(self, function: Callable[[MultivariateNormal], Tensor], with_spread: bool = True) -> np.ndarray:
        return _average(self.size, ((rows, weight, function(own)) for rows, weight, own in self.parts(with_spread)))


def _average(size: int, parts: Iterator[tuple[Tensor, float, Tensor]]) -> np.ndarray:
    """Of values whose first dimension is for some rows."""
    total = None
    for rows, weight, values in parts:
        total = values.new_zeros(size, *values.shape[1:]) if total is None else total
        total[rows] += weight * values
    assert total is not None
    return total.cpu().numpy()


class PredictiveDistribution:
    """That of a new observation of weight one at each row."""

    @torch.no_grad()
    def __init__(
        self, latents: Latents, likelihood: Any, arguments: dict[str, Tensor], origin: float = 0.0, unit: float = 1.0
    ) -> None:
        self._size, self._origin, self._unit = latents.size, origin, unit
        self._parts = [
            (
                rows,
                weight,
                ResponseDistribution(likelihood, latent, **{key: own[rows] for key, own in arguments.items()}),
            )
            for rows, weight, latent in latents.parts()
        ]

    @torch.no_grad()
    def _average(self, function: Callable[[Tensor, ResponseDistribution], Tensor]) -> np.ndarray:
        return _average(self._size, ((rows, weight, function(rows, own)) for rows, weight, own in self._parts))

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._average(lambda _, own: own.mean)

    @property
    def mean(self) -> np.ndarray:
        return self._origin + self._unit * self._mean

    @property
    def stddev(self) -> np.ndarray:
        centre = torch.from_numpy(self._mean).to(self._parts[0][0].device)
        return self._unit * np.sqrt(self._average(lambda rows, own: own.variance + (own.mean - centre[rows]).square()))

    @property
    def probs(self) -> np.ndarray:
        return self._average(lambda _, own: own.probs)
