"""Preconditioned conjugate gradients on many columns at once, with each column's Lanczos coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...backends import backend_for, copy_of, empty_like

Closure = Callable[[Tensor], Tensor]
_MOST_KEPT = 2**24  # A larger P⁻¹Z is computed again at the end, which saves a sixth of the memory.


@dataclass(frozen=True)
class CGResult:
    """The outcome of solving AX = Z with preconditioner P."""

    solution: Tensor
    preconditioned: Tensor  # P⁻¹Z
    norms: Tensor  # zᵀP⁻¹z of each column
    remaining: Tensor  # The same of its residual
    steps: list[Tensor]  # α of each iteration and column; zero once the column has stopped
    ratios: list[Tensor]  # β of each iteration and column, zero in the same places
    converged: bool
    indefinite: bool  # Some column met a direction whose curvature is not positive, and stopped there.

    @classmethod
    def direct(cls, rhs: Tensor, solution: Tensor) -> "CGResult":
        """Where P is A itself."""
        norms = torch.linalg.vecdot(rhs, solution, dim=0)
        return cls(solution, solution, norms, torch.zeros_like(norms), [], [], True, False)

    @property
    def iterations(self) -> int:
        return len(self.steps)

    def tridiagonals(self) -> Tensor:
        """(columns, k, k): the Lanczos matrices of P⁻¹A. A column that stopped early is padded with the identity."""
        if not self.steps:
            return self.norms.new_ones(len(self.norms), 1, 1)
        steps, ratios = torch.stack(self.steps, 1), torch.stack(self.ratios, 1)
        ran = steps > 0
        inverse = 1 / steps.where(ran, 1)
        ratios = ratios[:, :-1] * ran[:, 1:]
        diagonal = inverse + torch.nn.functional.pad(ratios * inverse[:, :-1], (1, 0))
        beside = ratios.sqrt() * inverse[:, :-1]
        return torch.diag_embed(diagonal) + torch.diag_embed(beside, 1) + torch.diag_embed(beside, -1)

    def log_quadrature(self) -> Tensor:
        """Each column's estimate of log det P⁻¹A, if it was drawn with covariance P."""
        nodes, vectors = torch.linalg.eigh(self.tridiagonals())
        return self.norms * (vectors[:, 0].square() * nodes.clamp_min(1e-300).log()).sum(1)


@torch.no_grad()
def inverse_root(
    matmul: Closure, precondition: Closure, rhs: Tensor, tolerance: float, max_iterations: int
) -> tuple[Tensor, bool]:
    """Turn draws with covariance P into the nearest draws with covariance A⁻¹, and say whether CG converged.

    The result is (P⁻¹A)^-½ P⁻¹Z, a combination of CG's preconditioned residuals. A second run adds them up, so that
    none is stored.
    """
    result = conjugate_gradients(matmul, precondition, rhs, tolerance, max_iterations)
    nodes, vectors = torch.linalg.eigh(result.tridiagonals())
    shares = (vectors @ (vectors[:, 0] * nodes.clamp_min(1e-300).rsqrt())[:, :, None])[:, :, 0]
    total, residual, length = shares[:, 0] * result.preconditioned, copy_of(rhs), torch.ones_like(result.norms)
    direction = copy_of(result.preconditioned)
    for j, (step, ratio) in enumerate(zip(result.steps[:-1], result.ratios, strict=False), 1):
        correction = precondition(residual.addcmul_(matmul(direction), step, value=-1))
        length = -length * ratio.sqrt()
        total.addcmul_(correction, torch.where(result.steps[j] > 0, shares[:, j] / length, 0))
        torch.addcmul(correction, direction, ratio, out=direction)
    return total, result.converged


@torch.no_grad()
def conjugate_gradients(
    matmul: Closure,
    precondition: Closure,
    rhs: Tensor,
    tolerance: float,
    max_iterations: int,
    bounds: Tensor | None = None,
    dots: Callable[[Tensor, Tensor], Tensor] | None = None,
    enough: Tensor | None = None,
) -> CGResult:
    """Solve for each column of `rhs` until its residual has fallen by `tolerance` in the P⁻¹ norm.

    With `bounds`, go on instead until its squared Euclidean norm is below ``tolerance² × bounds``. A column stops
    moving when it converges, so it does not depend on the others. The host waits for the device once an iteration.
    `dots` gives the inner products of two matrices' columns, by default through the back end. A column also
    stops once its squared P⁻¹ norm is small `enough`.
    """
    dots = dots or backend_for(rhs).column_dots
    residual = copy_of(rhs)
    preconditioned = precondition(rhs)
    direction = copy_of(preconditioned)
    first = preconditioned if rhs.numel() <= _MOST_KEPT else None
    del preconditioned
    solution = empty_like(residual).zero_()
    norms = current = dots(residual, direction)
    targets = tolerance**2 * (norms if bounds is None else bounds)
    targets = targets if enough is None else targets.maximum(enough)
    active = norms > (0 if enough is None else enough)
    broken = ~(norms >= 0)
    zero = norms.new_zeros(())  # A Python number would take a launch each time.
    steps: list[Tensor] = []
    ratios: list[Tensor] = []
    while len(steps) < max_iterations and bool(active.any()):
        image = matmul(direction)
        curvature = dots(direction, image)
        broken |= active > (curved := curvature > 0)
        active &= curved
        step = torch.where(active, current / curvature, zero)
        solution.addcmul_(direction, step)
        residual.addcmul_(image, step, value=-1)
        del image  # Arrays of this size decide the peak memory of an evaluation.
        correction = precondition(residual)
        previous, current = current, dots(residual, correction)
        ratio = torch.where(active, current / previous, zero).clamp_min_(0)
        torch.addcmul(correction, direction, ratio, out=direction)
        del correction
        active &= (current if bounds is None else dots(residual, residual)) > targets
        steps.append(step)
        ratios.append(ratio)
    unfinished, indefinite = torch.stack([(active | ~current.isfinite()).any(), broken.any()]).tolist()
    del residual, direction
    preconditioned = precondition(rhs) if first is None else first
    return CGResult(solution, preconditioned, norms, current, steps, ratios, not (unfinished or indefinite), indefinite)
