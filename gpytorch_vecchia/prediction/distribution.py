"""The latent predictive distribution, with a lazy covariance."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from .._entry import entry_points
from ..latent import unit_columns
from ..operators.base import columns_per_block, entries, require_dense
from .posterior import Posterior
from .projection import Projection, project

_POINTS_PER_GROUP = 512


class _Source:
    """Projects packed points: features, then search coordinates. It remembers the projection of the first ones."""

    def __init__(self, posterior: Posterior, points: Tensor) -> None:
        self._posterior, self._points, self._variances = posterior, points, None
        self.first = self._project(points)

    def _project(self, points: Tensor) -> Projection:
        flat, width = points.flatten(0, -2), self._posterior.points.shape[1]
        return project(self._posterior, flat[:, :width], flat[:, width:].detach())

    def _is_first(self, points: Tensor) -> bool:
        same = points.shape == self._points.shape and points.data_ptr() == self._points.data_ptr()
        tracked = points.requires_grad and torch.is_grad_enabled()
        return points is self._points or (same and points.stride() == self._points.stride() and not tracked)

    def projection(self, points: Tensor) -> Projection:
        return self.first if self._is_first(points) else self._project(points)

    def variances(self, points: Tensor) -> Tensor:
        if points is not self._points:
            return self.projection(points).variances()
        if self._variances is None:
            with torch.set_grad_enabled(points.requires_grad):
                self._variances = self.first.variances()  # type: ignore[assignment]
        return self._variances  # type: ignore[return-value]


@entry_points
class PredictiveCovarianceLinearOperator(LinearOperator):
    """Ω = Ξ + R A⁻¹ Rᵀ at (..., q, width) packed points.

    The diagonal comes from the variance estimator. Products, dense entries and samples come from solves with A, so
    the dense diagonal differs from it by the estimator's Monte Carlo error.
    """

    def __init__(self, points: Tensor, source: _Source, result_dtype: torch.dtype) -> None:
        super().__init__(points, source=source, result_dtype=result_dtype)
        self._points, self._source, self._dtype = points, source, result_dtype

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def _at(self, points: Tensor) -> "PredictiveCovarianceLinearOperator":
        return PredictiveCovarianceLinearOperator(points, self._source, self._dtype)

    def _size(self) -> torch.Size:
        return torch.Size([*self._points.shape[:-1], self._points.shape[-2]])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._at(self._points.expand(*batch_shape, -1, -1))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return self._at(self._points[(*batch_indices, row_index)])
        return super()._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        if batch_indices:
            return self.to_dense()[(*batch_indices, row_index, col_index)]
        (rows, columns), q = torch.broadcast_tensors(row_index, col_index), self.size(-1)
        first, second = sorted((rows.flatten() % q, columns.flatten() % q), key=lambda index: -len(index.unique()))
        return entries(self._matmul, q, first, second).view(rows.shape)

    def _diagonal(self) -> Tensor:
        variances = self._source.variances(self._points).view(self.shape[:-1]).to(self._dtype)
        return variances.clamp_min(torch.finfo(self._dtype).tiny)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if self.batch_shape:
            return self.to_dense() @ rhs
        moved = rhs.movedim(-2, 0) if rhs.dim() > 1 else rhs
        result = self._source.projection(self._points).covariance_matmul(moved.reshape(len(moved), -1).double())
        return result.view(moved.shape).movedim(0, -2 if rhs.dim() > 1 else 0).to(self._dtype)

    def to_dense(self) -> Tensor:
        require_dense(self.shape)
        q = self.size(-1)
        if q == 1:
            return self._diagonal()[..., None]
        if not self.batch_shape:
            return self._joint(self._points).to(self._dtype)
        blocks = []
        for group in self._points.flatten(0, -3).split(max(_POINTS_PER_GROUP // q, 1)):
            blocks.append(self._joint(group).view(len(group), q, len(group), q).diagonal(0, 0, 2).movedim(-1, 0))
        return torch.cat(blocks).view(self.shape).to(self._dtype)

    def _joint(self, points: Tensor) -> Tensor:
        projection, size = self._source.projection(points), points.shape[:-1].numel()
        blocks = torch.arange(size, device=points.device).split(columns_per_block(len(projection.posterior.mode)))
        joint = torch.cat([projection.covariance_matmul(unit_columns(size, block)) for block in blocks], 1)
        return (joint + joint.T) / 2

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        if self.batch_shape and self.size(-1) <= _POINTS_PER_GROUP:
            return super().zero_mean_mvn_samples(num_samples)
        if self.batch_shape:
            return torch.stack([self._at(points).zero_mean_mvn_samples(num_samples) for points in self._points], 1)
        projection, parts = self._source.projection(self._points), []
        step = columns_per_block(len(projection.posterior.mode))
        for start in range(0, num_samples, step):
            count = min(step, num_samples - start)
            noise = torch.randn(self.size(-1), count, dtype=torch.float64, device=self.device)
            parts.append(projection.matmul(projection.posterior.sample(count)) + projection.residual_root_matmul(noise))
        return torch.cat(parts, 1).T.contiguous().to(self._dtype)

    def _choose_root_method(self) -> str:
        return "cholesky"  # A truncated Lanczos root would lose variance.


class _NoPoints(DenseLinearOperator):
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self.tensor.new_empty(num_samples, *self.shape[:-1])


def predict(posterior: Posterior, mean: Tensor, features: Tensor, coordinates: Tensor) -> MultivariateNormal:
    """The latent distribution at points with prior `mean` of shape (..., q). The other arguments have a row a point."""
    if not mean.numel():
        return MultivariateNormal(mean, _NoPoints(mean.new_empty(*mean.shape, mean.shape[-1])))
    points = torch.cat([features, coordinates], 1).view(*mean.shape, -1)
    source = _Source(posterior, points)
    shift = source.first.matmul(posterior.mode[:, None]).view(mean.shape)
    covariance = PredictiveCovarianceLinearOperator(points, source, mean.dtype)
    return MultivariateNormal((mean + shift).to(mean.dtype), covariance)
