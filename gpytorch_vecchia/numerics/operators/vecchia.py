"""The Vecchia precision BᵀD⁻¹B, its inverse, and their roots."""

from typing import Any

import gpytorch
import torch
from linear_operator import settings
from linear_operator.operators import LinearOperator, RootLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._entry import entry_point
from ..._errors import UnsupportedError, first_bad_row, require_count
from ..._inputs import as_inputs
from ...adapter.copies import with_lazy_kernels
from ...adapter.metric import KernelMetric
from ..latent import Covariance, SparseFactor, prior_conditionals, unit_columns
from ..latent.autograd import with_derivative
from ..neighbors import NeighborGraph, Ordering, check_ordering
from .base import DefiniteOperator, Frame, FramedOperator, PrecisionOperator, columns_per_batch


class _FactorOperator(FramedOperator):
    """An operator whose tensors are a and 1/D."""

    def __init__(self, coefficients: Tensor, precisions: Tensor, frame: Frame, **options: Any) -> None:
        super().__init__(coefficients, precisions, frame=frame, **options)
        self.frame = frame

    @property
    def _factor(self) -> SparseFactor:
        coefficients, precisions = self._args
        if coefficients.requires_grad and coefficients.is_leaf:  # Keeps gradients out of the padding.
            coefficients = coefficients * self.frame.pattern.mask
        return SparseFactor(self.frame.pattern, coefficients, precisions)

    def _reframed(self, frame: Frame) -> FramedOperator:
        return type(self)(*(arg.to(frame.pattern.device) for arg in self._args), **{**self._kwargs, "frame": frame})


class _Root(_FactorOperator):
    """BᵀD^-½, a root of the precision, or B⁻¹D^½, a root of its inverse. Either may be transposed."""

    def __init__(
        self, coefficients: Tensor, precisions: Tensor, frame: Frame, of_inverse: bool, transposed: bool = False
    ) -> None:
        super().__init__(coefficients, precisions, frame, of_inverse=of_inverse, transposed=transposed)
        self.of_inverse, self.transposed = of_inverse, transposed

    def _product(self, x: Tensor) -> Tensor:
        return (self._factor.inverse_root_matmul if self.of_inverse else self._factor.root_matmul)(x, self.transposed)

    def _transpose_nonbatch(self) -> LinearOperator:
        return _Root(*self._args, **{**self._kwargs, "transposed": not self.transposed})

    def _diagonal(self) -> Tensor:
        return self._diagonal_from(self._args[1] ** (-0.5 if self.of_inverse else 0.5))


class _LazyCholesky(_Root):
    """The covariance's Cholesky factor in the Vecchia order, standing in for a dense one in torch's `log_prob`.

    With `fast_computations` off, GPyTorch hands ``covariance.cholesky().to_dense()`` to torch, which reshapes it,
    solves with it and reads its diagonal. This answers just those calls, in O(nm).
    """

    def to_dense(self) -> Any:
        return self

    def reshape(self, *sizes: int) -> LinearOperator:
        return self._batch_like(lambda batch: batch.reshape(sizes[:-2]))

    def solve_triangular(self, rhs: Tensor, upper: bool, left: bool = True, unitriangular: bool = False) -> Tensor:
        if upper or unitriangular or not left:
            return super().solve_triangular(rhs, upper, left, unitriangular)
        return self.frame.apply(lambda x: self._factor.root_matmul(x, transposed=True), rhs)


