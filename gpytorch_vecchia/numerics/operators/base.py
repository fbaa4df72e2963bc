"""What the operators share: the user's row order and dtype outside, the factor's layout and float64 inside."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..._entry import entry_points
from ..._errors import require_memory
from ...adapter.insides import selects_everything
from ...backends import Pattern
from ..latent import unit_columns


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """How an operator looks from outside. A batch is the same matrix repeated.

    Attributes:
        rows: the user's row for each of the pattern's, or None if they are the same.
        positions: the inverse of `rows`.
    """

    pattern: Pattern
    rows: Tensor | None = None
    positions: Tensor | None = None
    dtype: torch.dtype = torch.float64
    batch_shape: tuple[int, ...] = ()

    def inward(self, x: Tensor) -> Tensor:
        return (x if self.rows is None else x.index_select(0, self.rows)).double()

    def outward(self, x: Tensor) -> Tensor:
        return (x if self.positions is None else x.index_select(0, self.positions)).to(self.dtype)

    def apply(self, function: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
        """Run a function of (n, k) matrices in the layout on a vector, a matrix or a batch of matrices."""
        if rhs.dim() == 1:
            return self.apply(function, rhs[:, None])[..., 0]
        n = len(self.pattern)
        if rhs.shape[-2] != n:
            raise RuntimeError(f"The operator has {n} columns, but the right-hand side has shape {tuple(rhs.shape)}.")
        moved = rhs.movedim(-2, 0)
        result = self.outward(function(self.inward(moved.flatten(1)))) if rhs.numel() else moved.to(self.dtype)
        result = result.reshape(moved.shape).movedim(0, -2)
        return result.expand(*torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2]), -1, -1).contiguous()

    def converted(self, device: torch.device, dtype: torch.dtype) -> "Frame":
        rows, positions = (None if index is None else index.to(device) for index in (self.rows, self.positions))
        return Frame(self.pattern.on(device), rows, positions, dtype, self.batch_shape)


def columns_per_batch(n: int) -> int:
    """How many columns of length n to work on at once."""
    return min(max(2**23 // max(n, 1) // 32, 1) * 32, 1024)


def entries(matmul: Callable[[Tensor], Tensor], size: int, rows: Tensor, columns: Tensor) -> Tensor:
    """Entries of a square matrix, from its products with a batch of the distinct `columns` at a time."""
    distinct, which = columns.unique(return_inverse=True)
    step, parts, places = columns_per_batch(size), [], []
    for start in range(0, len(distinct), step):
        product = matmul(unit_columns(size, distinct[start : start + step]))
        places.append(((which >= start) & (which < start + step)).nonzero()[:, 0])
        parts.append(product[rows[places[-1]], which[places[-1]] - start])
    return torch.cat(parts)[torch.cat(places).argsort()]


def require_dense(shape: torch.Size) -> None:
    request = f"A dense matrix of shape {tuple(shape)}"
    require_memory(8 * shape.numel(), request, "Use its diagonal, products or samples, or take fewer points")


@entry_points
class FramedOperator(LinearOperator):
    """A square operator defined by a product in the layout. Its tensors stay float64 whatever its `dtype`."""

    frame: Frame

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        entry_points(cls)

    @abstractmethod
    def _product(self, x: Tensor) -> Tensor:
        """The differentiable product with an (n, k) matrix in the layout."""

    @abstractmethod
    def _reframed(self, frame: Frame) -> "FramedOperator":
        """The same matrix, with its tensors on the frame's device."""

    @property
    def dtype(self) -> torch.dtype:
        return self.frame.dtype

    def _size(self) -> torch.Size:
        return torch.Size([*self.frame.batch_shape, len(self.frame.pattern), len(self.frame.pattern)])

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.frame.apply(self._product, rhs)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *_ = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        n = self.size(-1)
        return entries(self._expand_batch(())._matmul, n, rows.flatten() % n, columns.flatten() % n).view(rows.shape)

    def to_dense(self) -> Tensor:
        require_dense(self.shape)
        return self.matmul(torch.eye(self.size(-1), dtype=self.dtype, device=self.device))

    def _diagonal_from(self, diagonal: Tensor) -> Tensor:
        return self.frame.outward(diagonal).expand(self.shape[:-1])

    def _expand_batch(self, batch_shape: Any) -> "FramedOperator":
        return self._reframed(dataclasses.replace(self.frame, batch_shape=tuple(batch_shape)))

    def _batch_like(self, change: Callable[[Tensor], Tensor]) -> "FramedOperator":
        return self._expand_batch(change(torch.empty(self.batch_shape, device=self.device)).shape)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._batch_like(lambda batch: batch.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._batch_like(lambda batch: batch.permute(dims))

    def repeat(self, *sizes: int) -> LinearOperator:
        if tuple(sizes[-2:]) != (1, 1):
            return super().repeat(*sizes)
        return self._batch_like(lambda batch: batch.repeat(sizes[:-2]))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if selects_everything(row_index) and selects_everything(col_index):
            return self._batch_like(lambda batch: batch[batch_indices])
        return super()._getitem(row_index, col_index, *batch_indices)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        like = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        return self._reframed(self.frame.converted(like.device, like.dtype))

    def type(self, dtype: torch.dtype) -> LinearOperator:
        return self.to(dtype)

    def cpu(self) -> LinearOperator:
        return self.to("cpu")

    def cuda(self, device_id: int | None = None) -> LinearOperator:
        return self.to("cuda" if device_id is None else device_id)


class DefiniteOperator(FramedOperator):
    """A positive definite operator with its own inverse, log-determinant and root.

    The stock `solve`, `inv_quad` and `logdet` turn to dense Cholesky for small sizes, and for all sizes once
    `fast_computations` is off, as it is after ``import botorch``. These never do.
    """

    @abstractmethod
    def _logdet(self) -> Tensor:
        """The differentiable log-determinant, as a float64 scalar."""

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        result = self.inverse()._matmul(right_tensor)
        return result if left_tensor is None else left_tensor @ result

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        rhs = (inv_quad_rhs[:, None] if inv_quad_rhs.dim() == 1 else inv_quad_rhs).double()
        terms = (rhs * self.double().solve(rhs)).sum(-2)
        return (terms.sum(-1) if reduce_inv_quad else terms).to(self.dtype)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        if inv_quad_rhs is None and not logdet:
            raise RuntimeError("Either `inv_quad_rhs` or `logdet` must be given.")
        zero = torch.zeros(self.batch_shape, dtype=self.dtype, device=self.device)
        quadratic = zero if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad)
        return quadratic, zero + self._logdet().to(self.dtype) if logdet else zero


class PrecisionOperator(DefiniteOperator):
    """A sparse precision, which takes an added diagonal into itself and so keeps its own solves."""

    @abstractmethod
    def _plus_diagonal(self, diagonal: Tensor) -> LinearOperator: ...

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and not other.batch_shape:
            return self._plus_diagonal(other.diagonal())
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return super().add_diagonal(diag) if diag.dim() > 1 else self._plus_diagonal(diag.expand(self.size(-1)))
