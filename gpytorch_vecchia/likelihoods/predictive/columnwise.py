"""Responses that each depend on one output."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..._inputs import as_table, as_tensor
from ..families import Family
from ..families.columns import side_by_side
from ..support import filled
from .mixture import MixturePredictive
from .panels import PanelPredictive
from .points import Points, scalar_latent


class ColumnPredictive(MixturePredictive):
    """Each column is integrated in one dimension. Only samples need the correlation between outputs."""

    def __init__(self, family: Family, points: Points) -> None:
        super().__init__(family, points)
        self._columns = [
            PanelPredictive(column, scalar_latent(points.loc[..., j], points.variance[..., j]))
            for j, column in enumerate(family.columns)
        ]

    def _each(self, values: Tensor) -> Iterator[tuple[PanelPredictive, Tensor]]:
        return zip(self._columns, self._as_responses(values).unbind(-1), strict=True)

    def _integrate_moments(self) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(column.moments for column in self._columns), strict=True)
        return side_by_side(means), side_by_side(variances)

    def log_prob(self, value: Any) -> Tensor:
        return side_by_side(
            column.log_prob(filled(y, column.central)).masked_fill(y.isnan(), 0)
            for column, y in self._each(as_table(value, "value"))
        )

    def cdf(self, value: Any) -> Tensor:
        return side_by_side(column.cdf(y) for column, y in self._each(as_tensor(value, "value")))

    def icdf(self, value: Any) -> Tensor:
        return side_by_side(column.icdf(p) for column, p in self._each(as_tensor(value, "value")))