class _VecchiaOperator(_FactorOperator, DefiniteOperator):
    _is_inverse: bool

    @classmethod
    @entry_point
    def from_kernel(
        cls,
        kernel: gpytorch.kernels.Kernel,
        x: Tensor,
        num_neighbors: int = 20,
        ordering: Ordering = "tiled",
        *,
        seed: int = 0,
    ) -> Any:
        """Approximate ``kernel(x)`` or its inverse, differentiably in the kernel's parameters and in `x`.

        Args:
            x: (n, d) or (n,), with no location repeated. The operator's rows follow its rows.
            ordering: ``"tiled"``, ``"maxmin"``, ``"random"`` (from `seed`), ``"given"`` or a permutation tensor.
        """
        (x,) = as_inputs(x, "x")
        if x.dim() > 2:
            raise UnsupportedError(f"x has shape {tuple(x.shape)}, but batched operators are not supported.")
        require_count(num_neighbors, "num_neighbors")
        check_ordering(ordering, len(x))
        covariance = Covariance.whole(lazy := with_lazy_kernels(kernel)(x))
        if lazy.size(-1) != len(x):
            raise UnsupportedError("from_kernel takes a kernel of one output. VecchiaGP handles several.")
        if covariance.silent is not None:
            raise NotPSDError(
                f"The kernel's variance is zero at row {first_bad_row(~covariance.silent)} of x, so the covariance is "
                "not positive definite and has no precision. Leave such rows out. VecchiaGP handles them itself."
            )
        features = covariance.features.detach()
        metric = KernelMetric(features, covariance.leaves)
        graph = NeighborGraph.search(features[:, metric.used], metric(features), num_neighbors, ordering, seed)
        originals = graph.rows[graph.locations]
        if (row := first_bad_row(originals == torch.arange(len(x), device=x.device))) is not None:
            raise ValueError(
                f"Row {row} of x repeats row {int(originals[row])}, so the covariance is singular and has no "
                "precision. Keep one row for each location, as with `x.unique(dim=0)`. VecchiaGP does this itself."
            )
        a, variances, _ = prior_conditionals(covariance, graph.pattern, graph.rows)
        return cls(a, 1 / variances, Frame(graph.pattern, graph.rows, graph.locations, x.dtype))

    def _logdet(self) -> Tensor:
        return -self._factor.logdet() if self._is_inverse else self._factor.logdet()

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if method is not None:
            return super().root_decomposition(method=method)
        return RootLinearOperator(_Root(*self._args, **self._kwargs | {"of_inverse": self._is_inverse}))

    def root_inv_decomposition(self, initial_vectors: Any = None, test_vectors: Any = None, method: Any = None) -> Any:
        if method is not None:
            return super().root_inv_decomposition(initial_vectors, test_vectors, method=method)
        return self.inverse().root_decomposition()


class VecchiaPrecisionLinearOperator(_VecchiaOperator, PrecisionOperator):
    """Q = BᵀD⁻¹B, the sparse inverse of a Vecchia-approximated kernel matrix. Build it with :meth:`from_kernel`.

    Products, solves, the log-determinant, the diagonal and samples are exact and cost O(nm). Adding a
    `DiagLinearOperator` on the right gives a :class:`LaplacePrecisionLinearOperator`.
    """

    _is_inverse = False

    def _product(self, x: Tensor) -> Tensor:
        return self._factor.matmul(x)

    def _diagonal(self) -> Tensor:
        return self._diagonal_from(self._factor.diagonal())

    def inverse(self) -> "VecchiaCovarianceLinearOperator":
        """The covariance."""
        return VecchiaCovarianceLinearOperator(*self._args, **self._kwargs)

    def _plus_diagonal(self, diagonal: Tensor) -> LinearOperator:
        from .laplace_precision import LaplacePrecisionLinearOperator  # It imports this module.

        return LaplacePrecisionLinearOperator(self, diagonal)


def _inverse_diagonal(precision: SparseFactor) -> Tensor:
    """The diagonal of Q⁻¹, differentiable in Q at a solve for each entry that has a gradient."""

    def derivative(grad: Tensor, *saved: Tensor) -> list[Tensor | None]:
        leaves = [tensor.detach().requires_grad_() for tensor in saved]
        factor = SparseFactor(precision.pattern, *leaves)
        for rows in grad.nonzero()[:, 0].split(columns_per_batch(len(grad))):
            columns = factor.solve(unit_columns(len(grad), rows))
            with torch.enable_grad():
                factor.tangent(-grad[rows] * columns, columns).backward()
        return [leaf.grad for leaf in leaves]

    inputs = precision.values, precision.scale
    return with_derivative(precision.inverse_diagonal, derivative, inputs, inputs)


class VecchiaCovarianceLinearOperator(_VecchiaOperator):
    """Σ̃ = B⁻¹DB⁻ᵀ, a Vecchia-approximated kernel matrix. Build it with :meth:`from_kernel`.

    Products, solves, the log-determinant and samples are exact and cost O(nm), and so do `log_prob` and `rsample` of
    a `MultivariateNormal` with this covariance. The diagonal is exact, at a sparse solve for each entry.
    """

    _is_inverse = True

    def _product(self, x: Tensor) -> Tensor:
        return self._factor.solve(x)

    def _diagonal(self) -> Tensor:
        return self._diagonal_from(_inverse_diagonal(self._factor))

    def inverse(self) -> VecchiaPrecisionLinearOperator:
        """The precision."""
        return VecchiaPrecisionLinearOperator(*self._args, **self._kwargs)

    def cholesky(self, upper: bool = False) -> LinearOperator:
        if (
            not upper
            and settings.fast_computations.log_prob.off()
            and self.size(-1) > settings.max_cholesky_size.value()
        ):
            return _LazyCholesky(*self._args, **self._kwargs | {"of_inverse": True})
        return super().cholesky(upper)
