"""The response under any likelihood of several outputs, as a mixture over fixed nodes."""

from typing import Any

import torch
from torch import Tensor

from ..._errors import UnsupportedError
from ..._inputs import as_table, as_tensor
from .._cdf import conditional_cdf
from ..families import Family
from .base import Predictive
from .importance import log_predictive
from .points import Points


class MixturePredictive(Predictive):
    """Where a point has several scalar responses, densities and quantiles are those of each by itself."""

    _latent: Points

    def __init__(self, family: Family, points: Points) -> None:
        super().__init__(family, points)
        rows = points.loc.shape[:-1]
        if self.batch_shape[: len(rows)] != rows:
            raise ValueError(
                f"The likelihood gives batch shape {tuple(self.batch_shape)} for latent values of shape "
                f"{tuple(points.loc.shape)}. Its `forward` must keep all dimensions but the last."
            )

    def _integrate_moments(self) -> tuple[Tensor, Tensor]:
        centre = self.central.mean.detach()

        def about_centre(f: Tensor) -> Tensor:
            given = self._family.distribution(f)
            return torch.stack([given.mean - centre, given.variance + (given.mean - centre).square()], 1)

        first, second = self._latent.average(about_centre)
        return centre + first, second - first.square()

    def _integrate_cdf(self, y: Tensor) -> Tensor:
        leading = (slice(None), *[None] * (y.dim() - len(self.batch_shape)))
        return self._latent.average(lambda f: conditional_cdf(self._family.distribution(f[leading]), y))

    def log_prob(self, value: Any) -> Tensor:
        shape = self.batch_shape + self.event_shape
        values = self._as_responses((as_table if len(shape) > 1 else as_tensor)(value, "value"))
        if self.normal is not None:
            return self.normal.log_prob(values.nan_to_num()).masked_fill(values.isnan(), 0)
        if self._latent.loc.dim() != 2:
            raise UnsupportedError("This likelihood's `log_prob` takes no batch of predictions. Predict each in turn.")
        results = [self._log_prob(y) for y in values.reshape(-1, *shape)] if values.numel() else []
        size = values.shape[: values.dim() - len(self.event_shape)]
        return torch.stack(results).reshape(size) if results else values.new_zeros(size)

    def _log_prob(self, y: Tensor) -> Tensor:
        with torch.no_grad():
            y = self._family.checked(y, "value")
        if len(self.batch_shape) == 1:
            return log_predictive(self._family, self._latent, y).masked_fill(y.reshape(len(y), -1)[:, 0].isnan(), 0)
        alone = torch.eye(y.shape[1], dtype=torch.bool, device=y.device)
        columns = [log_predictive(self._family, self._latent, y.where(kept, torch.nan)) for kept in alone]
        return torch.stack(columns, -1).masked_fill(y.isnan(), 0)
