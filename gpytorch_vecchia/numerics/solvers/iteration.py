"""The ways to run conjugate gradients on a Laplace system. The probes are given as the white noise behind them."""

from dataclasses import dataclass

from torch import Tensor

from ...backends import backend_for, compiled
from ...backends.compiled.whitened import Whitened
from ..krylov import CGResult, conjugate_gradients
from ..krylov.cg import Closure
from ..krylov.whitened import whitened_gradients
from ..latent import DefiniteMatrix, SparseFactor, Weights
from ..preconditioners.reweighted import Reweighted

Limits = tuple[float, int]  # The tolerance, and the most iterations


@dataclass(frozen=True)
class PlainIteration:
    """By products with the matrix and solves with its `approximation` P, on any back end."""

    matmul: Closure
    approximation: DefiniteMatrix

    def solve(self, rhs: Tensor, limits: Limits, enough: Tensor | None) -> CGResult:
        return conjugate_gradients(self.matmul, self.approximation.solve, rhs, *limits, enough=enough)

    def solve_probes(self, noise: Tensor, limits: Limits, is_frugal: bool) -> tuple[Tensor | None, CGResult]:
        """The probes z, unless they were never formed or it `is_frugal`, and the iteration on them."""
        noise = self.approximation.root_matmul(noise)
        result = conjugate_gradients(self.matmul, self.approximation.solve, noise, *limits, is_frugal=is_frugal)
        return None if is_frugal else noise, result

    def preconditioned(self, noise: Tensor) -> tuple[Tensor | None, Tensor]:
        """The probes likewise, and P⁻¹z."""
        noise = self.approximation.root_matmul(noise)
        return noise, self.approximation.solve(noise)


@dataclass(frozen=True)
class WhitenedIteration:
    """Compiled code sweeps Q together with an incomplete `factor` on its pattern. It overwrites any noise."""

    precision: SparseFactor
    weights: Tensor
    factor: SparseFactor

    @classmethod
    def of(cls, precision: SparseFactor, weights: Weights, approximation: DefiniteMatrix) -> "WhitenedIteration | None":
        own = approximation.matrix if isinstance(approximation, Reweighted) else approximation
        if not (isinstance(own, SparseFactor) and own.pattern is precision.pattern and weights.cells is None):
            return None
        is_served = backend_for(own.scale) is compiled and not own.pattern.is_diagonal
        return cls(precision, weights.diagonal, own) if is_served else None

    def _vectors(self, residual: Tensor, keeps_first: bool) -> Whitened:
        precision, factor = self.precision, self.factor
        matrices = precision.values, factor.values, precision.scale, self.weights, factor.inverse_roots
        return Whitened(factor.pattern, matrices, residual, keeps_first)

    def solve(self, rhs: Tensor, limits: Limits, enough: Tensor | None) -> CGResult:
        white = self.factor.inverse_root_matmul(rhs, transposed=True)
        return whitened_gradients(self._vectors(white, False), compiled.column_dots(white, white), *limits, enough)

    def solve_probes(self, noise: Tensor, limits: Limits, is_frugal: bool) -> tuple[Tensor | None, CGResult]:
        norms = noise.new_full(noise.shape[1:], len(noise))
        return None, whitened_gradients(self._vectors(noise, not is_frugal), norms, *limits)

    def preconditioned(self, noise: Tensor) -> tuple[Tensor | None, Tensor]:
        return None, self.factor.triangular_solve(noise.mul_(self.factor.inverse_roots[:, None]))
