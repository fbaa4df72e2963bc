"""The predictive covariances of a batch's members, as one operator."""

from collections.abc import Iterable
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from .noisy import SampledLinearOperator


class StackedLinearOperator(SampledLinearOperator):
    """The `parts` fill a batch of this `shape`, after any of their own. Products, variances and samples stay theirs."""

    def __init__(self, *parts: LinearOperator, shape: tuple[int, ...]) -> None:
        super().__init__(*parts, shape=shape)
        self._parts, self._members = parts, shape

    def _stacked(self, values: Iterable[Tensor], own_dims: int) -> Tensor:
        return torch.stack(list(values), -1 - own_dims).unflatten(-1 - own_dims, self._members)

    def _size(self) -> torch.Size:
        return torch.Size([*self._parts[0].batch_shape, *self._members, *self._parts[0].matrix_shape])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs[:, None])[..., 0]
        rhs = rhs.expand(*torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2]), -1, -1)
        columns = rhs.flatten(-2 - len(self._members), -3).unbind(-3)
        return self._stacked((part @ own for part, own in zip(self._parts, columns, strict=True)), 2)

    def _diagonal(self) -> Tensor:
        return self._stacked((part.diagonal() for part in self._parts), 1)

    def to_dense(self) -> Tensor:
        return self._stacked((part.to_dense() for part in self._parts), 2)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self._stacked((part.zero_mean_mvn_samples(num_samples) for part in self._parts), 1)

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return DenseLinearOperator(self.to_dense()[(*batch_indices, ...)][..., row_index, :][..., col_index])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return (
            self
            if batch_shape == self.batch_shape
            else DenseLinearOperator(self.to_dense().expand(*batch_shape, -1, -1))
        )

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return DenseLinearOperator(self.to_dense().unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return DenseLinearOperator(self.to_dense().permute(*dims, -2, -1))
