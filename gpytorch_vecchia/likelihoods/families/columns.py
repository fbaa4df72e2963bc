"""Likelihoods that are products over the outputs."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..support import filled
from .base import Factor, Family


def side_by_side(columns: Iterable[Tensor]) -> Tensor:
    return torch.stack(list(columns), -1)


class ColumnDistribution(Distribution):
    """Independent distributions side by side, with batch shape (..., n, c)."""

    arg_constraints: Any = {}

    def __init__(self, columns: list[Distribution]) -> None:
        self.columns = columns
        super().__init__(torch.Size([*columns[0].batch_shape, len(columns)]), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.stack([column.support for column in self.columns], -1)

    @property
    def mean(self) -> Tensor:
        return side_by_side(column.mean for column in self.columns)

    @property
    def variance(self) -> Tensor:
        return side_by_side(column.variance for column in self.columns)

    def log_prob(self, value: Tensor) -> Tensor:
        return side_by_side(column.log_prob(y) for column, y in zip(self.columns, value.unbind(-1), strict=True))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return side_by_side(column.sample(sample_shape) for column in self.columns)


class Factorised(Family):
    """Each row's likelihood is a product with one factor for each output. A subclass defines `_find_factors`."""

    separate = factorises = True
    _last: tuple[Tensor, list[Factor]] | None = None

    @abstractmethod
    def _find_factors(self, y: Tensor) -> list[Factor]: ...

    @torch.no_grad()
    def factors(self, y: Tensor) -> list[Factor]:
        last = self._last
        if last is None or last[0] is not y:
            last = self._last = y, self._find_factors(y)
        return last[1]

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        terms = (each.family.log_prob(each.latent(f), each.targets).where(each.present, 0) for each in self.factors(y))
        return side_by_side(terms).sum(-1)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        scores, curvatures = zip(
            *(each.family.derivatives(each.latent(f), each.targets) for each in self.factors(y)), strict=True
        )
        return self._table(scores, y), self._table(curvatures, y)

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        weights = (
            each.family.positive_curvature(each.latent(f), each.targets, curvature[:, j])
            for j, each in enumerate(self.factors(y))
        )
        return self._table(weights, y)

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
        direct = [each.family.on_latent_scale(each.targets) for each in self.factors(y)]
        if all(column is None for column in direct):
            return None
        return self._table(
            (y.new_full((len(y),), torch.nan) if each is None else each for each in direct), y, torch.nan
        )

    def _table(self, columns: Iterable[Tensor], y: Tensor, absent: float = 0) -> Tensor:
        """(n, c) from a column for each factor, with `absent` in the rows that lack the factor."""
        return side_by_side(columns).where(side_by_side(each.present for each in self.factors(y)), absent)


class Columns(Factorised):
    """Column j of the targets depends on output j alone, through `columns[j]`."""

    def __init__(self, likelihood: Likelihood, columns: Sequence[Family]) -> None:
        super().__init__(likelihood, len(columns))
        self.columns = columns
        self.known_log_concave = all(column.known_log_concave for column in columns)
        self.adds_normal_noise = all(column.adds_normal_noise for column in columns)

    def distribution(self, f: Tensor) -> ColumnDistribution:
        return ColumnDistribution([column.distribution(f[..., j]) for j, column in enumerate(self.columns)])

    def _weighted(self, weights: Tensor, y: Tensor | None) -> tuple[Family, Tensor]:
        columns, counts = zip(
            *(each.weighted(weights, None if y is None else y[:, j]) for j, each in enumerate(self.columns)),
            strict=True,
        )
        return self._but(columns=columns), side_by_side(counts)

    def checked(self, y: Tensor, name: str) -> Tensor:
        y = super().checked(y, name)
        for j, column in enumerate(self.columns):
            column.checked(y[:, j], f"Column {j} of {name}")
        return y

    def _find_factors(self, y: Tensor) -> list[Factor]:
        given = self.distribution(torch.zeros_like(y)).columns
        return [
            Factor(column, j, filled(y[:, j], given[j]).contiguous(), ~y[:, j].isnan())
            for j, column in enumerate(self.columns)
        ]
