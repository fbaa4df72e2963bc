"""Estimators of rᵀA⁻¹r for the many rows r that map the training locations to test points."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..._errors import UnsupportedError
from ...backends import beside
from ...numerics.krylov import lanczos, rademacher
from ...numerics.latent import DefiniteMatrix, Design, SparseFactor, SparseRows
from ...numerics.preconditioners import VADUPreconditioner
from ...numerics.solvers.accuracy import Accuracy
from ...numerics.solvers.exact import CholeskyFactor
from ...numerics.solvers.selection import sparse_by_blocks
from ...numerics.solvers.solves import checked, posterior_draws
from ...numerics.solvers.system import LaplaceSystem
from .draws import BATCH, TARGET_ERROR, TOLERABLE_ERROR, Rows, batch_sizes, most_draws, require_vectors, warn_if_noisy
from .options import PredictionOptions
from .regression import regress

_SHARED_DRAWS = 512
_SIMULATION_VARIANCE = 2.0  # The relative variance of one squared draw


class Estimator(Protocol):
    def covariances(self, rows: Rows) -> Tensor:
        """(q, c, c): ΛR A⁻¹ RᵀΛᵀ, for each point's K rows R and its loadings Λ."""


class _Exact(NamedTuple):
    factor: DefiniteMatrix

    def covariances(self, rows: Rows) -> Tensor:
        return rows.inverse_covariances(self.factor)


class _Corrected(NamedTuple):
    """rᵀP⁻¹r exactly, times Σhu / Σu², where u = rᵀP⁻¹z and h = rᵀA⁻¹z for the same draws z with covariance P.

    P⁻¹ is the inverse of the uncoupled components' `factors`, plus YYᵀ for each batch of columns Y of `coarse`.
    """

    factors: list[SparseFactor]
    coarse: list[Tensor]
    draws: list[Tensor]

    def covariances(self, rows: Rows) -> Tensor:
        coarse, mixed, own = rows.by_point(self._sums).unbind(2)
        variances = (rows.quadratics(self.factors) + coarse) * (mixed / own).clamp_min(1e-3)
        return rows.loadings.of_outputs(variances.diag_embed())

    def _sums(self, product: Callable[[Tensor], Tensor]) -> Tensor:
        """The coarse columns' share of rᵀP⁻¹r, Σhu and Σu². A row of zeros has a ratio of one."""
        mixed = own = self.draws[0].new_tensor(1e-100)
        for batch in self.draws:
            u, h = product(batch).chunk(2, 1)
            mixed, own = mixed + vecdot(h, u), own + vecdot(u, u)
        coarse = sum((product(batch).square().sum(1) for batch in self.coarse), torch.zeros_like(own))
        return torch.stack([coarse, mixed, own], 1)


class LowRank(NamedTuple):
    """A⁻¹ ≈ Σ left rightᵀ over the batches."""

    batches: list[tuple[Tensor, Tensor]]

    def covariances(self, rows: Rows) -> Tensor:
        def term(left: Tensor, right: Tensor) -> Tensor:
            image = rows.matmul(left)
            return image @ (image if right is left else rows.matmul(right)).mT

        total = reduce(torch.add, (term(*batch) for batch in self.batches))
        return rows.loadings.of_outputs((total + total.mT) / 2 - torch.diag_embed(total.diagonal(0, 1, 2).clamp_max(0)))

    def matmul(self, x: Tensor) -> Tensor:
        return sum(((left @ (right.T @ x) + right @ (left.T @ x)) / 2 for left, right in self.batches), 0 * x)


def low_rank_estimator(system: LaplaceSystem, accuracy: Accuracy, options: PredictionOptions, seed: int) -> LowRank:
    """The paper's estimator that `options` names, which is any but ``"auto"``."""
    if options.variance == "simulation":
        return _simulate(system, accuracy, options.num_samples or 2000, seed)
    return _lanczos(system, options.variance, options.rank)


def make_estimator(
    system: LaplaceSystem, design: Design, accuracy: Accuracy, options: PredictionOptions, seed: int, for_parts: bool
) -> Estimator:
    """The default estimator, of f or else `for_parts` of it."""
    if isinstance(system.approximation, CholeskyFactor):
        return _Exact(system.approximation)
    system = system if system.preconditioner.sparse else sparse_by_blocks(system)
    corrected = None if system.weights.coupled else _correct(system, accuracy, options.num_samples, seed)
    return corrected or regress(system, design, accuracy, options, seed, for_parts)


