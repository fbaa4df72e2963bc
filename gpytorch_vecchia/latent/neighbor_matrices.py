"""Each point's neighbour matrix, the kernel on its neighbours: solves with it, and the regression's derivative."""

from typing import Any, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._entry import entry_point
from .._errors import NonFiniteError, Row, first_bad_row
from ..backends import Pattern, backend_for
from ..backends.protocol import Profile, Radial
from .covariance import Covariance
from .profiles import radial_form

JITTERS = (0.0, *(10.0**exponent for exponent in range(-12, -3)))
_UNDERFLOW = 1e-150  # A standard deviation below this may square to zero.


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
        solved = backend.solve_neighbors(pattern, covariances, variances, jitter, a_grad)[0]
        left = a * residual_grad[:, None] - solved  # The cotangent of the neighbour matrix is left aᵀ.
        covariances_grad = backend.add_to_pairs(pattern, left, a, torch.sub(-solved, left, alpha=2))
        factor = 1 + jitter
        variances_grad = backend.scatter(
            pattern.neighbors, left * a, factor[:, None], len(variances), pattern.schedule
        )[:, 0]
        variances_grad[pattern.offset :] += residual_grad * factor
        return covariances_grad, variances_grad, None, None, None, None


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
        return _Regression.apply(self.covariances, self.variances, self.pattern, jitter, a, residual)


class _RadialRegression(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, scales: Tensor, matrices: "RadialMatrices", jitter: Tensor, a: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.radial, ctx.pattern, ctx.profile = matrices.radial, matrices.pattern, matrices.profile
        ctx.save_for_backward(matrices.points, scales, jitter, a)
        return a.view_as(a), residual.view_as(residual)

    @staticmethod
    @entry_point
    @once_differentiable
    def backward(ctx: Any, a_grad: Tensor, residual_grad: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        return ctx.radial.backward(ctx.pattern, ctx.profile, *saved, a_grad, residual_grad) / saved[1], *[None] * 4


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
        return _RadialRegression.apply(self.scales, self, jitter, a, residual)


def matrices_of(
    covariance: Covariance, points: Tensor, pattern: Pattern, rows: Tensor | None
) -> TabledMatrices | RadialMatrices:
    """The neighbour matrices of `points`. An error names their training `rows`, which are None for test points."""
    radial = backend_for(points).radial
    if radial is not None and (form := radial_form(covariance, points)) is not None:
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


def not_positive_definite() -> NotPSDError:
    return NotPSDError(
        f"The kernel is not positive definite on some point's neighbours, even with relative jitter {JITTERS[-1]:g}. "
        "Check that it is a valid covariance function."
    )
