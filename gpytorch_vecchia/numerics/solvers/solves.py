"""Solves with a Laplace system that warn if they fail, and their derivative in the right-hand side."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from torch import Tensor

from ..._warnings import is_quiet, quietly
from ..krylov import CGResult, inverse_root
from ..latent.autograd import with_derivative
from ..preconditioners import Preconditioner
from .accuracy import Accuracy, warn_unconverged
from .system import LaplaceSystem


class Solvable(Protocol):
    """The sparse part's system, or the whole one."""

    @property
    def preconditioner(self) -> Preconditioner: ...

    def solve(self, rhs: Tensor, tolerance: float, max_iterations: int) -> CGResult: ...


def checked(result: CGResult, system: Solvable) -> Tensor:
    """The solution, with a warning if conjugate gradients did not converge."""
    if not result.converged:
        warn_unconverged("a solve", system.preconditioner.name)
    return result.solution


def checked_solve(system: Solvable, accuracy: Accuracy, x: Tensor) -> Tensor:
    return checked(system.solve(x, *accuracy.solve_limits), system)


def posterior_draws(system: LaplaceSystem, accuracy: Accuracy, noise: Callable[[int], Tensor]) -> Tensor:
    """Draws with covariance A⁻¹. `noise` gives white noise with the number of rows that it is asked for."""
    if system.weights.has_root:
        return checked_solve(system, accuracy, system.root_matmul(noise(system.root_width)))
    approximation, limits = system.approximation, (accuracy.tolerance_or(1e-4), accuracy.iterations)
    probes = approximation.root_matmul(noise(len(system)))
    draws, converged = inverse_root(system.iterated_matmul, approximation.solve, probes, *limits)
    if not converged:
        warn_unconverged("random draws", system.preconditioner.name)
    return draws


def implicit_solve(system: Solvable, accuracy: Accuracy, x: Tensor, known: Tensor | None = None) -> Tensor:
    """A⁻¹x for a detached system, differentiable in x. If the result is `known`, only the backward pass solves."""
    solve, quiet = partial(checked_solve, system, accuracy.resolved()), is_quiet()

    def derivative(grad: Tensor) -> list[Tensor]:
        with quietly(quiet):  # On CUDA the backward pass has a thread of its own.
            return [solve(grad)]

    return with_derivative(partial(solve, x) if known is None else known.clone, derivative, [x])
