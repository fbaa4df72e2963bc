"""Operators made of a Vecchia precision and W, and linear_operator's hooks for CG and Lanczos quadrature."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..._errors import first_bad_row
from ...adapter.insides import version_of
from ...model.migration.attributes import weighted_operator_state
from ..krylov import conjugate_gradients
from ..latent import Cells, Plan, SparseFactor, Weights
from ..solvers.accuracy import Accuracy
from ..solvers.selection import Choice, Purpose, build_system, check_choice
from ..solvers.solves import checked, checked_solve, implicit_solve
from ..solvers.system import LaplaceSystem, covariance_form_matmul
from .base import Frame, FramedOperator
from .vecchia import VecchiaPrecisionLinearOperator


class WeightedOperator(FramedOperator):
    """Its tensors are a Vecchia precision's and the weights: a diagonal, or the values of `cells`."""

    _takes_negative_weights = False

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
        cells: Cells | None = None,
        plan: Plan | None = None,
    ) -> None:
        if not isinstance(precision, VecchiaPrecisionLinearOperator):
            raise TypeError(f"precision must be a VecchiaPrecisionLinearOperator, not {type(precision).__name__}.")
        if (
            not isinstance(weights, Tensor)
            or (cells is None and weights.shape != precision.shape[-1:])
            or weights.device != precision.device
        ):
            raise ValueError(f"weights must be a tensor of shape ({precision.size(-1)},) on {precision.device}.")
        check_choice(preconditioner)
        self._accuracy = Accuracy(num_probes, tolerance, max_iterations)
        super().__init__(
            precision, weights, preconditioner=preconditioner, seed=seed, cells=cells, plan=plan, **vars(self._accuracy)
        )
        self.precision, self.weights, self.frame = precision, weights, precision.frame
        self._choice, self._seed, self._cells, self._plan = preconditioner, seed, cells, plan or Plan()
        self._remembered: tuple[list[int | None], LaplaceSystem] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_remembered": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(weighted_operator_state(state))

    def _reframed(self, frame: Frame) -> FramedOperator:
        device = frame.pattern.device
        options = self._kwargs | {"cells": self._cells and self._cells.on(device), "plan": None}
        return type(self)(self.precision._reframed(frame), self.weights.to(device), **options)

    def _sibling(self, kind: Any, **changes: Any) -> Any:
        return kind(self.precision, self.weights, **{**self._kwargs, **changes})

    @property
    def _parts(self) -> tuple[SparseFactor, Weights]:
        values, cells = self.frame.inward(self.weights), self._cells
        return self.precision._factor, cells.weights(values, self._plan) if cells else Weights(values, None, self._plan)

    def _new_system(self, purpose: Purpose = "solves") -> LaplaceSystem:
        """A system that carries gradients."""
        good = self.weights.isfinite() & ((self.weights >= 0) | self._takes_negative_weights)
        if self._cells is None and (row := first_bad_row(good)) is not None:
            raise ValueError(f"weights must be finite and non-negative, but row {row} is {self.weights[row].item()}.")
        return build_system(*self._parts, self._choice, purpose=purpose)

    def _system(self) -> LaplaceSystem:
        """A detached system, kept until one of the tensors is changed in place."""
        versions = list(map(version_of, self.representation()))
        if self._remembered is None or self._remembered[0] != versions:
            self._remembered = versions, self.detach()._new_system()
        return self._remembered[1]


class _Approximation(WeightedOperator):
    """The preconditioner's matrix P, as `_preconditioner` returns it."""

    def _product(self, x: Tensor) -> Tensor:
        return self._new_system().approximation.matmul(x)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = self._system().probes(num_samples * self.batch_shape.numel(), self._seed)
        return self.frame.outward(draws).T.reshape(num_samples, *self.shape[:-1])


class HookedOperator(WeightedOperator):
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
        probes = probes.expand(*self.batch_shape, -1, -1)
        norms = probes.norm(dim=-2, keepdim=True)
        return probes / norms, norms

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        if rhs.dim() == 1:
            return self._solve(rhs[:, None], preconditioner)[..., 0]
        system, frame, results = self._hooked(self._system()), self.frame, []
        batch = torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])

        def precondition(x: Tensor) -> Tensor:
            if preconditioner is None:
                return system.approximation.solve(x)
            by_member = frame.outward(x).unflatten(1, (*batch, -1)).movedim(0, -2)
            return frame.inward(preconditioner(by_member).movedim(-2, 0).flatten(1))

        def solve(x: Tensor) -> Tensor:
            results.append(conjugate_gradients(self._product, precondition, x, *self._accuracy.solve_limits))
            return checked(results[-1], system)

        solution = frame.apply(solve, rhs.expand(*batch, -1, -1))
        if not num_tridiag:
            return solution
        matrices = results[0].tridiagonals().unflatten(0, (*batch, -1)).movedim(-3, 0)
        return solution, matrices[:num_tridiag].to(self.dtype)


class CovarianceForm(HookedOperator):
    def _product(self, x: Tensor) -> Tensor:
        precision, weights = self._parts
        return covariance_form_matmul(precision, weights.diagonal, x)

    def _hooked(self, system: LaplaceSystem) -> LaplaceSystem:
        return system if system.on_covariance else build_system(system.precision, system.weights, "lrac")


class Inverse(WeightedOperator):
    def _product(self, x: Tensor) -> Tensor:
        precision, weights = self._parts
        if not (torch.is_grad_enabled() and self.requires_grad):
            return implicit_solve(self._system(), self._accuracy, x)
        # d(A⁻¹x) = A⁻¹ d(x − Ay), with y held at the solution.
        solution = checked_solve(self._system(), self._accuracy, x)
        return implicit_solve(self._system(), self._accuracy, x - weights.plus(precision, solution), solution)


class Unhooked(WeightedOperator):
    def _product(self, x: Tensor) -> Tensor:
        precision, weights = self._parts
        return weights.plus(precision, x)
