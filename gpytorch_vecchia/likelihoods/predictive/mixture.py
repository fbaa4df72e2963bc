"""The response under any likelihood of several outputs, as a mixture over fixed nodes."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._errors import UnsupportedError
from ..._inputs import as_table, as_tensor
from .._cdf import conditional_cdf
from ..joint import JointConditional
from .base import Predictive
from .importance import log_predictive
from .points import Points
from .scalar import bounds, invert_cdf


class MixturePredictive(Predictive):
    """Where a point has several scalar responses, densities and quantiles are those of each by itself."""

    def __init__(self, conditional: JointConditional, points: Points) -> None:
        self._conditional, self._points = conditional, points
        self._central = conditional.distribution(points.loc)
        self.batch_shape, self.event_shape = self._central.batch_shape, self._central.event_shape
        rows = points.loc.shape[:-1]
        if self.batch_shape[: len(rows)] != rows:
            raise ValueError(
                f"The likelihood gives batch shape {tuple(self.batch_shape)} for latent values of shape "
                f"{tuple(points.loc.shape)}. Its `forward` must keep all dimensions but the last."
            )

    @property
    def support(self) -> Any:
        return self._central.support

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        centre = self._central.mean.detach()

        def about_centre(f: Tensor) -> Tensor:
            given = self._conditional.distribution(f)
            return torch.stack([given.mean - centre, given.variance + (given.mean - centre).square()], 1)

        first, second = self._points.average(about_centre)
        return centre + first, second - first.square()

    def _broadcast(self, values: Tensor, may_be_column: bool = True) -> Tensor:
        shape = self.batch_shape + self.event_shape
        values = values[..., 0] if may_be_column and values.shape == (*shape, 1) and shape[-1] != 1 else values
        if any(
            mine not in (1, theirs) and theirs != 1
            for mine, theirs in zip(shape[::-1], values.shape[::-1], strict=False)
        ):
            raise ValueError(f"value has shape {tuple(values.shape)}, but the response has shape {tuple(shape)}.")
        return values.to(self._points.loc).expand(torch.broadcast_shapes(values.shape, shape))

    def log_prob(self, value: Any) -> Tensor:
        if self._points.loc.dim() != 2:
            raise UnsupportedError("This likelihood's `log_prob` takes no batch of predictions. Predict each in turn.")
        shape = self.batch_shape + self.event_shape
        values = self._broadcast((as_table if len(shape) > 1 else as_tensor)(value, "value"))
        if not values.numel():
            return values.new_zeros(values.shape[: values.dim() - len(self.event_shape)])
        results = torch.stack([self._log_prob(y) for y in values.reshape(-1, *shape)])
        return results.reshape(values.shape[: values.dim() - len(self.event_shape)])

    def _log_prob(self, y: Tensor) -> Tensor:
        with torch.no_grad():
            y = self._conditional.checked(y, "value")
        if len(self.batch_shape) == 1:
            return log_predictive(self._conditional, self._points, y).masked_fill(
                y.reshape(len(y), -1)[:, 0].isnan(), 0
            )
        alone = torch.eye(y.shape[1], dtype=torch.bool, device=y.device)
        columns = [log_predictive(self._conditional, self._points, y.where(kept, torch.nan)) for kept in alone]
        return torch.stack(columns, -1).masked_fill(y.isnan(), 0)

    def sample(self, sample_shape: Any) -> Tensor:
        return self._conditional.distribution(self._points.sample(sample_shape)).sample()

    def cdf(self, value: Any) -> Tensor:
        self.require_order("The distribution function")
        return self._cdf(self._broadcast(as_tensor(value, "value")))

    def _cdf(self, y: Tensor) -> Tensor:
        least, most = bounds(self.support, y)
        inside = y.floor().clamp(least, most) if self.support.is_discrete else y.clamp(least + 1e-300, most - 1e-16)
        leading = (slice(None), *[None] * (y.dim() - len(self.batch_shape)))
        total = self._points.average(lambda f: conditional_cdf(self._conditional.distribution(f[leading]), inside))
        return total.clamp(0, 1).where(y >= least, 0).where(y < most, 1)

    def icdf(self, value: Any) -> Tensor:
        self.require_order("A quantile")
        return invert_cdf(self._cdf, self._broadcast(as_tensor(value, "value"), False), self.moments, self.support)
