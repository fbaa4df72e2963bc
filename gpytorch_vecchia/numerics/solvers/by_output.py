"""The posterior of a small model whose outputs have priors of their own, at a cost that is linear in their number.

With R the diagonal root of an output's weights, it needs the inverse of B = I + RKR for each. A softmax's W is the
same weights with a free shift in each row integrated out. With ρ² the classes' shares of a row's weight, that takes one
more matrix, Σ ρB⁻¹ρ = MMᵀ, and B⁻¹ loses GGᵀ across all the classes, where G = B⁻¹ρM⁻ᵀ.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ...likelihoods.row_weights import are_matrices, on_contrasts
from ..latent import Curvature, Precision
from ..latent.by_output import ByOutput
from .border import Border, definite_factor, eliminate
from .system import LaplaceSystem

_LEAF = 32  # Rows


def _quarters(matrices: Tensor) -> list[Tensor]:
    half = -(-matrices.shape[1] // 2)
    return [each for rows in matrices.split(half, 1) for each in rows.split(half, 2)]


def _invert(matrices: Tensor, inverses: Tensor) -> Tensor:
    """Fill in the `inverses` of positive definite matrices LLᵀ, which become L⁻¹, and add up their log-determinants.

    Halving them leaves nearly all the work to batched products, which unlike LAPACK gain from threads at these sizes.
    """
    if matrices.shape[1] <= _LEAF:
        factors, failed = torch.linalg.cholesky_ex(matrices)
        half = torch.linalg.solve_triangular(factors, torch.ones_like(factors[0, 0]).diag(), upper=False)
        matrices.copy_(half)
        inverses.copy_(half.mT @ half)
        return 2 * factors.diagonal(0, 1, 2).log().sum().where(~failed.any(), torch.nan)
    (first, above, below, second), (of_first, of_above, of_below, of_second) = _quarters(matrices), _quarters(inverses)
    logdet = _invert(first, of_first)
    factor = below @ first.mT
    logdet = logdet + _invert(second.baddbmm_(factor, factor.mT, alpha=-1), of_second)
    below.baddbmm_(second, factor @ first, beta=0, alpha=-1)
    above.zero_()
    of_first.baddbmm_(below.mT, below)
    of_above.copy_(of_below.baddbmm_(second.mT, below, beta=0).mT)
    return logdet


class OutputBorder:
    """As `Border`, for `weights` that are not negative and are no matrices."""

    error, is_definite, smooth = 0.0, True, None

    @torch.no_grad()
    def __init__(self, columns: ByOutput, weights: Tensor) -> None:
        self._columns, self.weights = columns, weights.detach()
        self._own = weights.reshape(len(weights), -1).T.clamp_min(1e-100).contiguous()
        self._roots = self._own.sqrt()[:, :, None]
        matrices = (columns.covariances * self._roots).mul_(self._roots.mT)
        matrices.diagonal(0, 1, 2).add_(1)
        self._inverse, self._shift = torch.empty_like(matrices), None
        self._logdet = _invert(matrices, self._inverse)
        if not bool(self._logdet.isfinite()):
            raise NotPSDError("The posterior's precision is too ill-conditioned to factor. Bound the output scale.")
        if on_contrasts(weights):
            self._shares = self._roots * self._own.sum(0).rsqrt()[:, None]
            pooled = torch.mul(self._inverse, self._shares, out=matrices).mul_(self._shares.mT).sum(0)
            self._shift = definite_factor(pooled)[0]
            self._logdet += 2 * self._shift.diagonal().log().sum()

    def solve(self, x: Tensor) -> Tensor:
        """S⁻¹x. Terms cancel where the data say much, so it only preconditions."""
        solved = self._times_inverse(self._roots * self._columns.matmul(x))
        if self._shift is not None:
            shifts = torch.cholesky_solve((self._shares * solved).sum(0), self._shift)
            solved -= self._times_inverse(self._shares * shifts)
        return x - self._columns.t_matmul(self._roots * solved)

    def _times_inverse(self, x: Tensor) -> Tensor:
        return (x.mT @ self._inverse).mT

    @cached_property
    def _coupling(self) -> Tensor | None:
        """G."""
        if self._shift is None:
            return None
        root = torch.linalg.solve_triangular(self._shift.T, torch.ones_like(self._shift[0]).diag(), upper=True)
        return (self._inverse * self._shares.mT) @ root

    @cached_property
    @torch.no_grad()
    def variances(self) -> Tensor:
        """In the form of the weights. The diagonal of I − B⁻¹ is taken as that of B⁻¹RKR, which keeps its digits."""
        result = (self._roots.mT @ (self._inverse * self._columns.covariances))[:, 0] / self._roots[:, :, 0]
        if self._coupling is not None:
            result += self._coupling.norm(dim=2).square() / self._own - 1 / self._own.sum(0)
        return result.T.reshape(self.weights.shape)

    def logdet(self, precision: Precision, curvature: Curvature) -> Tensor:
        """As `Border.logdet`."""
        assert curvature.design.by_output is not None
        tangent, covariances = self._logdet.new_zeros(()), curvature.design.by_output.covariances
        if torch.is_grad_enabled() and covariances.requires_grad:
            rest, coupling = self._inverse, self._coupling
            rest = rest.clone() if coupling is None else torch.baddbmm(rest, coupling, coupling.mT, alpha=-1)
            tangent = torch.dot(rest.mul_(self._roots).mul_(self._roots.mT).flatten(), covariances.flatten())
        if torch.is_grad_enabled() and curvature.rows.requires_grad:
            tangent = tangent + (curvature.rows * self.variances).sum()
        return self._logdet + (tangent - tangent.detach())

    @cached_property
    @torch.no_grad()
    def _apart(self) -> Tensor:
        """(c, k, k): a root of each output's covariance, given a softmax's shifts."""
        scaled = self._roots * self._columns.blocks()
        identity = torch.ones_like(scaled[0, 0]).diag()
        factors = torch.stack([definite_factor(torch.addmm(identity, each.T, each))[0] for each in scaled])
        return torch.linalg.solve_triangular(factors.mT, identity, upper=True)

    @cached_property
    @torch.no_grad()
    def _joint(self) -> Tensor | None:
        return None if self._coupling is None else self._columns.t_matmul(self._roots * self._coupling)

    def roots(self) -> tuple[Tensor | None, Tensor | None]:
        """As `Border.roots`."""
        return self._joint, self._columns.joined(self._apart)

    def draws(self, noise: Callable[[int], Tensor]) -> Tensor:
        own = self._columns.joined(self._apart @ torch.cat(self._columns.split(noise(self._apart[..., 0].numel())), 1))
        return own if self._joint is None else own + self._joint @ noise(self._joint.shape[1])


def border_of(
    precision: Precision, curvature: Curvature, sparse: LaplaceSystem | None, error: float, drift: float = 0.0
) -> Border | OutputBorder:
    """As `eliminate`, but output by output where the design and the weights allow that."""
    columns, weights = curvature.design.by_output, curvature.rows
    if columns is None or are_matrices(weights) or bool((weights < 0).any()):
        return eliminate(precision, curvature, sparse, error, drift)
    return OutputBorder(columns, weights)
