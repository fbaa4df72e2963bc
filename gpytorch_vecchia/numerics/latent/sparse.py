"""A rectangular sparse matrix with the same number of entries in each row, and differentiable products."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import Pattern, backend_for
from .autograd import with_derivative


class SparseRows(NamedTuple):
    """The matrix with `size` columns that has ``values[i, s]`` in row i and column ``columns[i, s]``."""

    columns: Tensor
    values: Tensor
    size: int
    pattern: Pattern | None = (
        None  # That of the `columns`. With it, threads share the rows of a transposed product too.
    )
    is_full: bool = False  # Whether every row lists all the columns in order, so that `values` is the matrix

    def matmul(self, x: Tensor, transposed: bool = False) -> Tensor:
        if self.is_full:
            return (self.values.T if transposed else self.values) @ x
        backend, size, pattern = backend_for(x, self.pattern), self.size, self.pattern

        def product(columns: Tensor, values: Tensor, x: Tensor, transposed: bool) -> Tensor:
            if transposed:
                return backend.scatter(columns, values, x, size, pattern)
            return backend.gather(columns, values, x)

        def derivative(grad: Tensor, columns: Tensor, values: Tensor, x: Tensor) -> tuple[Tensor | None, ...]:
            sides = (x, grad) if transposed else (grad, x)
            values_grad = backend.edge_products(columns, *sides) if values.requires_grad else None
            return values_grad, product(columns, values, grad, not transposed) if x.requires_grad else None

        saved = self.columns, self.values, x
        return with_derivative(lambda: product(*saved, transposed), derivative, saved[1:], saved)

    def select(self, rows: Tensor | slice) -> "SparseRows":
        return SparseRows(self.columns[rows], self.values[rows], self.size, is_full=self.is_full)


def unit_columns(size: int, rows: Tensor) -> Tensor:
    """The columns of the identity that `rows` names."""
    return torch.zeros(size, len(rows), dtype=torch.float64, device=rows.device).scatter_(0, rows[None], 1)