def _simulate(system: LaplaceSystem, accuracy: Accuracy, count: int, seed: int) -> LowRank:
    """The paper's Algorithm 1, with random signs for its normal draws: the covariance is the same."""
    n, batches = len(system), []
    require_vectors(n, count)
    for batch, size in enumerate(batch_sizes(count)):
        noise = partial(rademacher, columns=size, seed=(seed, 2, batch), device=system.device)
        draws = posterior_draws(system, accuracy, noise) / math.sqrt(count)
        batches.append((draws, draws))
    return LowRank(batches)


def _draws(system: LaplaceSystem, accuracy: Accuracy, size: int, seed: int, batch: int) -> list[Tensor]:
    """P⁻¹Z beside A⁻¹Z, in parts."""
    results = (
        system.solve_probes(size, (seed, 3, batch), accuracy.solve_limits, part)[1] for part in system.batches(size)
    )
    return [beside(result.preconditioned, checked(result, system)) for result in results]


def _ratio_variance(precision: SparseFactor, draws: list[Tensor]) -> float:
    """The relative variance of one draw's correction, on rows of B that stand in for test points."""
    n = len(precision)
    stand_ins = SparseRows(precision.pattern.neighbors, precision.values, n).select(slice(None, None, n // 2048 + 1))
    u, h = (torch.cat(each, 1) for each in zip(*(stand_ins.matmul(batch).chunk(2, 1) for batch in draws), strict=True))
    cosine = (u * h).sum(1).square() / (u.square().sum(1) * h.square().sum(1))
    return max(float((1 / cosine - 1).nanmean().nan_to_num(0)), 0)


def _correct(system: LaplaceSystem, accuracy: Accuracy, count: int | None, seed: int) -> Estimator | None:
    """Take `count` draws, or as many as the target error needs. If that is a great many, improve P first.

    Several components share one budget of draws instead. If their P says too little, the result is None.
    """
    n, is_alone = len(system), system.weights.cells is None
    most = most_draws(n)
    first = min(BATCH, count or BATCH)
    variance = _ratio_variance(system.precision, draws := _draws(system, accuracy, first, seed, 0))
    if system.weights.cells is not None:
        if variance > _SIMULATION_VARIANCE:
            return None
        most = min(most, int(max(_SHARED_DRAWS / len(system.weights.cells.spans), variance / TOLERABLE_ERROR**2)))
    elif variance / TARGET_ERROR**2 > most / 2:
        system = system.with_exact_rows(most)
        variance = _ratio_variance(system.precision, draws := _draws(system, accuracy, first, seed, 0))
    if count is None:
        count = BATCH * max(math.ceil(min(variance / TARGET_ERROR**2, most) / BATCH), 1)
        warn_if_noisy(min(variance, _SIMULATION_VARIANCE), count)
    if variance > _SIMULATION_VARIANCE:
        return _simulate(system, accuracy, count, seed)
    require_vectors(2 * n, count)
    for batch, size in enumerate(batch_sizes(count - first), 1):
        draws += _draws(system, accuracy, size, seed, batch)
    if not is_alone:
        return _Corrected(system.approximation.sparse_factors(), [], draws)
    factor, coarse = system.approximation.inverse_parts()
    return _Corrected([factor], coarse, draws)


def _lanczos(system: LaplaceSystem, variant: str, rank: int) -> LowRank:
    """The paper starts from the test rows' average. A constant stands for it, so that points ignore their batch."""
    precision, weights = system.precision, system.weights.diagonal
    product = partial(system.weights.plus, precision)
    require_vectors(2 * len(weights), min(rank, len(weights)))
    start = torch.ones_like(weights)[:, None]
    if variant == "lanczos":
        left, projected = lanczos(product, start, rank)
        right = left
    elif variant == "lanczos_l1":
        whiten = VADUPreconditioner().build(precision, weights.clamp_min(0)).inverse_root_matmul
        basis, projected = lanczos(
            lambda x: whiten(product(whiten(x)), transposed=True),
            whiten(start, transposed=True),
            rank,
        )
        left = right = whiten(basis)
    else:
        if system.weights.coupled:
            raise UnsupportedError("variance='lanczos_l2' serves a single latent field. Use 'auto' or 'lanczos_l1'.")
        if not bool((weights > 0).all()):
            raise ValueError("variance='lanczos_l2' inverts W, which has zeros here. Use 'auto' or 'lanczos_l1'.")
        noise = 1 / weights[:, None]
        root = (precision.inverse_diagonal()[:, None] + noise).rsqrt()
        basis, projected = lanczos(
            lambda x: root * (precision.solve(root * x) + noise * root * x), root * precision.solve(start), rank
        )
        left, right = noise * root * basis, precision.solve(root * basis)
    return LowRank([(torch.linalg.solve(projected, left, left=False).contiguous(), right.contiguous())])
