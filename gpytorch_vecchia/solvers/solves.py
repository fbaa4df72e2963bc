"""Solves with a Laplace system that warn if they fail, and their derivative in the right-hand side."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._entry import entry_point
from .._warnings import is_quiet, quietly
from .accuracy import Accuracy, warn_unconverged
from .system import LaplaceSystem

SOLVE_TOLERANCE = 1e-8


class _Solve(torch.autograd.Function):
    """A⁻¹x. The gradient in x only: the caller adds the gradient in A."""

    @staticmethod
    def forward(ctx: Any, system: LaplaceSystem, accuracy: Accuracy, x: Tensor, known: Tensor | None) -> Tensor:
        ctx.system, ctx.accuracy, ctx.quiet = system, accuracy, is_quiet()
        return checked_solve(system, accuracy, x) if known is None else known.clone()

    @staticmethod
    @entry_point
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        with quietly(ctx.quiet):  # On CUDA the backward pass has a thread of its own.
            return None, None, checked_solve(ctx.system, ctx.accuracy, grad), None


def checked_solve(system: LaplaceSystem, accuracy: Accuracy, x: Tensor) -> Tensor:
    result = system.solve(x, accuracy.tolerance_or(SOLVE_TOLERANCE), accuracy.iterations)
    if not result.converged:
        warn_unconverged("a solve", system.preconditioner.name)
    return result.solution


def implicit_solve(system: LaplaceSystem, accuracy: Accuracy, x: Tensor, known: Tensor | None = None) -> Tensor:
    """A⁻¹x for a detached system, differentiable in x. If the result is `known`, only the backward pass solves."""
    return _Solve.apply(system, accuracy.resolved(), x, known)
