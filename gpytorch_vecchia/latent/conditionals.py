"""Each point's regression on its neighbours, a and D, differentiable in the kernel's values."""

from typing import Any, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._entry import entry_point
from .._errors import NonFiniteError, first_bad_row
from ..backends import Pattern, backend_for
from .covariance import Covariance

# A block is accepted if its pivots, and D, stand this far above zero relative to their rounding errors' scale:
# they then have about four correct digits.
_RESOLUTION = 1e-12
_JITTERS = (0.0, *(10.0**exponent for exponent in range(-12, -3)))
# If the typical point is all but determined by its neighbours, B is so sensitive to the parameters that stochastic
# gradients drown in noise, although every block factors: for an RBF kernel their spread is 2,000 times larger with
# jitter 1e-12 than with 1e-6. A full pattern is exempt, since its gradients are exact.
_SMOOTH_JITTER = 1e-7
_SMOOTH_WITHOUT_JITTER = 1e-9
_UNDERFLOW = 1e-150  # A standard deviation below this may square to zero.


class Conditionals(NamedTuple):
    coefficients: Tensor  # a, (rows, m)
    variances: Tensor  # D, (rows,)
    jitter: float  # The kernel's diagonal was multiplied by 1 + jitter.


class _Regression(torch.autograd.Function):
    """Attaches the analytic derivative to a and D, which the search for a jitter has already computed."""

    @staticmethod
    def forward(
        ctx: Any, covariances: Tensor, variances: Tensor, pattern: Pattern, jitter: Tensor, a: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.pattern = pattern
        ctx.save_for_backward(covariances, variances, jitter, a)
        return a.view_as(a), residual.view_as(residual)

    @staticmethod
    @entry_point
    @once_differentiable
    def backward(ctx: Any, a_grad: Tensor, residual_grad: Tensor) -> tuple[Tensor | None, ...]:
        covariances, variances, jitter, a = ctx.saved_tensors
        pattern, backend = ctx.pattern, backend_for(a)
        solved = backend.solve_blocks(pattern, covariances, variances, jitter, a_grad)[0]
        left = a * residual_grad[:, None] - solved  # The cotangent of the neighbours' block is left aᵀ.
        covariances_grad = backend.add_to_pairs(pattern, left, a, torch.sub(-solved, left, alpha=2))
        factor = 1 + jitter
        variances_grad = backend.scatter(pattern.neighbors, left * a, factor[:, None], len(variances))[:, 0]
        variances_grad[pattern.offset :] += residual_grad * factor
        return covariances_grad, variances_grad, None, None, None, None


def _kernel_values(covariance: Covariance, points: Tensor, pattern: Pattern, rows: Tensor | None) -> tuple[Tensor, ...]:
    """The kernel on the pattern's pairs and on its diagonal, and a mask of the points whose variance is zero.

    Those get variance one, which makes them independent of all others. `rows` names the points in an error.
    """
    first, second = pattern.pairs.first, pattern.pairs.second
    covariances, variances = covariance.pairs(points, first, second), covariance.variances(points)
    if not bool((covariances.detach().sum() + variances.detach().sum()).isfinite()):
        point = first_bad_row(variances.isfinite())
        if point is None:
            point = int(first[first_bad_row(covariances.isfinite()) or 0])
        where = "a test point" if rows is None else f"row {int(rows[point])} of the training inputs"
        raise NonFiniteError(
            f"The kernel returned NaN or infinity at {where}. Check the kernel's parameters, and that its formula "
            "holds at distance zero."
        )
    silent = variances == 0
    if bool(silent.any()):
        if bool(((silent[first] | silent[second]) & (covariances[:-1].abs() > _UNDERFLOW)).any()):
            raise _not_positive_definite()
        variances = variances.masked_fill(silent, 1)
    return covariances, variances, silent


def _not_positive_definite() -> NotPSDError:
    return NotPSDError(
        f"The kernel is not positive definite on some point's neighbours, even with relative jitter {_JITTERS[-1]:g}. "
        "Check that it is a valid covariance function."
    )


def prior_conditionals(covariance: Covariance, pattern: Pattern, rows: Tensor) -> Conditionals:
    """Regress the features' `rows` on their neighbours, with the least jitter that works for all of them at once."""
    covariances, variances, silent = _kernel_values(covariance, covariance.features[rows], pattern, rows)
    approximate, least = pattern.neighbors.shape[1] < len(pattern) - 1, 0.0
    for level in _JITTERS:
        if level < least:
            continue
        with torch.no_grad():
            jitter = torch.full_like(variances, level)
            a, explained, stress = backend_for(jitter).solve_blocks(pattern, covariances, variances, jitter, None)
            residual = variances * (1 + level) - explained
            margin = (residual / variances / (1 + torch.linalg.vecdot(a, a))).nan_to_num(0)
        factored = bool(((margin > _RESOLUTION) & (stress < a.shape[1] / _RESOLUTION)).all())
        floor = _SMOOTH_WITHOUT_JITTER if factored else _SMOOTH_JITTER
        if approximate and level == 0 and bool(2 * (margin < floor).sum() > (~silent).sum()):
            least = _SMOOTH_JITTER
        elif factored:
            a, residual = _Regression.apply(covariances, variances, pattern, jitter, a, residual)
            return Conditionals(a, residual, level)
    raise _not_positive_definite()


def predictive_conditionals(
    covariance: Covariance, points: Tensor, pattern: Pattern, least_jitter: float
) -> tuple[Tensor, Tensor]:
    """a and D for new points. D may be zero, and each row has its own jitter so that it ignores the other rows."""
    covariances, variances, silent = _kernel_values(covariance, points, pattern, None)
    jitter = points.new_zeros(len(pattern))
    failed = torch.ones_like(jitter, dtype=torch.bool)
    for level in _JITTERS[_JITTERS.index(least_jitter) :]:
        with torch.no_grad():
            jitter = jitter.masked_fill(failed, level)
            a, explained, stress = backend_for(jitter).solve_blocks(pattern, covariances, variances, jitter, None)
            residual = (variances[pattern.offset :] * (1 + jitter) - explained).clamp_min(0)
            failed = ~(stress < a.shape[1] / _RESOLUTION)
        if not bool(failed.any()):
            a, residual = _Regression.apply(covariances, variances, pattern, jitter, a, residual)
            return a, residual.masked_fill(silent[pattern.offset :], 0)
    raise _not_positive_definite()
