"""A one-dimensional likelihood for each output."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..conditional import Conditional
from .base import JointConditional
from .missing import filled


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


class Columns(JointConditional):
    """Column j of the targets depends on output j alone, through `members[j]`."""

    separate = True

    def __init__(self, likelihood: Likelihood, members: list[Conditional]) -> None:
        super().__init__(likelihood, len(members))
        self.members = members
        self.known_log_concave = all(member.known_log_concave for member in members)
        self._last: tuple[Tensor, list[Tensor]] | None = None

    def distribution(self, f: Tensor) -> ColumnDistribution:
        return ColumnDistribution([member.distribution(f[..., j]) for j, member in enumerate(self.members)])

    def checked(self, y: Tensor, name: str) -> Tensor:
        y = self._as_table(y, name)
        for j, (member, column) in enumerate(zip(self.members, y.unbind(-1), strict=True)):
            given = member.reference(column, name)
            member.check_support(given, filled(column, given), f"Column {j} of {name}")
        return y

    @torch.no_grad()
    def _filled(self, y: Tensor) -> list[Tensor]:
        last = self._last
        if last is None or last[0] is not y:
            given = self.distribution(torch.zeros_like(y)).columns
            last = self._last = y, [filled(y[:, j], each).contiguous() for j, each in enumerate(given)]
        return last[1]

    def _each(self, f: Tensor, y: Tensor) -> Iterator[tuple[Conditional, Tensor, Tensor]]:
        """Where a target is missing, f is set to zero, at which no density overflows."""
        return zip(self.members, f.masked_fill(y.isnan(), 0).unbind(-1), self._filled(y), strict=True)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        terms = side_by_side(member.log_prob(latent, targets) for member, latent, targets in self._each(f, y))
        return terms.masked_fill(y.isnan(), 0).sum(-1)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [member.derivatives(latent, targets) for member, latent, targets in self._each(f, y)]
        score, curvature = (side_by_side(part).masked_fill(y.isnan(), 0) for part in zip(*pairs, strict=True))
        return score, torch.diag_embed(curvature)

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        weights = side_by_side(
            member.positive_curvature(latent, curvature[:, j, j])
            for j, (member, latent, _) in enumerate(self._each(f, y))
        )
        return torch.diag_embed(weights.masked_fill(y.isnan(), 0))

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
        direct = [member.on_latent_scale(y[:, j]) for j, member in enumerate(self.members)]
        if all(column is None for column in direct):
            return None
        return side_by_side(torch.full_like(y[:, 0], torch.nan) if column is None else column for column in direct)
