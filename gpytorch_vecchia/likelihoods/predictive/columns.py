"""Responses that each depend on one output."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from ..._inputs import as_table, as_tensor
from ..joint.columns import Columns, side_by_side
from ..joint.gaussian import IndependentNoise
from ..joint.missing import filled
from .mixture import MixturePredictive
from .points import Points
from .scalar import ScalarPredictive, check_probabilities


class ColumnPredictive(MixturePredictive):
    """Each column is integrated in one dimension. Only samples need the correlation between outputs."""

    def __init__(self, conditional: Columns, points: Points) -> None:
        super().__init__(conditional, points)
        variance = points.latent.variance
        self._columns = [
            ScalarPredictive(member, points.loc[..., j], variance[..., j])
            for j, member in enumerate(conditional.members)
        ]

    def _each(self, values: Tensor) -> Iterator[tuple[ScalarPredictive, Tensor]]:
        return zip(self._columns, self._broadcast(values).unbind(-1), strict=True)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(column.moments for column in self._columns), strict=True)
        return side_by_side(means), side_by_side(variances)

    @cached_property
    def normal(self) -> Normal | None:
        if any(column.normal is None for column in self._columns):
            return None
        return Normal(self.moments[0], self.moments[1].sqrt(), validate_args=False)

    def log_prob(self, value: Any) -> Tensor:
        return side_by_side(
            column.log_prob(filled(y, column.central)).masked_fill(y.isnan(), 0)
            for column, y in self._each(as_table(value, "value"))
        )

    def cdf(self, value: Any) -> Tensor:
        return side_by_side(column.cdf(y) for column, y in self._each(as_tensor(value, "value")))

    def icdf(self, value: Any) -> Tensor:
        return side_by_side(column.icdf(p) for column, p in self._each(as_tensor(value, "value")))


class NormalPredictive(MixturePredictive):
    """The stock multitask Gaussian likelihood, in closed form."""

    def __init__(self, conditional: IndependentNoise, points: Points) -> None:
        super().__init__(conditional, points)
        self.batch_shape, self.event_shape = points.loc.shape, torch.Size()
        scale = (points.latent.variance.double() + conditional.variances()).sqrt()
        self._normal = Normal(points.loc, scale, validate_args=False)

    @property
    def support(self) -> Any:
        return self._normal.support

    @property
    def normal(self) -> Normal:
        return self._normal

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self._normal.mean, self._normal.variance

    def log_prob(self, value: Any) -> Tensor:
        y = self._broadcast(as_table(value, "value"))
        return self._normal.log_prob(y.nan_to_num()).masked_fill(y.isnan(), 0)

    def _cdf(self, y: Tensor) -> Tensor:
        return self._normal.cdf(y)

    def icdf(self, value: Any) -> Tensor:
        return self._normal.icdf(check_probabilities(self._broadcast(as_tensor(value, "value"))))
