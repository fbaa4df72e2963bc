"""Zero fill-in incomplete reverse Cholesky."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ...backends import backend_for
from ...backends.protocol import Elimination
from ..latent import SparseFactor
from ..latent.autograd import with_derivative
from .protocol import Preconditioner
from .two_level import TwoLevelFactor

# Dropping fill is worst for smooth vectors, and moving it to the diagonal is worst for rough ones. Where the typical
# row's W is a faint share of its 1/D, the posterior is smooth over many neighbourhoods and moving some is better.
_RELAXATION = 0.4
_FAINT = 2e-4


def incomplete_cholesky(
    precision: SparseFactor,
    weights: Tensor,
    couplings: Tensor | None = None,
    *,
    relaxation: float = 0.0,
    guarded: bool = False,
) -> SparseFactor | None:
    """W + Q factored on the pattern of `precision`, or None if that breaks down. W may have `couplings` on it."""
    pattern, a, d = precision.pattern, precision.values, precision.scale
    inputs = (a, d, weights) if couplings is None else (a, d, weights, couplings)
    fixed, backend = [each.detach() for each in inputs], backend_for(a, pattern)
    result = backend.zirc(pattern, fixed[0], fixed[1], fixed[2], relaxation, guarded, *fixed[3:])
    if result is None:
        return None

    def reverse_sweep(values_grad: Tensor, pivots_grad: Tensor, a: Tensor, d: Tensor, *saved: Tensor) -> Any:
        grads = backend.zirc_backward(pattern, a, d, relaxation, Elimination(*saved), values_grad, pivots_grad)
        return grads[: 3 + (couplings is not None)]

    if not guarded:
        saved = a, d, *result
        parts = with_derivative(lambda: (result.values.detach(), d + result.excess), reverse_sweep, inputs, saved)
        return SparseFactor(pattern, *parts)
    # A recursion that needed its guard has an explosive derivative. Any derivative of P gives an unbiased control
    # variate, so hold what other rows contributed constant.
    pivots = d + result.excess + (weights - weights.detach())
    fill = result.fill if couplings is None else result.fill + (couplings - couplings.detach())
    return SparseFactor(pattern, (a * d[:, None] - fill) / pivots[:, None], pivots)


@dataclass(frozen=True)
class IncompleteCholesky(Preconditioner):
    """One attempt at the factorisation. It raises `NotPSDError` if a pivot is one that exact elimination rules out."""

    wide: bool = False  # On the pattern of Q rather than of B
    relaxation: float = 0.0
    guarded: bool = False

    name = "zirc"
    differentiable = True
    sparse = True

    def is_trusted(self) -> bool:
        return not self.guarded

    def build(self, precision: SparseFactor, weights: Tensor) -> SparseFactor | TwoLevelFactor:
        if precision.pattern.is_diagonal:
            return precision.with_scale(precision.scale + weights)
        if self.wide:
            wide, slots = precision.pattern.closure
            real = (precision.values * precision.pattern.mask).flatten()
            values = real.new_zeros(wide.neighbors.numel()).index_add(0, slots, real).view(wide.neighbors.shape)
            precision = SparseFactor(wide, values, precision.scale)
        factor = incomplete_cholesky(precision, weights, relaxation=self.relaxation, guarded=self.guarded)
        if factor is None or not (self.guarded or bool((factor.scale >= 0.9 * (precision.scale + weights)).all())):
            raise NotPSDError("Incomplete Cholesky broke down. Use preconditioner='auto' or 'vadu'.")
        return TwoLevelFactor(factor, precision, weights) if self.guarded else factor


def unguarded_attempts(precision: SparseFactor, weights: Tensor, wide: bool) -> list[IncompleteCholesky]:
    """The plain and the relaxed factorisation, the likelier first."""
    faint = bool(2 * (weights < _FAINT * precision.scale).sum() > len(weights))
    return [IncompleteCholesky(wide, each) for each in ((_RELAXATION, 0.0) if faint else (0.0, _RELAXATION))]


class ZIRCPreconditioner(Preconditioner):
    """P = LᵀSL, the incomplete reverse Cholesky factorisation of W + Q. Under max-min ordering it is nearly exact.

    Where the field is very smooth, or the plain recursion breaks down, part of the dropped fill moves to the diagonal.
    If both fail, a guard keeps every pivot positive, and an exact dense matrix replaces the 128 coarsest rows.

    Args:
        pattern: ``"factor"`` gives L the pattern of B. ``"precision"`` gives it that of Q's lower triangle, which has
            twice the entries and takes some twenty times the time and memory to factor.
    """

    name = "zirc"
    differentiable = True
    sparse = True

    def __init__(self, pattern: Literal["factor", "precision"] = "factor") -> None:
        if pattern not in ("factor", "precision"):
            raise ValueError(f"pattern must be 'factor' or 'precision', not {pattern!r}.")
        self.pattern = pattern

    def build(self, precision: SparseFactor, weights: Tensor) -> SparseFactor | TwoLevelFactor:
        wide = self.pattern == "precision"
        for attempt in unguarded_attempts(precision, weights, wide):
            with suppress(NotPSDError):
                return attempt.build(precision, weights)
        return IncompleteCholesky(wide, guarded=True).build(precision, weights)
