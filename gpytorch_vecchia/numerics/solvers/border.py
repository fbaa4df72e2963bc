"""Eliminating the dense part from the posterior's precision.

With A = Q + ZᵀWZ, V = A⁻¹ZᵀWU and R = U − ZV, what is left for the dense part is S = RᵀWR + VᵀQV plus its prior
precision. In this form S is positive for any V and stationary in it. So a loose solve will do, and V counts as a
constant in the gradient.
"""

from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..latent import Curvature, Precision, weighted
from .system import LaplaceSystem

_MOST_ROUNDS = 6
_LOOSEST, _TIGHTEST = 0.3, 1e-9  # Of one round's solve


class Border(NamedTuple):
    """The result for one W.

    Attributes:
        smooth: V, or None if the whole model is dense.
        rest: R, as (n, c, k).
        information: S without the prior's part.
        factor: the Cholesky factor of S less the precision's `slack`, for solves.
        bounded: that of S, which gives the determinant and the variances.
        error: the share of S that V's error may make up.
        is_definite: whether S is. If not, both factors are those of its absolute value.
    """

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

    def lifted(self, x: Tensor) -> Tensor:
        """The whole latent vectors with these dense parts, and the sparse parts that make up for them."""
        return x if self.smooth is None else torch.cat([-self.smooth @ x, x])

    def variances(self) -> Tensor:
        """(n, c, c): what the dense part adds to the covariance of each row's f."""
        spread = self.rest @ self.root
        return torch.linalg.vecdot(spread, spread)[:, :, None] if spread.shape[1] == 1 else spread @ spread.mT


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


def _border(precision: Precision, smooth: Tensor | None, rest: Tensor, information: Tensor) -> Border:
    matrix = information + precision.dense.diag()
    bounded, is_definite = definite_factor(matrix)
    factor = bounded if precision.slack is None else definite_factor(matrix - precision.slack[-len(matrix) :].diag())[0]
    return Border(smooth, rest, information, factor, bounded, 0.0, is_definite)


@torch.no_grad()
def eliminate(precision: Precision, curvature: Curvature, sparse: LaplaceSystem | None, error: float) -> Border:
    """V is improved until its `error` is that small beside what S leaves of each column, given the others."""
    design, weights = curvature.design, curvature.rows
    assert design.columns is not None
    columns = design.columns.detach()
    if sparse is None:
        return _border(precision, None, columns, columns.flatten(0, 1).T @ weighted(weights, columns).flatten(0, 1))
    sparse = sparse.on_precision()
    if precision.smoothed:
        (smooth,) = precision.smoothed
    else:
        smooth = sparse.solve(design.sparse_t_matmul(weighted(weights, columns)), error**0.5 / 30, 1000).solution
    for _ in range(_MOST_ROUNDS):
        rest = columns - design.sparse_matmul(smooth)
        pull, push = weighted(weights, rest), sparse.precision.matmul(smooth)
        border = _border(precision, smooth, rest, rest.flatten(0, 1).T @ pull.flatten(0, 1) + smooth.T @ push)
        left = design.sparse_t_matmul(pull).sub_(push)
        shares = (left * sparse.approximation.solve(left)).sum(0) * torch.cholesky_inverse(border.bounded).diagonal()
        if (found := float(shares.abs().max())) <= error:
            break
        smooth = smooth + sparse.solve(left, min(max((error / found) ** 0.5 / 3, _TIGHTEST), _LOOSEST), 1000).solution
    precision.smoothed[:] = [smooth]
    return border._replace(error=min(found, error))


def border_logdet(precision: Precision, curvature: Curvature, border: Border) -> Tensor:
    """log det S, differentiable in Q, Z, U and W."""
    value = 2 * border.checked.diagonal().log().sum()
    if not torch.is_grad_enabled():
        return value
    return value + border_tangent(precision, curvature, border, torch.cholesky_inverse(border.bounded))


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
        single = solved.shape[1] == 1
        own = torch.linalg.vecdot(solved, border.rest)[:, :, None] if single else solved @ border.rest.mT
        tangent = tangent + (weights * own).sum()
    if rest.requires_grad:
        tangent = tangent + 2 * torch.dot(weighted(weights.detach(), solved).flatten(), rest.flatten())
    return tangent - tangent.detach()
