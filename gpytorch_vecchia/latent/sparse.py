"""A rectangular sparse matrix with the same number of entries in each row, and differentiable products."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import backend_for
from ..backends.schedule import Schedule
from .autograd import FirstOrderFunction


def _product(rows: "SparseRows", x: Tensor, transposed: bool) -> Tensor:
    if transposed:
        return backend_for(x).scatter(rows.columns, rows.values, x, rows.size, rows.schedule)
    return backend_for(x).gather(rows.columns, rows.values, x)


class _Product(FirstOrderFunction):
    @staticmethod
    def forward(
        ctx: Any, columns: Tensor, values: Tensor, size: int, schedule: Schedule | None, x: Tensor, transposed: bool
    ) -> Tensor:
        ctx.layout, ctx.transposed = (size, schedule), transposed
        ctx.save_for_backward(columns, values, x)
        return _product(SparseRows(columns, values, size, schedule), x, transposed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        columns, values, x = ctx.saved_tensors
        values_grad = x_grad = None
        if ctx.needs_input_grad[1]:
            values_grad = backend_for(x).edge_products(columns, *((x, grad) if ctx.transposed else (grad, x)))
        if ctx.needs_input_grad[4]:
            x_grad = _product(SparseRows(columns, values, *ctx.layout), grad, not ctx.transposed)
        return None, values_grad, None, None, x_grad, None


class SparseRows(NamedTuple):
    """The matrix with `size` columns that has ``values[i, s]`` in row i and column ``columns[i, s]``."""

    columns: Tensor
    values: Tensor
    size: int
    schedule: Schedule | None = None  # With one, threads share the rows of a transposed product too.

    def matmul(self, x: Tensor, transposed: bool = False) -> Tensor:
        return _Product.apply(*self, x, transposed)

    def select(self, rows: Tensor | slice) -> "SparseRows":
        return SparseRows(self.columns[rows], self.values[rows], self.size)


def unit_columns(size: int, rows: Tensor) -> Tensor:
    """The columns of the identity that `rows` names."""
    return torch.zeros(size, len(rows), dtype=torch.float64, device=rows.device).scatter_(0, rows[None], 1)
