"""Estimators of rᵀA⁻¹r for the many rows r that map the training locations to test points."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._errors import require_memory
from ..krylov import lanczos, rademacher
from ..operators._accuracy import Accuracy
from ..operators._selection import choose_system
from ..operators._solves import checked_solve
from ..operators._system import LaplaceSystem
from ..preconditioners import VADUPreconditioner
from ..solvers.cholesky import CholeskyFactor
from ..vecchia import SparseFactor, SparseRows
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
    """rᵀP⁻¹r exactly, times Σhu / Σu², where u = rᵀP⁻¹z and h = rᵀA⁻¹z for the same draws z with covariance P."""

    factor: SparseFactor
    draws: list[tuple[Tensor, Tensor]]

    def variances(self, rows: Rows) -> Tensor:
        base = rows.quadratics(self.factor)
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


def _block_sizes(n: int, count: int) -> list[int]:
    require_memory(8 * n * count, f"Keeping {count:,} vectors of length {n:,}", "Lower num_samples or rank")
    return [min(_BLOCK, count - start) for start in range(0, count, _BLOCK)]


def _simulate(system: LaplaceSystem, accuracy: Accuracy, count: int, seed: int) -> _LowRank:
    """The paper's Algorithm 1, with random signs for its normal draws: the covariance is the same."""
    n, blocks = len(system.weights), []
    for block, size in enumerate(_block_sizes(n, count)):
        noise = rademacher(2 * n, size, (seed, 2, block), system.weights.device)
        draws = checked_solve(system, accuracy, system.root_matmul(noise)) / math.sqrt(count)
        blocks.append((draws, draws))
    return _LowRank(blocks)


def _correct(system: LaplaceSystem, accuracy: Accuracy, count: int | None, seed: int) -> Estimator:
    """Draw until the error, measured on rows of B that stand in for test points, is small enough."""
    precision, n = system.precision, len(system.weights)
    sparse = system if system.preconditioner.name == "zirc" else choose_system(precision, system.weights, True)
    assert isinstance(sparse.approximation, SparseFactor)
    solver = system if system.on_covariance and sparse.preconditioner.name != "zirc" else sparse
    factor = sparse.approximation

    def draw(block: int, size: int) -> tuple[Tensor, Tensor]:
        probes = sparse.probes(size, (seed, 3, block))
        return factor.solve(probes), checked_solve(solver, accuracy, probes)

    if count is not None:
        return _Corrected(factor, [draw(*item) for item in enumerate(_block_sizes(2 * n, count))])
    draws = [draw(0, _BLOCK)]
    stand_ins = SparseRows(precision.pattern.neighbors, precision.values, n).select(slice(None, None, n // 2048 + 1))
    u, h = (stand_ins.matmul(block) for block in draws[0])
    cosine = (u * h).sum(1).square() / (u.square().sum(1) * h.square().sum(1))
    variance = float((1 / cosine - 1).nanmean().nan_to_num(0))  # The relative variance of one draw's ratio
    most = max(min(_MOST_DRAWS, _MOST_ENTRIES // n) // _BLOCK, 1)
    blocks = math.ceil(min(variance / _TARGET_ERROR**2 / _BLOCK, most))
    if (error := math.sqrt(max(min(variance, _SIMULATION_VARIANCE), 0) / (most * _BLOCK))) > 0.05:
        warnings.warn(
            f"Predictive variances have a Monte Carlo error of about {error:.0%}, because this kernel is hard to "
            "precondition. Use a rougher kernel, or raise num_samples in model.prediction_options.",
            NumericalWarning,
            stacklevel=2,
        )
    if variance > _SIMULATION_VARIANCE:
        return _simulate(solver, accuracy, most * _BLOCK, seed)
    return _Corrected(factor, draws + [draw(block, _BLOCK) for block in range(1, blocks)])


def _lanczos(system: LaplaceSystem, variant: str, rank: int) -> _LowRank:
    """The paper starts from the test rows' average. A constant stands for it, so that points ignore their batch."""
    precision, weights = system.precision, system.weights
    _block_sizes(2 * len(weights), min(rank, len(weights)))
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
