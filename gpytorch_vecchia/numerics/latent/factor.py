"""A positive definite matrix given by a sparse triangular factor: the prior's precision, and most preconditioners."""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...backends import Pattern, backend_for, empty_like
from ...backends.compiled.ancestors import by_ancestry, pruned_quadratics
from ...backends.protocol import Triangle
from ...model.migration.attributes import factor_state
from .autograd import FirstOrderFunction, with_derivative
from .definite import DefiniteMatrix, covariances_from
from .signs import rademacher
from .sparse import SparseRows


def _tangent_derivative(pattern: Pattern, grad: Tensor, *saved: Tensor) -> list[Tensor]:
    return [part.mul_(grad) for part in backend_for(grad, pattern).gram_derivative(pattern, *saved)]


class _TriangularSolve(FirstOrderFunction):
    @staticmethod
    def forward(ctx: Any, triangle: Triangle, neighbors: Tensor, values: Tensor, x: Tensor, transposed: bool) -> Tensor:
        result = triangle.solve(x, transposed)
        ctx.triangle, ctx.transposed = triangle, transposed
        ctx.save_for_backward(neighbors, result)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        neighbors, result = ctx.saved_tensors
        back = ctx.triangle.solve(grad, not ctx.transposed)
        sides = (result, back) if ctx.transposed else (back, result)
        values_grad = backend_for(grad).edge_products(neighbors, *sides) if ctx.needs_input_grad[2] else None
        return None, None, values_grad, back, None


def _times(column: Tensor, x: Tensor) -> Tensor:
    if torch.is_grad_enabled() and (column.requires_grad or x.requires_grad):
        return column * x
    return torch.mul(column, x, out=empty_like(x))


