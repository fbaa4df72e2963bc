"""The latent predictive distribution, with a lazy covariance."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.settings import min_variance
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from ..._entry import entry_points
from ...adapter.insides import selects_everything
from ...numerics.latent import Geometry, unit_columns
from ...numerics.operators.base import entries, require_dense
from .joint import Joint
from .noisy import SampledLinearOperator
from .posterior import Posterior
from .randomness import Randomness
from .source import Source, Sources, are_same
from .uncertain_mean import UncertainMeanSource

_POINTS_PER_GROUP = 512


def _unpacked(points: Tensor, widths: list[int]) -> tuple[Tensor, list[Tensor]]:
    features, *coordinates = points.flatten(0, -2).split(widths, 1)
    return features, [each.detach() for each in coordinates]


class _Source:
    """Projects packed points, whose columns of these `widths` are the features and each graph's search coordinates.

    It remembers `first`, the projection to all of `points`.
    """

    def __init__(self, first: Joint, points: Tensor, widths: list[int], response: Tensor | None) -> None:
        self.responses = None if response is None else first.by_output(response)
        self._first, self.points, self._widths, self.outputs = first, points, widths, first.outputs
        self._covariances: Tensor | None = None
        self.points_per_group = _POINTS_PER_GROUP if first.width <= 1024 else 32  # Their neighbours must be few.

    def mean(self) -> Tensor:
        return self._first.mean()

    def projection(self, points: Tensor) -> Joint:
        return self._first if are_same(points, self.points) else self._first.at(*_unpacked(points, self._widths))

    def covariances(self, points: Tensor) -> Tensor:
        if points is not self.points:
            return self.projection(points).covariances()
        if self._covariances is None:
            with torch.set_grad_enabled(points.requires_grad):
                self._covariances = self._first.covariances()
        return self._covariances


@entry_points
class PredictiveCovarianceLinearOperator(SampledLinearOperator):
    """Λ(Ξ + RA⁻¹Rᵀ)Λᵀ at (..., q, width) packed points, with the outputs of each point together.

    The diagonal comes from the variance estimator. Products, dense entries and samples come from solves with A, so
    the dense diagonal differs from it by the estimator's Monte Carlo error.
    """

    def __init__(self, points: Tensor, source: Source, result_dtype: torch.dtype) -> None:
        super().__init__(points, source=source, result_dtype=result_dtype)
        self._points, self._source, self._dtype = points, source, result_dtype
        self._outputs = source.outputs

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def _at(self, points: Tensor) -> "PredictiveCovarianceLinearOperator":
        return PredictiveCovarianceLinearOperator(points, self._source, self._dtype)

    def _size(self) -> torch.Size:
        return torch.Size([*self._points.shape[:-2], *[self._points.shape[-2] * self._outputs] * 2])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self if batch_shape == self.batch_shape else self._at(self._points.expand(*batch_shape, -1, -1))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if all(map(selects_everything, (row_index, col_index, *batch_indices))):
            return self
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            (start, stop, step), c = row_index.indices(self.size(-1)), self._outputs
            if c == 1 or (step == 1 and start % c == stop % c == 0):
                return self._at(self._points[(*batch_indices, slice(start // c, stop // c, step))])
        if self.batch_shape and isinstance(row_index, slice) and isinstance(col_index, slice):
            return DenseLinearOperator(self.to_dense()[(*batch_indices, row_index, col_index)])
        return super()._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        size, c = self.size(-1), self._outputs
        rows, columns = torch.broadcast_tensors(row_index % size, col_index % size)
        if c > 1 and torch.equal(rows // c, columns // c):
            return self.point_covariances()[(*batch_indices, rows // c, rows % c, columns % c)]
        if batch_indices:
            return self.to_dense()[(*batch_indices, row_index, col_index)]
        first, second = sorted((rows.flatten(), columns.flatten()), key=lambda index: -len(index.unique()))
        return entries(self._matmul, size, first, second).view(rows.shape)

    def point_covariances(self) -> Tensor:
        """(..., q, c, c): the covariance between the outputs at each point."""
        matrices = self._source.covariances(self._points)
        return matrices.reshape(*self._points.shape[:-1], *matrices.shape[1:]).to(self._dtype)

    def _diagonal(self) -> Tensor:
        variances = self.point_covariances().diagonal(0, -2, -1).reshape(self.shape[:-1])
        if self._outputs > 1:  # An output without a field has none. GPyTorch would round it up too, but with a warning.
            variances = variances.masked_fill(variances == 0, min_variance.value(self._dtype))
        return variances.clamp_min(torch.finfo(self._dtype).tiny)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if self.batch_shape:
            return self.to_dense() @ rhs
        moved = rhs.movedim(-2, 0) if rhs.dim() > 1 else rhs
        result = self._source.projection(self._points).covariance_matmul(moved.reshape(len(moved), -1).double())
        return result.reshape(moved.shape).movedim(0, -2 if rhs.dim() > 1 else 0).to(self._dtype)

    def to_dense(self) -> Tensor:
        require_dense(self.shape)
        q = self.size(-1)
        if q == 1:
            return self._diagonal()[..., None]
        return self.exact_dense()

    def exact_dense(self) -> Tensor:
        """With no estimator, even for single points."""
        q, points, matrices = self.size(-1), self._points, []
        count = max(self._source.points_per_group // q, 1)
        for group in [points] if self.batch_shape.numel() <= count else points.flatten(0, -3).split(count):
            size, joint = group.shape[:-2].numel(), self._source.projection(group).dense()
            matrices.append(joint.view(size, q, size, q).diagonal(0, 0, 2).movedim(-1, 0))
        whole = torch.cat(matrices).view(self.shape)
        return ((whole + whole.mT) / 2).to(self._dtype)

    def exact_point_covariances(self, points: Tensor) -> Tensor:
        """Some of `point_covariances`, by solves, for an operator without a batch."""
        return self._at(self._points[points, None]).exact_dense()

    def first_columns(self, count: int) -> Tensor:
        """Of an operator without a batch, to about four digits."""
        projection, columns = self._source.projection(self._points), torch.arange(count, device=self.device)
        return projection.covariance_matmul(unit_columns(self.size(-1), columns), roughly=True)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        if self.batch_shape and self.size(-1) <= _POINTS_PER_GROUP:
            return super().zero_mean_mvn_samples(num_samples)
        if self.batch_shape:
            return torch.stack([self._at(points).zero_mean_mvn_samples(num_samples) for points in self._points], 1)
        draws = self._source.projection(self._points).sample(num_samples, Randomness(None, self._points.device))
        return draws.T.contiguous().to(self._dtype)

    def _choose_root_method(self) -> str:
        return "cholesky"  # A truncated Lanczos root would lose variance.


class _NoPoints(DenseLinearOperator):
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self.tensor.new_empty(num_samples, *self.shape[:-1])


def sources_of(
    posterior: Posterior,
    geometries: Sequence[Geometry],
    response: Tensor | None,
    features: Tensor,
    summands: Sequence[int | None],
) -> list[Source]:
    """The `Sources` of one posterior, given the geometry of each of its lookups and any further latent vectors."""
    rows = features.flatten(0, -2)
    parts = [rows, *(geometry.coordinates(rows) for geometry in geometries)]
    points, widths = torch.cat(parts, 1).view(*features.shape[:-1], -1), [part.shape[1] for part in parts]
    whole = Joint(posterior, geometries, *_unpacked(points, widths))
    return [_Source(whole.only(summand), points, widths, response) for summand in summands]


def predict(
    sources: Sources,
    mean: Tensor,
    summands: Sequence[int | None],
    features: Tensor,
    multitask: bool,
    dense: bool = False,
    spread: Callable[[Tensor], Tensor] | None = None,
) -> list[MultivariateNormal]:
    """The latent distribution of each of `summands`, where None is all of f.

    Args:
        mean: the prior mean of each, (..., q), or (..., q, c) if `multitask`.
        features: with a row for each point.
        dense: whether to form the covariance at once, so that all that is done with it has its gradients.
        spread: from a source's `responses`, gives a (q, c, p) root of the covariance that the mean's coefficients add.
    """
    kind, shape = (MultitaskMultivariateNormal, mean.shape[:-1]) if multitask else (MultivariateNormal, mean.shape)
    if not len(features):
        size = mean.shape[len(shape) - 1 :].numel()
        return [kind(mean, _NoPoints(mean.new_empty(*shape[:-1], size, size))) for _ in summands]

    def covariance(source: Source) -> LinearOperator:
        if spread is not None and source.responses is not None:
            source = UncertainMeanSource(source, spread(source.responses))
        lazy = PredictiveCovarianceLinearOperator(source.points, source, mean.dtype)
        return DenseLinearOperator(lazy.exact_dense()) if dense else lazy

    return [
        kind((mean + source.mean().reshape(mean.shape)).to(mean.dtype), covariance(source))
        for source in sources(features.view(*shape, -1), summands)
    ]
