"""A = Q + H with a preconditioner: the solves and the log-determinant behind the Laplace precision operator."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.functional import pad

from ..._entry import entry_point
from ...backends import LANES, is_remote, whole_lanes
from ..krylov import CGResult, conjugate_gradients, rademacher
from ..latent import DefiniteMatrix, SparseFactor, Weights, weight_roots
from ..latent.signs import Seed, seed_or_drawn
from ..preconditioners import Preconditioner, VADUPreconditioner
from ..preconditioners.two_level import TwoLevelFactor
from .accuracy import Accuracy
from .exact import CholeskyFactor
from .iteration import PlainIteration, WhitenedIteration

TRIAL_TOLERANCE = 1e-3
_ENTRIES_AT_ONCE = 2**18  # Of probes. More go in batches, which stay in the cache.
_MOST_KEPT = 2**23  # More are drawn again for the gradient, which costs half an iteration.


class LogdetEstimate(NamedTuple):
    value: Tensor
    standard_error: float
    iterations: int
    converged: bool
    preconditioner: str


@dataclasses.dataclass(frozen=True)
class LaplaceSystem:
    """Rows are in the factor's layout, and batches of vectors are (n, k) float64.

    The preconditioner's form decides which matrix is iterated on: A itself, or M = I + √W Q⁻¹ √W, whose determinant
    is that of AQ⁻¹.
    """

    precision: SparseFactor
    weights: Weights
    preconditioner: Preconditioner
    approximation: DefiniteMatrix

    @classmethod
    def build(cls, precision: SparseFactor, weights: Weights, preconditioner: Preconditioner) -> "LaplaceSystem":
        given = (precision, weights) if preconditioner.differentiable else (precision.detach(), weights.detach())
        return cls(precision, weights, preconditioner, preconditioner.build_coupled(*given))

    def __len__(self) -> int:
        return len(self.precision)

    @property
    def device(self) -> torch.device:
        return self.precision.scale.device

    @property
    def on_covariance(self) -> bool:
        return self.preconditioner.form == "covariance"

    def is_solved_within(self, tolerance: float) -> bool:
        """Whether P is the factor of these very weights, and its rounding leaves nothing to iterate on."""
        own = self.approximation
        if not (isinstance(own, CholeskyFactor) and self.preconditioner.exact):
            return False
        return own.weights is self.weights and 1e3 * own.rounding < tolerance

    def on_precision(self) -> "LaplaceSystem":
        """This system, with VADU in place of a preconditioner that does not apply to A."""
        return self.build(self.precision, self.weights, VADUPreconditioner()) if self.on_covariance else self

    def reweighted(self, weights: Weights) -> "LaplaceSystem":
        """Other weights under the same P. They may be negative where A stays positive definite."""
        if self.on_covariance and weights.has_negative_diagonal:
            return self.on_precision().reweighted(weights)
        return dataclasses.replace(self, weights=weights)

    def with_exact_rows(self, size: int) -> "LaplaceSystem":
        """This system with the `size` coarsest rows of its sparse P made exact, or unchanged if they do not factor."""
        (factor,) = self.approximation.sparse_factors()
        try:
            return dataclasses.replace(
                self, approximation=TwoLevelFactor(factor, self.precision, self.weights.diagonal, size)
            )
        except NotPSDError:
            return self

    def iterated_matmul(self, x: Tensor) -> Tensor:
        """Ax or Mx."""
        if self.on_covariance:
            return covariance_form_matmul(self.precision, self.weights.diagonal, x)
        return self.weights.plus(self.precision, x)

    @property
    def iteration(self) -> PlainIteration | WhitenedIteration:
        """Only a sound factor whitens well."""
        whitened = WhitenedIteration.of(self.precision, self.weights, self.approximation)
        is_sound = self.preconditioner.is_trusted()
        return whitened if whitened and is_sound else PlainIteration(self.iterated_matmul, self.approximation)

    def iterate(
        self,
        rhs: Tensor,
        tolerance: float,
        max_iterations: int,
        bounds: Tensor | None = None,
        **options: Any,
    ) -> CGResult:
        """Solve with A or M. The `options` are those of `conjugate_gradients`."""
        return conjugate_gradients(
            self.iterated_matmul, self.approximation.solve, rhs, tolerance, max_iterations, bounds, **options
        )

    @torch.no_grad()
    @entry_point  # Backward passes come here too, and may run inside a compiled step.
    def solve(self, rhs: Tensor, tolerance: float, max_iterations: int, enough: Tensor | None = None) -> CGResult:
        """Solve with A. `enough` is as for `conjugate_gradients`, and needs a preconditioner of A itself."""
        if self.is_solved_within(tolerance):
            return CGResult.direct(rhs, self.approximation.solve(rhs))
        if not self.on_covariance:
            wide, count = rhs if self.preconditioner.exact else whole_lanes(rhs), rhs.shape[1]
            enough = None if enough is None else pad(enough, (0, wide.shape[1] - count))
            result = self.iteration.solve(wide, (tolerance, max_iterations), enough)
            solution, remaining = result.solution[:, :count].contiguous(), result.remaining[:count]
            return dataclasses.replace(result, solution=solution, remaining=remaining)
        # A⁻¹b = Q⁻¹(b − √W M⁻¹ √W Q⁻¹b). The error's A-norm is at most the Euclidean norm of M's residual, and
        # `bounds` is at most the solution's squared A-norm, so the tolerance holds for A although terms cancel.
        roots, prior = weight_roots(self.weights.diagonal), self.precision.solve(rhs)
        energy = (rhs * prior).sum(0)
        bounds = energy.square() / (energy + (roots * prior).square().sum(0)).clamp_min(1e-300)
        result = self.iterate(roots * prior, tolerance, max_iterations, bounds)
        return dataclasses.replace(result, solution=prior - self.precision.solve(roots * result.solution))

    @torch.no_grad()
    def probes(self, count: int, seed: Seed | None, part: slice = slice(None)) -> Tensor:
        """Vectors with covariance P, or a `part` of them."""
        return self.approximation.root_matmul(rademacher(len(self), count, seed, self.device, part))

    @torch.no_grad()
    def solve_probes(
        self, count: int, seed: Seed, limits: tuple[float, int], part: slice = slice(None), is_frugal: bool = False
    ) -> tuple[Tensor | None, CGResult]:
        """The `probes`, unless they were never formed or it `is_frugal`, and the iteration on them."""
        return self.iteration.solve_probes(rademacher(len(self), count, seed, self.device, part), limits, is_frugal)

    def trial(self, iterations: int) -> list[float]:
        """The factor by which one probe's residual has shrunk after each of a few iterations."""
        result = self.iterate(self.probes(1, seed=0), TRIAL_TOLERANCE, iterations)
        if result.indefinite or not result.ratios:
            return [math.inf]
        return torch.cat(result.ratios).cumprod(0).sqrt().nan_to_num(math.inf).tolist()

    @property
    def root_width(self) -> int:
        return self.weights.root_width + len(self)

    def root_matmul(self, noise: Tensor) -> Tensor:
        """[H^½, Q^½] times (`root_width`, k) `noise`, which gives white noise the covariance A."""
        first, second = noise.split([self.weights.root_width, len(self)])
        return self.weights.root_matmul(first) + self.precision.root_matmul(second)

    def logdet(self, accuracy: Accuracy, seed: int | None) -> LogdetEstimate:
        """log det A = log det P + log det P⁻¹A, the second term by stochastic Lanczos quadrature."""
        name, known = self.preconditioner.name, self.approximation.logdet()
        if self.preconditioner.exact:
            return LogdetEstimate(known, 0.0, 0, True, name)
        count, fixed = accuracy.probes, seed_or_drawn(seed)
        limits, parts = (accuracy.probe_tolerance(len(self)), accuracy.iterations), self.batches(count)
        is_frugal = len(self) * count > _MOST_KEPT
        probes, results = zip(
            *(self.solve_probes(count, fixed, limits, each, is_frugal) for each in parts), strict=True
        )
        drawn = zip(probes, [each.preconditioned for each in results], strict=True)
        samples = torch.cat([each.log_quadrature() for each in results])
        value = known.detach() + samples.mean()
        if self.on_covariance:
            value = value + self.precision.logdet()
        inputs = self.precision.values, self.precision.scale, self.weights.values
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            again = (self._drawn_again(count, fixed, part) for part in parts)
            surrogate = self._surrogate(known, again if is_frugal else drawn, [r.solution for r in results]) / count
            if self.on_covariance and self.weights.values.requires_grad:
                surrogate = surrogate + self._surrogate_at_zero_weights(accuracy, seed)
            value = value + (surrogate - surrogate.detach())
        error = float(samples.std()) / math.sqrt(count) if count > 1 else math.inf
        iterations, converged = max(each.iterations for each in results), all(each.converged for each in results)
        return LogdetEstimate(value, error, iterations, converged, name)

    def batches(self, count: int) -> list[slice]:
        """Of probes. A device takes all at once, and so do threads that have to share a sweep by its columns."""
        size = LANES * max(_ENTRIES_AT_ONCE // (LANES * len(self)), 1)
        may_divide = self.preconditioner.sparse and not (self.weights.coupled or is_remote(self.precision.scale))
        if size >= count or not may_divide or self.precision.pattern.schedule.speed_up(2) < 1.5:
            return [slice(None)]
        return [slice(start, start + size) for start in range(0, count, size)]

    @torch.no_grad()
    def _drawn_again(self, count: int, seed: Seed, part: slice) -> tuple[Tensor | None, Tensor]:
        """As `solve_probes`, with only their product with P⁻¹."""
        return self.iteration.preconditioned(rademacher(len(self), count, seed, self.device, part))

    def _surrogate(self, known: Tensor, drawn: Iterator[tuple[Tensor | None, Tensor]], solves: list[Tensor]) -> Tensor:
        """A scalar whose gradient is Σ (A⁻¹z)ᵀ∂A P⁻¹z + c [∂ log det P − (P⁻¹z)ᵀ∂P P⁻¹z], given z and P⁻¹z, and A⁻¹z.

        The first terms are made last, so that the backward pass is done with A⁻¹z before it begins on P.
        """
        total, pairs = known.new_zeros(()), []
        for solved in solves:
            probes, preconditioned = next(drawn)
            pairs.append((solved, preconditioned))
            if probes is None:
                total = total + solved.shape[1] * known - self.approximation.tangent(preconditioned, preconditioned)
            elif self.preconditioner.differentiable:
                with torch.no_grad():
                    weight = self.preconditioner.control_weight(self.precision, probes, solved, preconditioned)
                own = probes.shape[1] * known - self.approximation.quadratic_tangent(preconditioned, probes)
                total = total + weight * own
            del probes
        if self.on_covariance:
            return sum(((left * self.iterated_matmul(right)).sum() for left, right in pairs), total)
        return sum((self.weights.tangent(self.precision, *pair) for pair in pairs), total)

    def _surrogate_at_zero_weights(self, accuracy: Accuracy, seed: int | None) -> Tensor | float:
        """M's probes say nothing about rows where W is zero. There, draws with covariance A⁻¹ give its diagonal."""
        zero = self.weights.diagonal == 0
        if not bool(zero.any()):
            return 0.0
        with torch.no_grad():
            noise = rademacher(2 * len(zero), accuracy.probes, None if seed is None else (seed, 1), zero.device)
            draws = self.solve(self.root_matmul(noise), accuracy.probe_tolerance(len(zero)), accuracy.iterations)
        return (self.weights.diagonal * zero * draws.solution.square().mean(1)).sum()


def covariance_form_matmul(precision: SparseFactor, weights: Tensor, x: Tensor) -> Tensor:
    """(I + √W Q⁻¹ √W) x."""
    roots = weight_roots(weights)
    return torch.addcmul(x, roots, precision.solve(roots * x))
