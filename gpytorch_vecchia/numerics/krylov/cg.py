"""Preconditioned conjugate gradients on many columns at once, with each column's Lanczos coefficients."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...backends import Backend, backend_for, copy_of, empty_like, is_remote

Closure = Callable[[Tensor], Tensor]
_TABLES = 16  # Iterations for which room is made at a time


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
    backend: Backend | None = None,
    enough: Tensor | None = None,
    is_frugal: bool = False,
) -> CGResult:
    """Solve for each column of `rhs` until its residual has fallen by `tolerance` in the P⁻¹ norm.

    With `bounds`, go on instead until its squared Euclidean norm is below ``tolerance² × bounds``. A column stops
    moving when it converges, so it does not depend on the others. A column also stops once its squared P⁻¹ norm is
    small `enough`. The `backend` is by default that of `rhs`. If it `is_frugal`, it overwrites `rhs` and leaves the
    result's `preconditioned` empty, which saves a third of the memory.
    """
    backend, is_slow = backend or backend_for(rhs), is_remote(rhs)
    residual, preconditioned = rhs if is_frugal else copy_of(rhs), precondition(rhs)
    direction, preconditioned = copy_of(preconditioned), rhs.new_empty(0) if is_frugal else preconditioned
    solution, tables = empty_like(residual).zero_(), list(residual.new_zeros(_TABLES, 7, rhs.shape[1]))
    norms = tables[0][0].copy_(backend.column_dots(residual, direction))
    targets = tolerance**2 * (norms if bounds is None else bounds)
    targets = targets if enough is None else targets.maximum(enough)
    tables[0][1].copy_(norms > (0 if enough is None else enough)).masked_fill_(~(norms >= 0), -1)
    done, look_at = 0, min(int(is_slow), max_iterations)
    while True:
        if done == look_at:
            current, states, excesses, counts = tables[done][:4].tolist()
            if 1 not in states or done == max_iterations:
                break
            worst = max(excess for excess, state in zip(excesses, states, strict=True) if state == 1)
            look_at = min(done + (_sure_steps(worst, tolerance, done) if is_slow else 1), max_iterations)
        if len(tables) == done + 1:
            tables += residual.new_zeros(_TABLES, 7, rhs.shape[1])
        # Arrays of this size decide the peak memory of an evaluation, so neither product is kept.
        backend.advance(tables[done], solution, residual, direction, matmul(direction))
        backend.turn(
            tables[done], tables[done + 1], targets, residual, precondition(residual), direction, bounds is not None
        )
        done += 1
    taken = tables[: int(max(counts, default=0))]
    steps, ratios, converged = [each[5] for each in taken], [each[6] for each in taken], not any(states)
    converged = converged and all(map(math.isfinite, current))
    return CGResult(solution, preconditioned, norms, tables[done][0], steps, ratios, converged, -1 in states)


def _sure_steps(excess: float, tolerance: float, done: int) -> int:
    """How many more iterations the worst column will surely need, so that the host need not look in between."""
    left = math.log(excess)
    gained = -2 * math.log(max(tolerance, 1e-100)) - left
    return int(min(max(left * done / gained if gained > 0 else done, 1), 3 * done, _TABLES))
