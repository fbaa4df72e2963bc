"""Each point's regression on its neighbours, a and D, differentiable in the kernel's values."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ...backends import Pattern
from .covariance import Covariance
from .neighbor_matrices import JITTERS, matrices_of, not_positive_definite

# A neighbour matrix is accepted if its pivots, and D, stand this far above zero relative to their rounding errors'
# scale: they then have about four correct digits.
_RESOLUTION = 1e-12
# If the typical point is all but determined by its neighbours, B is so sensitive to the parameters that stochastic
# gradients drown in noise, although every matrix factors: for an RBF kernel their spread is 2,000 times larger with
# jitter 1e-12 than with 1e-6. A full pattern is exempt, since its gradients are exact.
_SMOOTH_JITTER = 1e-7
_SMOOTH_WITHOUT_JITTER = 1e-9


class Conditionals(NamedTuple):
    coefficients: Tensor  # a, (rows, m)
    variances: Tensor  # D, (rows,)
    jitter: float  # The kernel's diagonal was multiplied by 1 + jitter.


_OF_MAPS: WeakKeyDictionary[Pattern, dict[Any, Conditionals]] = WeakKeyDictionary()  # They have no parameters.


def prior_conditionals(covariance: Covariance, pattern: Pattern, rows: Tensor) -> Conditionals:
    """Regress the features' `rows` on their neighbours, with the least jitter that works for all of them at once."""
    if covariance.is_identity:
        features = covariance.features
        return Conditionals(features.new_zeros(pattern.neighbors.shape), features.new_ones(len(pattern)), 0.0)
    if (graph := covariance.fixed_map) is None:
        return _regressed(covariance, pattern, rows)
    known = _OF_MAPS.setdefault(pattern, {})
    if graph not in known:
        with torch.inference_mode(False), torch.no_grad():
            known[graph] = _regressed(covariance, pattern, rows)
    return known[graph]


def _regressed(covariance: Covariance, pattern: Pattern, rows: Tensor) -> Conditionals:
    matrices = matrices_of(covariance, covariance.features.index_select(0, rows), pattern, rows)
    variances, silent = matrices.variances, matrices.silent
    approximate, least = pattern.neighbors.shape[1] < len(pattern) - 1, 0.0
    for level in JITTERS:
        if level < least:
            continue
        with torch.no_grad():
            jitter = variances.new_full(variances.shape, level)
            a, explained, stress = matrices.solve(jitter)
            residual = variances * (1 + level) - explained
            margin = (residual / variances / (1 + torch.linalg.vector_norm(a, dim=1).square())).nan_to_num(0)
        factored = bool(((margin > _RESOLUTION) & (stress < a.shape[1] / _RESOLUTION)).all())
        floor = _SMOOTH_WITHOUT_JITTER if factored else _SMOOTH_JITTER
        if approximate and level == 0 and bool(2 * (margin < floor).sum() > (~silent).sum()):
            least = _SMOOTH_JITTER
        elif factored:
            a, residual = matrices.differentiable(jitter, a, residual)
            return Conditionals(a, residual, level)
    raise not_positive_definite()


def predictive_conditionals(
    covariance: Covariance, points: Tensor, pattern: Pattern, least_jitter: float
) -> tuple[Tensor, Tensor]:
    """a and D for new points. D may be zero, and each row has its own jitter so that it ignores the other rows."""
    matrices = matrices_of(covariance, points, pattern, None)
    variances, silent = matrices.variances, matrices.silent
    jitter = points.new_zeros(len(pattern))
    failed = torch.ones_like(jitter, dtype=torch.bool)
    for level in JITTERS[JITTERS.index(least_jitter) :]:
        with torch.no_grad():
            jitter = jitter.masked_fill(failed, level)
            a, explained, stress = matrices.solve(jitter)
            residual = (variances[pattern.offset :] * (1 + jitter) - explained).clamp_min(0)
            failed = ~(stress < a.shape[1] / _RESOLUTION)
        if not bool(failed.any()):
            a, residual = matrices.differentiable(jitter, a, residual)
            return a, residual.masked_fill(silent[pattern.offset :], 0)
    raise not_positive_definite()
