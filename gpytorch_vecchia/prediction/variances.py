"""Estimators of rᵀA⁻¹r for the many rows r that map the training locations to test points."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple, Protocol, cast

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._errors import require_memory
from ..krylov import lanczos, rademacher
from ..latent import SparseFactor, SparseRows
from ..preconditioners import VADUPreconditioner
from ..preconditioners.two_level import TwoLevelFactor
from ..solvers.accuracy import Accuracy
from ..solvers.cholesky import CholeskyFactor
from ..solvers.selection import choose_system
from ..solvers.solves import checked_solve
from ..solvers.system import LaplaceSystem
from .options import PredictionOptions

_BLOCK = 32
_TARGET_ERROR = 0.008
_MOST_DRAWS = 1024
_MOST_ENTRIES = 2**27  # Of each kept array of draws
_SIMULATION_VARIANCE = 2.0  # The relative variance of one squared draw


class Rows(Protocol):
    """A matrix R with a row for each test point."""

    def matmul(self, x: Tensor) -> Tensor: ...

    def quadratics(self, factor: SparseFactor | CholeskyFactor) -> Tensor:
        """The diagonal of R factor⁻¹ Rᵀ."""


class Estimator(Protocol):
    def variances(self, rows: Rows) -> Tensor:
        """The diagonal of R A⁻¹ Rᵀ."""


class _Exact(NamedTuple):
    factor: CholeskyFactor

    def variances(self, rows: Rows) -> Tensor:
        return rows.quadratics(self.factor)


class _Corrected(NamedTuple):
    """rᵀP⁻¹r exactly, times Σhu / Σu², where u = rᵀP⁻¹z and h = rᵀA⁻¹z for the same draws z with covariance P.

    P⁻¹ is the inverse of `factor`, plus YYᵀ for each block Y of `coarse`.
    """

    factor: SparseFactor
    coarse: list[Tensor]
    draws: list[tuple[Tensor, Tensor]]

    def variances(self, rows: Rows) -> Tensor:
        base = sum((rows.matmul(block).square().sum(1) for block in self.coarse), rows.quadratics(self.factor))
        mixed = own = torch.full_like(base, 1e-100)  # Keeps the ratio at one for a row of zeros.
        for preconditioned, solved in self.draws:
            u = rows.matmul(preconditioned)
            mixed, own = mixed + (rows.matmul(solved) * u).sum(1), own + u.square().sum(1)
        return base * (mixed / own).clamp_min(1e-3)


class _LowRank(NamedTuple):
    """A⁻¹ ≈ Σ left rightᵀ over the blocks."""

    blocks: list[tuple[Tensor, Tensor]]

    def variances(self, rows: Rows) -> Tensor:
        def term(left: Tensor, right: Tensor) -> Tensor:
            image = rows.matmul(left)
            return (image * (image if right is left else rows.matmul(right))).sum(1)

        return torch.stack([term(*block) for block in self.blocks]).sum(0).clamp_min(0)

    def matmul(self, x: Tensor) -> Tensor:
        return sum(((left @ (right.T @ x) + right @ (left.T @ x)) / 2 for left, right in self.blocks), 0 * x)


def make_estimator(system: LaplaceSystem, accuracy: Accuracy, options: PredictionOptions, seed: int) -> Estimator:
    accuracy = replace(accuracy, tolerance=accuracy.probe_tolerance(len(system.weights)))
    if options.variance == "simulation":
        return _simulate(system, accuracy, options.num_samples or 2000, seed)
    if options.variance != "auto":
        return _lanczos(system, options.variance, options.rank)
    if isinstance(system.approximation, CholeskyFactor):
        return _Exact(system.approximation)
    return _correct(system, accuracy, options.num_samples, seed)


def _require_vectors(n: int, count: int) -> None:
    require_memory(8 * n * count, f"Keeping {count:,} vectors of length {n:,}", "Lower num_samples or rank")


def _block_sizes(count: int) -> list[int]:
    return [min(_BLOCK, count - start) for start in range(0, count, _BLOCK)]


def _simulate(system: LaplaceSystem, accuracy: Accuracy, count: int, seed: int) -> _LowRank:
    """The paper's Algorithm 1, with random signs for its normal draws: the covariance is the same."""
    n, blocks = len(system.weights), []
    _require_vectors(n, count)
    for block, size in enumerate(_block_sizes(count)):
        noise = rademacher(2 * n, size, (seed, 2, block), system.weights.device)
        draws = checked_solve(system, accuracy, system.root_matmul(noise)) / math.sqrt(count)
        blocks.append((draws, draws))
    return _LowRank(blocks)


