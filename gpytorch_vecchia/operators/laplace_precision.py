"""The Laplace precision W + BᵀD⁻¹B, with linear_operator's hooks for CG and Lanczos quadrature."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from linear_operator import settings
from linear_operator.operators import (
    DiagLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
)
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._errors import first_bad_row
from ..krylov import CGResult, conjugate_gradients
from ..preconditioners.lrac import weight_roots
from ..vecchia import SparseFactor
from ._accuracy import Accuracy, warn_unconverged
from ._base import DefiniteOperator, Frame, FramedOperator
from ._selection import Choice, build_system, check_choice
from ._system import LaplaceSystem, LogdetEstimate, covariance_form_matmul
from .vecchia import VecchiaPrecisionLinearOperator

_SOLVE_TOLERANCE = 1e-8


class _Solve(torch.autograd.Function):
    """A⁻¹x. The gradient in x only: the caller adds the gradient in A."""

    @staticmethod
    def forward(ctx: Any, system: LaplaceSystem, accuracy: Accuracy, x: Tensor, known: Tensor | None) -> Tensor:
        ctx.system, ctx.accuracy = system, accuracy
        return checked_solve(system, accuracy, x) if known is None else known.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, checked_solve(ctx.system, ctx.accuracy, grad), None


def checked_solve(system: LaplaceSystem, accuracy: Accuracy, x: Tensor) -> Tensor:
    result = system.solve(x, accuracy.tolerance_or(_SOLVE_TOLERANCE), accuracy.iterations)
    if not result.converged:
        warn_unconverged("a solve", system.preconditioner.name)
    return result.solution


def implicit_solve(system: LaplaceSystem, accuracy: Accuracy, x: Tensor, known: Tensor | None = None) -> Tensor:
    """A⁻¹x for a detached system, differentiable in x. If the result is `known`, only the backward pass solves."""
    return _Solve.apply(system, accuracy.resolved(), x, known)


class _WeightedOperator(FramedOperator):
    """An operator whose tensors are a Vecchia precision's and W."""

    def __init__(
        self,
        precision: VecchiaPrecisionLinearOperator,
        weights: Tensor,
        preconditioner: Choice = "auto",
        *,
        num_probes: int | None = None,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(precision, VecchiaPrecisionLinearOperator):
            raise TypeError(f"precision must be a VecchiaPrecisionLinearOperator, not {type(precision).__name__}.")
        if (
            not isinstance(weights, Tensor)
            or weights.shape != precision.shape[-1:]
            or weights.device != precision.device
        ):
            raise ValueError(f"weights must be a tensor of shape ({precision.size(-1)},) on {precision.device}.")
        check_choice(preconditioner)
        self._accuracy = Accuracy(num_probes, tolerance, max_iterations)
        super().__init__(precision, weights, preconditioner=preconditioner, seed=seed, **vars(self._accuracy))
        self.precision, self.weights, self.frame = precision, weights, precision.frame
        self._choice, self._seed = preconditioner, seed
        self._remembered: tuple[list[int], LaplaceSystem] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_remembered": None}

    def _reframed(self, frame: Frame) -> FramedOperator:
        return type(self)(self.precision._reframed(frame), self.weights.to(frame.pattern.device), **self._kwargs)

    def _sibling(self, kind: Any, **changes: Any) -> Any:
        return kind(self.precision, self.weights, **{**self._kwargs, **changes})

    @property
    def _parts(self) -> tuple[SparseFactor, Tensor]:
        return self.precision._factor, self.frame.inward(self.weights)

    def _new_system(self) -> LaplaceSystem:
        """A system that carries gradients."""
        if (row := first_bad_row(self.weights.isfinite() & (self.weights >= 0))) is not None:
            raise ValueError(f"weights must be finite and non-negative, but row {row} is {self.weights[row].item()}.")
        return build_system(*self._parts, self._choice)

    def _system(self) -> LaplaceSystem:
        """A detached system, kept until one of the tensors is changed in place."""
        versions = [0 if tensor.is_inference() else tensor._version for tensor in self.representation()]
        if self._remembered is None or self._remembered[0] != versions:
            self._remembered = versions, self.detach()._new_system()
        return self._remembered[1]


class _Approximation(_WeightedOperator):
    """The preconditioner's matrix P, as `_preconditioner` returns it."""

    def _product(self, x: Tensor) -> Tensor:
        return self._new_system().approximation.matmul(x)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self.frame.outward(self._system().probes(num_samples, self._seed)).T


class _HookedOperator(_WeightedOperator):
    """Supplies our preconditioners, probes and CG to linear_operator's own `Solve` and `InvQuadLogdet`."""

    @abstractmethod
    def _hooked(self, system: LaplaceSystem) -> LaplaceSystem:
        """`system`, with a preconditioner for this operator's own matrix."""

    def _preconditioner(self) -> tuple[Callable[[Tensor], Tensor], LinearOperator, Tensor]:
        system = self._hooked(self._new_system())
        matrix = self._sibling(_Approximation, preconditioner=system.preconditioner)

        @torch.no_grad()
        def closure(rhs: Tensor) -> Tensor:
            return self.frame.apply(system.approximation.solve, rhs)

        # P and its log-determinant carry gradients together or not at all: the stock backward pass subtracts the one
        # from the other.
        matrix = matrix if system.preconditioner.differentiable else matrix.detach()
        logdet = system.approximation.logdet().to(self.dtype)
        return closure, matrix, logdet if system.preconditioner.differentiable else logdet.detach()

    def _probe_vectors_and_norms(self) -> tuple[Tensor, Tensor]:
        probes = self.frame.outward(self._hooked(self._system()).probes(self._accuracy.probes, self._seed))
        norms = probes.norm(dim=0, keepdim=True)
        return probes / norms, norms

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        system, frame, results = self._hooked(self._system()), dataclasses.replace(self.frame, batch_shape=()), []

        def precondition(x: Tensor) -> Tensor:
            return (
                system.approximation.solve(x)
                if preconditioner is None
                else frame.inward(preconditioner(frame.outward(x)))
            )

        def solve(x: Tensor) -> Tensor:
            tolerance = self._accuracy.tolerance_or(_SOLVE_TOLERANCE)
            result: CGResult = conjugate_gradients(self._product, precondition, x, tolerance, self._accuracy.iterations)
            if not result.converged:
                warn_unconverged("a solve", system.preconditioner.name)
            results.append(result)
            return result.solution

        solution = self.frame.apply(solve, rhs)
        return (solution, results[0].tridiagonals()[:num_tridiag].to(self.dtype)) if num_tridiag else solution


class _CovarianceForm(_HookedOperator):
    def _product(self, x: Tensor) -> Tensor:
        return covariance_form_matmul(*self._parts, x)

    def _hooked(self, system: LaplaceSystem) -> LaplaceSystem:
        return system if system.on_covariance else build_system(system.precision, system.weights, "lrac")


class _Inverse(_WeightedOperator):
    def _product(self, x: Tensor) -> Tensor:
        precision, weights = self._parts
        if not (torch.is_grad_enabled() and self.requires_grad):
            return implicit_solve(self._system(), self._accuracy, x)
        # d(A⁻¹x) = A⁻¹ d(x − Ay), with y held at the solution.
        solution = checked_solve(self._system(), self._accuracy, x)
        return implicit_solve(self._system(), self._accuracy, x - precision.matmul(solution, weights), solution)


class _Unhooked(_WeightedOperator):
    def _product(self, x: Tensor) -> Tensor:
        precision, weights = self._parts
        return precision.matmul(x, weights)


class _WideRoot(LinearOperator):
    """[√W, R] for a square R, or its transpose."""

    def __init__(self, root: LinearOperator, weights: Tensor, transposed: bool = False) -> None:
        super().__init__(root, weights, transposed=transposed)
        self._root, self._weights, self._transposed = root, weights, transposed

    def _size(self) -> torch.Size:
        n = len(self._weights)
        return torch.Size([*self._root.batch_shape, *((2 * n, n) if self._transposed else (n, 2 * n))])

    def _transpose_nonbatch(self) -> LinearOperator:
        return _WideRoot(self._root, self._weights, not self._transposed)

    def _matmul(self, rhs: Tensor) -> Tensor:
        roots = weight_roots(self._weights).to(self.dtype)
        if self._transposed:
            return torch.cat(torch.broadcast_tensors(roots * rhs, self._root._t_matmul(rhs)), -2)
        first, second = rhs.chunk(2, -2)
        return roots * first + self._root._matmul(second)


class LaplacePrecisionLinearOperator(_Unhooked, _HookedOperator, DefiniteOperator):
    """A = W + BᵀD⁻¹B, the precision of a Laplace approximation under a Vecchia prior.

    Products, the diagonal and samples are exact and cost O(nm). Solves use preconditioned conjugate gradients. The
    log-determinant uses stochastic Lanczos quadrature, and its gradient has the preconditioner as control variate.

    Args:
        precision: BᵀD⁻¹B.
        weights: (n,), the diagonal of W. Zeros are allowed.
        preconditioner: as for :class:`~gpytorch_vecchia.IterativeSolver`, and so are the next three.
        num_probes: random vectors for the log-determinant.
        tolerance: relative. The default is 1e-8 for solves, and 1e-3 or less for the log-determinant.
        max_iterations: of conjugate gradients.
        seed: fixes the probes. By default they come from torch's generator.
    """

    def _hooked(self, system: LaplaceSystem) -> LaplaceSystem:
        return system.on_precision()

    def _diagonal(self) -> Tensor:
        return self.precision._diagonal() + self.weights.to(self.dtype)

    def _estimate_logdet(self) -> LogdetEstimate:
        estimate = self._new_system().logdet(self._accuracy, self._seed)
        if not estimate.converged:
            warn_unconverged("the log-determinant", estimate.preconditioner)
        return estimate

    def _logdet(self) -> Tensor:
        return self._estimate_logdet().value

    def inverse(self) -> LinearOperator:
        """A⁻¹, whose products are solves."""
        inverse = self._sibling(_Inverse)
        inverse._system = self._system  # One preconditioner serves every solve.
        return inverse

    def covariance_form(self) -> LinearOperator:
        """I + √W Σ̃ √W, which is Σ̃ + W⁻¹ scaled on both sides. Its hooks carry LRAC, which does not apply to A."""
        return self._sibling(_CovarianceForm)

    def sqrt_inv_matmul(self, rhs: Tensor, lhs: Tensor | None = None) -> Any:
        # Given a preconditioner, the stock routine applies some root of A⁻¹, but not the symmetric one.
        return self._sibling(_Unhooked).sqrt_inv_matmul(rhs, lhs)

    def _root(self) -> LinearOperator:
        return _WideRoot(self.precision.root_decomposition().root, self.weights)

    def _has_wide_root(self, method: str | None) -> bool:
        return method is None and self.size(-1) > settings.max_cholesky_size.value()

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """The exact n × 2n root [√W, BᵀD^-½], or a square Cholesky factor up to `max_cholesky_size`."""
        return RootLinearOperator(self._root()) if self._has_wide_root(method) else super().root_decomposition(method)

    def root_inv_decomposition(self, initial_vectors: Any = None, test_vectors: Any = None, method: Any = None) -> Any:
        """A⁻¹ times :meth:`root_decomposition`'s root. Its samples are those of a Laplace posterior."""
        if self._has_wide_root(method):
            return RootLinearOperator(MatmulLinearOperator(self.inverse(), self._root()))
        return super().root_inv_decomposition(initial_vectors, test_vectors, method)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and not other.batch_shape:
            return LaplacePrecisionLinearOperator(self.precision, self.weights + other.diagonal(), **self._kwargs)
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return super().add_diagonal(diag) if diag.dim() > 1 else self + DiagLinearOperator(diag.expand(self.size(-1)))
