"""Each point's neighbour matrix, the kernel on its neighbours: solves with it, and the regression's derivative."""

from functools import partial
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._errors import NonFiniteError, Row, first_bad_row
from ...backends import Pattern, backend_for
from ...backends.protocol import Profile, Radial
from .autograd import with_derivative
from .covariance import Covariance
from .profiles import radial_form

JITTERS = (0.0, *(10.0**exponent for exponent in range(-12, -3)))
_UNDERFLOW = 1e-150  # A standard deviation below this may square to zero.


def _tabled_derivative(pattern: Pattern, a_grad: Tensor, residual_grad: Tensor, *saved: Tensor) -> list[Tensor]:
    """Carries the gradients of a and D back to the kernel's covariances and variances."""
    covariances, variances, jitter, a = saved
    backend = backend_for(a)
    solved = backend.solve_neighbors(pattern, covariances, variances, jitter, a_grad)[0]
    left = a * residual_grad[:, None] - solved  # The cotangent of the neighbour matrix is left aᵀ.
    covariances_grad = backend.add_to_pairs(pattern, left, a, torch.sub(-solved, left, alpha=2))
    factor = 1 + jitter
    variances_grad = backend.scatter(pattern.neighbors, left * a, factor[:, None], len(variances), pattern)
    variances_grad[pattern.offset :, 0] += residual_grad * factor
    return [covariances_grad, variances_grad[:, 0]]


class TabledMatrices(NamedTuple):
    """Any kernel, by its values on the pattern's pairs.

    Attributes:
        silent: a mask of the points whose variance is zero. Given variance one, they are independent of all others.
    """

    pattern: Pattern
    covariances: Tensor
    variances: Tensor
    silent: Tensor

    def solve(self, jitter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return backend_for(jitter).solve_neighbors(self.pattern, self.covariances, self.variances, jitter, None)

    def differentiable(self, jitter: Tensor, a: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """a and D, which the search for a jitter has already computed, with their derivative."""
        inputs, derivative = (self.covariances, self.variances), partial(_tabled_derivative, self.pattern)
        return with_derivative(lambda: (a.detach(), residual.detach()), derivative, inputs, (*inputs, jitter, a))


class RadialMatrices(NamedTuple):
    """A kernel that the back end evaluates itself, with no table."""

    radial: Radial
    pattern: Pattern
    profile: Profile
    points: Tensor
    scales: Tensor

    @property
    def variances(self) -> Tensor:
        return self.points.new_ones(()).expand(len(self.points))

    @property
    def silent(self) -> Tensor:
        return self.points.new_zeros((), dtype=torch.bool).expand(len(self.points))

    def solve(self, jitter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.radial.solve(self.pattern, self.profile, self.points, self.scales, jitter)

    def differentiable(self, jitter: Tensor, a: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        backward = partial(self.radial.backward, self.pattern, self.profile)

        needs_points = self.points.requires_grad

        def derivative(a_grad: Tensor, residual_grad: Tensor, *saved: Tensor) -> list[Tensor | None]:
            points, scales, jitter, a = saved
            of_logs, of_points = backward(points, scales, jitter, a, a_grad, residual_grad, needs_points)
            return [of_points, of_logs / scales]

        saved = self.points, self.scales, jitter, a
        return with_derivative(lambda: (a.detach(), residual.detach()), derivative, saved[:2], saved)


def matrices_of(
    covariance: Covariance, points: Tensor, pattern: Pattern, rows: Tensor | None
) -> TabledMatrices | RadialMatrices:
    """The neighbour matrices of `points`. An error names their training `rows`, which are None for test points."""
    radial = backend_for(points).radial
    form = radial_form(covariance, points)
    if form is not None and radial.serves(form[0], form[1].requires_grad and torch.is_grad_enabled()):
        return RadialMatrices(radial, pattern, *form)
    first, second = pattern.pairs.first, pattern.pairs.second
    covariances, variances = covariance.pairs(points, first, second), covariance.variances(points)
    if not bool((covariances.detach().sum() + variances.detach().sum()).isfinite()):
        point = first_bad_row(variances.isfinite())
        if point is None:
            point = Row(first[first_bad_row(covariances.isfinite()) or 0])
        where = "a test point" if rows is None else f"row {Row(rows[point])} of the training inputs"
        raise NonFiniteError(
            f"The kernel returned NaN or infinity at {where}. Check the kernel's parameters, and that its formula "
            "holds at distance zero."
        )
    silent = variances == 0
    if bool(silent.any()):
        if bool(((silent[first] | silent[second]) & (covariances[:-1].abs() > _UNDERFLOW)).any()):
            raise not_positive_definite()
        variances = variances.masked_fill(silent, 1)
    return TabledMatrices(pattern, covariances, variances, silent)


def jittered_root(matrices: Tensor, least: float, variances: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Cholesky factors, each with the least jitter that works, as a share of `variances` or else of the diagonal."""
    variances = matrices.diagonal(0, -2, -1) if variances is None else variances
    jitter = matrices.new_zeros(matrices.shape[:-2])
    failed = torch.ones_like(jitter, dtype=torch.bool)
    for level in (level for level in JITTERS if level >= least):
        jitter = jitter.masked_fill(failed, level)
        root, info = torch.linalg.cholesky_ex(
            matrices + (jitter[..., None] * variances).diag_embed() if level else matrices
        )
        failed = (info > 0) | ~(root.diagonal(0, -2, -1).square() >= 1e-13 * variances).all(-1)
        if not bool(failed.any()):
            return root, jitter
    raise not_positive_definite()


def not_positive_definite() -> NotPSDError:
    return NotPSDError(
        f"The kernel is not positive definite on some point's neighbours, even with relative jitter {JITTERS[-1]:g}. "
        "Check that it is a valid covariance function."
    )
