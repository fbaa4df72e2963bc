"""Solves with a Laplace system that warn if they fail, and their derivative in the right-hand side."""

from functools import partial

from torch import Tensor

from .._warnings import is_quiet, quietly
from ..krylov import CGResult
from ..latent.autograd import with_derivative
from .accuracy import Accuracy, warn_unconverged
from .system import LaplaceSystem


def checked(result: CGResult, system: LaplaceSystem) -> Tensor:
    """The solution, with a warning if conjugate gradients did not converge."""
    if not result.converged:
        warn_unconverged("a solve", system.preconditioner.name)
    return result.solution


def checked_solve(system: LaplaceSystem, accuracy: Accuracy, x: Tensor) -> Tensor:
    return checked(system.solve(x, *accuracy.solve_limits), system)


def implicit_solve(system: LaplaceSystem, accuracy: Accuracy, x: Tensor, known: Tensor | None = None) -> Tensor:
    """A⁻¹x for a detached system, differentiable in x. If the result is `known`, only the backward pass solves."""
    solve, quiet = partial(checked_solve, system, accuracy.resolved()), is_quiet()

    def derivative(grad: Tensor) -> list[Tensor]:
        with quietly(quiet):  # On CUDA the backward pass has a thread of its own.
            return [solve(grad)]

    return with_derivative(partial(solve, x) if known is None else known.clone, derivative, [x])
