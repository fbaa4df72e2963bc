"""Zero fill-in incomplete reverse Cholesky."""

from typing import Any, Literal

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..backends import Pattern, backend_for
from ..backends.protocol import Elimination
from ..vecchia import SparseFactor
from .protocol import Preconditioner
from .two_level import TwoLevelFactor


class _ReverseSweep(torch.autograd.Function):
    """Attaches the derivative to a factorisation that has already succeeded."""

    @staticmethod
    def forward(
        ctx: Any, a: Tensor, d: Tensor, weights: Tensor, pattern: Pattern, result: Elimination
    ) -> tuple[Tensor, Tensor]:
        ctx.pattern = pattern
        ctx.save_for_backward(a, d, *result)
        return result.values.view_as(a), d + result.excess

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, values_grad: Tensor, pivots_grad: Tensor) -> tuple[Tensor | None, ...]:
        a, d, *result = ctx.saved_tensors
        grads = backend_for(a).zirc_backward(ctx.pattern, a, d, Elimination(*result), values_grad, pivots_grad)
        return *grads, None, None


def incomplete_cholesky(precision: SparseFactor, weights: Tensor, guarded: bool) -> SparseFactor | None:
    """W + Q factored on the pattern of `precision`, or None if that breaks down."""
    pattern, a, d = precision.pattern, precision.values, precision.scale
    result = backend_for(a).zirc(pattern, a.detach(), d.detach(), weights.detach(), guarded)
    if result is None:
        return None
    if not guarded:
        return SparseFactor(pattern, *_ReverseSweep.apply(a, d, weights, pattern, result))
    # A recursion that needed its guard has an explosive derivative. Any derivative of P gives an unbiased control
    # variate, so hold what other rows contributed constant.
    pivots = d + result.excess + (weights - weights.detach())
    return SparseFactor(pattern, (a * d[:, None] - result.fill) / pivots[:, None], pivots)


class ZIRCPreconditioner(Preconditioner):
    """P = LᵀSL, the incomplete reverse Cholesky factorisation of W + Q. Under max-min ordering it is nearly exact.

    If the plain recursion breaks down, it is repeated with a guard that keeps every pivot positive, and the 128
    coarsest rows, where the guard does most harm, are replaced by an exact dense block.

    Args:
        pattern: ``"factor"`` gives L the pattern of B. ``"precision"`` gives it that of Q's lower triangle, which has
            twice the entries and takes some twenty times the time and memory to factor.
    """

    name = "zirc"
    differentiable = True

    def __init__(self, pattern: Literal["factor", "precision"] = "factor") -> None:
        if pattern not in ("factor", "precision"):
            raise ValueError(f"pattern must be 'factor' or 'precision', not {pattern!r}.")
        self.pattern = pattern

    def build(self, precision: SparseFactor, weights: Tensor) -> SparseFactor | TwoLevelFactor:
        if self.pattern == "precision":
            wide, slots = precision.pattern.closure
            real = (precision.values * precision.pattern.mask).flatten()
            values = real.new_zeros(wide.neighbors.numel()).index_add(0, slots, real).view(wide.neighbors.shape)
            precision = SparseFactor(wide, values, precision.scale)
        factor = incomplete_cholesky(precision, weights, guarded=False)
        # Exact elimination leaves no pivot below its starting value.
        if factor is not None and bool((factor.scale >= 0.9 * (precision.scale + weights)).all()):
            return factor
        if (factor := incomplete_cholesky(precision, weights, guarded=True)) is None:
            raise NotPSDError("Incomplete Cholesky failed even with its guard. Use preconditioner='auto' or 'vadu'.")
        return TwoLevelFactor(factor, precision, weights)
