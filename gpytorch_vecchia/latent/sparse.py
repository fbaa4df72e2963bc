"""A rectangular sparse matrix with the same number of entries in each row, and differentiable products."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._entry import entry_point
from ..backends import backend_for


def _product(columns: Tensor, values: Tensor, x: Tensor, size: int, transposed: bool) -> Tensor:
    backend = backend_for(x)
    return backend.scatter(columns, values, x, size) if transposed else backend.gather(columns, values, x)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, columns: Tensor, values: Tensor, x: Tensor, size: int, transposed: bool) -> Tensor:
        ctx.size, ctx.transposed = size, transposed
        ctx.save_for_backward(columns, values, x)
        return _product(columns, values, x, size, transposed)

    @staticmethod
    @entry_point
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        columns, values, x = ctx.saved_tensors
        values_grad = x_grad = None
        if ctx.needs_input_grad[1]:
            values_grad = backend_for(x).edge_products(columns, *((x, grad) if ctx.transposed else (grad, x)))
        if ctx.needs_input_grad[2]:
            x_grad = _product(columns, values, grad, ctx.size, not ctx.transposed)
        return None, values_grad, x_grad, None, None


class SparseRows(NamedTuple):
    """The matrix with `size` columns that has ``values[i, s]`` in row i and column ``columns[i, s]``."""

    columns: Tensor
    values: Tensor
    size: int

    def matmul(self, x: Tensor, transposed: bool = False) -> Tensor:
        return _Product.apply(self.columns, self.values, x, self.size, transposed)

    def select(self, rows: Tensor | slice) -> "SparseRows":
        return SparseRows(self.columns[rows], self.values[rows], self.size)

    def dense_transpose(self) -> Tensor:
        """The rows as the columns of a (size, rows) tensor."""
        return self.values.new_zeros(self.size, len(self.values)).scatter_add(0, self.columns.T.long(), self.values.T)


def unit_columns(size: int, rows: Tensor) -> Tensor:
    """The columns of the identity that `rows` names."""
    return torch.zeros(size, len(rows), dtype=torch.float64, device=rows.device).scatter_(0, rows[None], 1)