def _draw(system: LaplaceSystem, accuracy: Accuracy, size: int, seed: int, block: int) -> tuple[Tensor, Tensor]:
    """P⁻¹Z and A⁻¹Z."""
    probes = system.probes(size, (seed, 3, block))
    return system.approximation.solve(probes), checked_solve(system, accuracy, probes)


def _ratio_variance(precision: SparseFactor, draws: tuple[Tensor, Tensor]) -> float:
    """The relative variance of one draw's correction, on rows of B that stand in for test points."""
    n = len(precision)
    stand_ins = SparseRows(precision.pattern.neighbors, precision.values, n).select(slice(None, None, n // 2048 + 1))
    u, h = map(stand_ins.matmul, draws)
    cosine = (u * h).sum(1).square() / (u.square().sum(1) * h.square().sum(1))
    return max(float((1 / cosine - 1).nanmean().nan_to_num(0)), 0)


def _correct(system: LaplaceSystem, accuracy: Accuracy, count: int | None, seed: int) -> Estimator:
    """Take `count` draws, or as many as the target error needs. If that is a great many, improve P first."""
    n = len(system.weights)
    if not system.preconditioner.sparse:
        system = choose_system(system.precision, system.weights, sparse_only=True)
    most = max(min(_MOST_DRAWS, _MOST_ENTRIES // n) // _BLOCK, 1) * _BLOCK
    first = min(_BLOCK, count or _BLOCK)
    variance = _ratio_variance(system.precision, draws := _draw(system, accuracy, first, seed, 0))
    if variance / _TARGET_ERROR**2 > most / 2:
        system = system.with_coarse_block(most)
        variance = _ratio_variance(system.precision, draws := _draw(system, accuracy, first, seed, 0))
    if count is None:
        count = _BLOCK * max(math.ceil(min(variance / _TARGET_ERROR**2, most) / _BLOCK), 1)
        if (error := math.sqrt(min(variance, _SIMULATION_VARIANCE) / count)) > 0.05:
            warnings.warn(
                f"Predictive variances have a Monte Carlo error of about {error:.0%}, because this kernel is hard to "
                "precondition. Use a rougher kernel, or raise num_samples in model.prediction_options.",
                NumericalWarning,
                stacklevel=2,
            )
    if variance > _SIMULATION_VARIANCE:
        return _simulate(system, accuracy, count, seed)
    _require_vectors(2 * n, count)
    more = [_draw(system, accuracy, size, seed, block) for block, size in enumerate(_block_sizes(count - first), 1)]
    return _Corrected(*cast(TwoLevelFactor, system.approximation).inverse_parts(), [draws, *more])


def _lanczos(system: LaplaceSystem, variant: str, rank: int) -> _LowRank:
    """The paper starts from the test rows' average. A constant stands for it, so that points ignore their batch."""
    precision, weights = system.precision, system.weights
    _require_vectors(2 * len(weights), min(rank, len(weights)))
    start = torch.ones_like(weights)[:, None]
    if variant == "lanczos":
        left, projected = lanczos(lambda x: precision.matmul(x, weights), start, rank)
        right = left
    elif variant == "lanczos_l1":
        whiten = VADUPreconditioner().build(precision, weights).inverse_root_matmul
        basis, projected = lanczos(
            lambda x: whiten(precision.matmul(whiten(x), weights), transposed=True),
            whiten(start, transposed=True),
            rank,
        )
        left = right = whiten(basis)
    else:
        if not bool((weights > 0).all()):
            raise ValueError("variance='lanczos_l2' inverts W, which has zeros here. Use 'auto' or 'lanczos_l1'.")
        noise = 1 / weights[:, None]
        root = (precision.inverse_diagonal()[:, None] + noise).rsqrt()
        basis, projected = lanczos(
            lambda x: root * (precision.solve(root * x) + noise * root * x), root * precision.solve(start), rank
        )
        left, right = noise * root * basis, precision.solve(root * basis)
    return _LowRank([(torch.linalg.solve(projected, left, left=False).contiguous(), right.contiguous())])
