"""Eliminating the dense part from the posterior's precision.

With A = Q + ZᵀWZ, V = A⁻¹ZᵀWU and R = U − ZV, what is left for the dense part is S = RᵀWR + VᵀQV plus its prior
precision. In this form S is positive for any V and stationary in it. So a loose solve will do, and V counts as a
constant in the gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ...likelihoods.row_weights import products, weighted
from ..latent import Curvature, Precision
from .system import LaplaceSystem
from .tied import Tied

_MOST_ROUNDS, _ENTRIES = 6, 2**17
_TIGHTEST, _MARGIN = 1e-9, 0.5  # The tolerance of one round's solve, and the share of the error that it aims at


def _in_cache(x: Tensor) -> tuple[Tensor, ...]:
    """Parts of (n, c, k) whose temporaries stay in a CPU's cache, which halves the time. A GPU takes all at once."""
    return x.split(max(_ENTRIES // x[0].numel(), 256)) if x.device.type == "cpu" else (x,)


def _gram(weights: Tensor, x: Tensor) -> Tensor:
    pairs = zip(parts := _in_cache(x), weights.split(len(parts[0])), strict=True)
    return reduce(Tensor.add_, (part.flatten(0, 1).T @ weighted(own, part).flatten(0, 1) for part, own in pairs))


@dataclass(frozen=True, eq=False)
class Border:
    """The result for the rows' `weights`.

    Attributes:
        smooth: V, or None if the whole model is dense.
        rest: R, as (n, c, k).
        information: S without the prior's part.
        factor: the Cholesky factor of S less the precision's `slack`, for solves.
        bounded: that of S, which gives the determinant and the variances.
        error: the share of S that V's error may make up.
        is_definite: whether S is. If not, both factors are those of its absolute value.
    """

    weights: Tensor
    smooth: Tensor | None
    rest: Tensor
    information: Tensor
    factor: Tensor
    bounded: Tensor
    error: float
    is_definite: bool

    @property
    def checked(self) -> Tensor:
        """`bounded`, for a use that needs the true S."""
        if not self.is_definite:
            raise NotPSDError("The posterior's precision is not positive definite in its dense part.")
        return self.bounded

    @property
    def root(self) -> Tensor:
        """(k, k): one of the dense part's posterior covariance."""
        identity = torch.ones_like(self.bounded[0]).diag()
        return torch.linalg.solve_triangular(self.checked.T, identity, upper=True)

    @cached_property
    def covariance(self) -> Tensor:
        """S⁻¹."""
        return torch.cholesky_inverse(self.bounded)

    def lifted(self, x: Tensor) -> Tensor:
        """The whole latent vectors with these dense parts, and the sparse parts that make up for them."""
        return x if self.smooth is None else torch.cat([-self.smooth @ x, x])

    @cached_property
    def variances(self) -> Tensor:
        """What the dense part adds to the variances of each row's f, in the form of the weights."""
        return self.variances_under(self.root)

    def variances_under(self, root: Tensor) -> Tensor:
        """The same, given another `root` of its covariance."""
        pairs = zip(parts := _in_cache(self.rest), self.weights.split(len(parts[0])), strict=True)
        return torch.cat([products(own, spread := part @ root, spread) for part, own in pairs])

    def solve(self, x: Tensor) -> Tensor:
        """On the dense part alone."""
        return torch.cholesky_solve(x, self.factor)

    def logdet(self, precision: Precision, curvature: Curvature) -> Tensor:
        """log det S, differentiable in Q, Z, U and W."""
        value = 2 * self.checked.diagonal().log().sum()
        return value + border_tangent(precision, curvature, self, self.covariance) if torch.is_grad_enabled() else value

    def roots(self) -> tuple[Tensor | None, Tensor | None]:
        """Y and Y′. The dense part adds YYᵀ to the latent vector's covariance, and Y′Y′ᵀ within each output."""
        return self.lifted(self.root), None

    def draws(self, noise: Callable[[int], Tensor]) -> Tensor:
        """Latent vectors with that covariance."""
        return self.lifted(self.root @ noise(len(self.factor)))


def definite_factor(matrix: Tensor) -> tuple[Tensor, bool]:
    """The Cholesky factor, or that of the absolute value, and whether the matrix is positive to within rounding."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not bool(failed):
        return factor, True
    if not bool(matrix.sum().isfinite()):
        raise NotPSDError("The posterior's precision is NaN or infinite in its dense part.")
    sizes = matrix.diagonal().abs().sqrt().clamp_min(1e-100)
    eigenvalues, vectors = torch.linalg.eigh(matrix / sizes / sizes[:, None])
    nearest = vectors * (eigenvalues.abs() + 1e-13 * eigenvalues.abs().max()) @ vectors.T
    return sizes[:, None] * torch.linalg.cholesky(nearest), bool(eigenvalues[0] > -1e-10)


def _border(precision: Precision, weights: Tensor, smooth: Tensor | None, rest: Tensor, information: Tensor) -> Border:
    matrix = information + precision.dense.diag()
    bounded, is_definite = definite_factor(matrix)
    factor = bounded if precision.slack is None else definite_factor(matrix - precision.slack[-len(matrix) :].diag())[0]
    return Border(weights.detach(), smooth, rest, information, factor, bounded, 0.0, is_definite)


@torch.no_grad()
def eliminate(
    precision: Precision, curvature: Curvature, sparse: LaplaceSystem | None, error: float, drift: float = 0.0
) -> Border:
    """V is improved until its `error` is that small beside what S leaves of each column, given the others.

    Args:
        drift: the share by which W may have moved since the last result, for that to serve again.
    """
    last = next(iter(precision.borders), None)
    last = last if isinstance(last, Border) else None
    if (
        last
        and last.weights.shape == curvature.rows.shape
        and last.error <= error
        and bool((curvature.rows - last.weights).abs().sum() <= drift * last.weights.abs().sum())
    ):
        return last
    precision.borders.clear()
    precision.borders.append(_eliminated(precision, curvature, sparse, error, last))
    return precision.borders[0]


def eliminate_pinned(
    precision: Precision,
    curvature: Curvature,
    sparse: LaplaceSystem | None,
    tied: Tied | None,
    error: float,
    drift: float = 0.0,
) -> Border:
    """As `eliminate`, for the dense part that the design has pinned. Ties hold the sparse part back, and add to S."""
    released = curvature.design.released
    whole = replace(precision.detach(), dense=released.dense_precision(), slack=None)
    border = eliminate(whole, curvature.on(released), sparse, error, drift)
    if tied is None or border.smooth is None:
        return border
    with torch.no_grad():
        smooth = tied.corrected(border.smooth)
        rest = border.rest + released.sparse_matmul(border.smooth - smooth)
        information = torch.addmm(border.information, border.smooth.T @ tied.columns, tied.columns.T @ smooth)
    return _border(whole, border.weights, smooth, rest, information)


def pinned_tangent(precision: Precision, curvature: Curvature, border: Border, inverse: Tensor) -> Tensor:
    """As `border_tangent`, for the result of `eliminate_pinned`."""
    tangent = border_tangent(precision, curvature.on(curvature.design.released), border, inverse)
    if precision.ties is None or border.smooth is None:
        return tangent
    strain = precision.ties.columns.T @ border.smooth
    of_ties = (strain @ inverse * strain).sum()
    return tangent + (of_ties - of_ties.detach())


def _eliminated(
    precision: Precision, curvature: Curvature, sparse: LaplaceSystem | None, error: float, last: Border | None
) -> Border:
    """A column's residual in the norm of P⁻¹ is about what its error adds to S."""
    design, weights = curvature.design, curvature.rows
    assert design.columns is not None
    columns = design.columns.detach()
    if sparse is None:
        return _border(precision, weights, None, columns, _gram(weights, columns))
    sparse = sparse.on_precision()
    border = None if sparse.is_solved_within(tolerance := error**0.5 / 100) else last
    for _ in range(_MOST_ROUNDS):
        left = design.sparse_t_matmul(weighted(weights, columns if border is None else border.rest))
        if border is None or border.smooth is None:
            smooth = (result := sparse.solve(left, tolerance, 1000)).solution
        else:
            left -= sparse.precision.matmul(border.smooth)
            result = sparse.solve(left, _TIGHTEST, 1000, enough=_MARGIN * error / border.covariance.diagonal())
            smooth = border.smooth + result.solution
        rest = columns - design.sparse_matmul(smooth)
        information = torch.addmm(_gram(weights, rest), smooth.T, sparse.precision.matmul(smooth))
        border = _border(precision, weights, smooth, rest, information)
        if (found := float((result.remaining * border.covariance.diagonal()).abs().max())) <= error:
            break
    assert border is not None
    return replace(border, error=min(found, error))


def border_tangent(precision: Precision, curvature: Curvature, border: Border, inverse: Tensor) -> Tensor:
    """Zero, with the gradient of the trace of `inverse` times S."""
    design, weights = curvature.design, curvature.rows
    assert design.columns is not None
    solved, rest, tangent = border.rest @ inverse, design.columns, inverse.new_zeros(())
    if precision.sparse is not None and border.smooth is not None:
        tangent = precision.sparse.tangent(border.smooth @ inverse, border.smooth)
        if any(each is not None and each.requires_grad for each in design.loadings):
            rest = rest - design.sparse_matmul(border.smooth)
    if weights.requires_grad:
        tangent = tangent + (weights * products(weights.detach(), solved, border.rest)).sum()
    if rest.requires_grad:
        tangent = tangent + 2 * torch.dot(weighted(weights.detach(), solved).flatten(), rest.flatten())
    return tangent - tangent.detach()