class SparseFactor(DefiniteMatrix):
    """M = Tᵀ diag(scale) T, where T is unit lower triangular with off-diagonals −values on `pattern`.

    For the Vecchia precision, T is B and `scale` is 1/D. Rows are in the pattern's layout, and batches of vectors are
    (n, k) float64. Unless said, methods cost O(nmk) and are differentiable.
    """

    def __init__(self, pattern: Pattern, values: Tensor, scale: Tensor) -> None:
        self.pattern = pattern
        self.values = values
        self.scale = scale

    def __len__(self) -> int:
        return len(self.scale)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("pattern", "values", "scale")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(factor_state(state))

    def with_scale(self, scale: Tensor) -> "SparseFactor":
        """The same T about another diagonal."""
        return SparseFactor(self.pattern, self.values, scale)

    def components(self) -> list["SparseFactor"]:
        """The factor of each component, which is one part of a stacked pattern."""
        parts = self.pattern.parts
        if len(parts) == 1:
            return [self]
        sizes = [len(part) for part in parts]
        each = zip(parts, self.values.split(sizes), self.scale.split(sizes), strict=True)
        return [SparseFactor(part, a[:, : part.width].contiguous(), scale) for part, a, scale in each]

    def detach(self) -> "SparseFactor":
        return SparseFactor(self.pattern, self.values.detach(), self.scale.detach())

    def matmul(self, x: Tensor, shift: Tensor | None = None) -> Tensor:
        """(M + diag(shift)) x."""
        backend, pattern, inputs = backend_for(x, self.pattern), self.pattern, (*self._shifted(shift), x)

        def derivative(grad: Tensor, values: Tensor, scale: Tensor, shift: Tensor, x: Tensor) -> list[Tensor | None]:
            own: tuple[Tensor | None, ...] = None, None, None
            if values.requires_grad or scale.requires_grad or shift.requires_grad:
                own = backend.gram_derivative(pattern, values, scale, grad, x)
            return [*own, backend.gram(pattern, values, scale, shift, grad) if x.requires_grad else None]

        return with_derivative(partial(backend.gram, pattern, *inputs), derivative, inputs, inputs)

    def tangent(self, left: Tensor, right: Tensor, shift: Tensor | None = None) -> Tensor:
        """Zero, with the gradient of ``(left * self.matmul(right, shift)).sum()`` in the matrix. Saves the product."""
        saved, derivative = (self.values, self.scale, left, right), partial(_tangent_derivative, self.pattern)
        return with_derivative(lambda: left.new_zeros(()), derivative, self._shifted(shift), saved)

    def solve(self, x: Tensor) -> Tensor:
        """M⁻¹x."""
        if self.pattern.is_diagonal:
            return x / self.scale[:, None]
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (self.values, self.scale, x)):
            return self.triangular_solve(self.triangular_solve(x, transposed=True) / self.scale[:, None])
        return self._triangle.gram_solve(self.scale, x)

    def logdet(self) -> Tensor:
        return self.scale.log().sum()

    def diagonal(self) -> Tensor:
        squares = self._rows(self.values.square())
        return self.scale + squares.matmul(self.scale[:, None], transposed=True)[:, 0]

    def triangular_matmul(self, x: Tensor, transposed: bool = False) -> Tensor:
        """Tx or Tᵀx."""
        product = self._rows(self.values).matmul(x, transposed)
        return x - product if product.requires_grad else torch.sub(x, product, out=product)

    def triangular_solve(self, x: Tensor, transposed: bool = False) -> Tensor:
        """T⁻¹x or T⁻ᵀx."""
        return _TriangularSolve.apply(self._triangle, self.pattern.neighbors, self.values, x, transposed)

    def root_matmul(self, x: Tensor, transposed: bool = False) -> Tensor:
        """Rx or Rᵀx, where R = Tᵀ diag(√scale) and RRᵀ = M."""
        root = self.scale.sqrt()[:, None]
        if transposed:
            return root * self.triangular_matmul(x)
        x = _times(root, x)  # The argument's memory may then be free for the result.
        return self.triangular_matmul(x, transposed=True)

    def inverse_root_matmul(self, x: Tensor, transposed: bool = False) -> Tensor:
        """R⁻ᵀx or R⁻¹x. R⁻ᵀ is a root of M⁻¹."""
        root = self.scale.rsqrt()[:, None]
        return (
            root * self.triangular_solve(x, transposed=True) if transposed else self.triangular_solve(_times(root, x))
        )

    @cached_property
    def inverse_roots(self) -> Tensor:
        """Of `scale`, without a gradient."""
        return self.scale.detach().rsqrt()

    def inverse_quadratics(self, rows: SparseRows) -> Tensor:
        """rᵀM⁻¹r for each of `rows`, by a solve over its ancestors. Differentiable in the rows only."""
        with torch.no_grad():
            result, solved = backend_for(rows.values, self.pattern).inverse_quadratics(
                self.pattern, self.values, 1 / self.scale, rows.columns, rows.values, rows.values.requires_grad
            )
        return with_derivative(result.detach, lambda grad, x: [2 * grad[:, None] * x], [rows.values], [solved])

    def pruned_quadratics(self, rows: SparseRows, negligible: float, in_order: bool = False) -> Tensor:
        """The same without a gradient, passing over ancestors with a `negligible` share of the form, as most have.

        Args:
            in_order: whether consecutive rows already lie near each other.
        """
        order = torch.arange(len(rows.columns), device="cpu") if in_order else by_ancestry(rows.columns)
        floors = negligible / self._rough_variances
        return pruned_quadratics(self.pattern, self.values, 1 / self.scale, floors, order, rows.columns, rows.values)

    @cached_property
    @torch.no_grad()
    def _rough_variances(self) -> Tensor:
        return self.inverse_root_matmul(rademacher(len(self), 16, 0, self.scale.device)).square_().mean(1)

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of M⁻¹, by a solve over each row's ancestors. Not differentiable."""
        rows = torch.arange(len(self), dtype=torch.int32, device=self.scale.device)[:, None]
        return self.inverse_quadratics(SparseRows(rows, self.scale.new_ones(rows.shape), len(self)))

    def inverse_covariances(self, columns: Tensor, values: Tensor) -> Tensor:
        groups, size, _ = values.shape
        if size == 1:
            return self.inverse_quadratics(SparseRows(columns[:, 0], values[:, 0], len(self)))[:, None, None]
        own = torch.eye(size, dtype=values.dtype, device=values.device)[:, :, None]
        rows = columns.flatten(1).repeat_interleave(size, 0), (own * values.detach()[:, None]).view(groups * size, -1)
        fixed = self.values.detach(), 1 / self.scale.detach()
        solved = backend_for(values, self.pattern).inverse_quadratics(self.pattern, *fixed, *rows, True)[1]
        assert solved is not None
        return covariances_from(values, solved)

    def sparse_factors(self) -> list["SparseFactor"]:
        return [self]

    def inverse_parts(self) -> tuple["SparseFactor", list[Tensor]]:
        return self, []

    def _rows(self, values: Tensor) -> SparseRows:
        return SparseRows(self.pattern.neighbors, values, len(self), self.pattern)

    def _shifted(self, shift: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        return self.values, self.scale, torch.zeros_like(self.scale) if shift is None else shift

    @cached_property
    def _triangle(self) -> Triangle:
        return backend_for(self.values, self.pattern).triangle(self.pattern, self.values.detach())
