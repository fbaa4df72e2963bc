"""Predictive covariances of several components, by regressing posterior draws on draws whose variance is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics.krylov import inverse_root, rademacher
from ...numerics.latent import DefiniteMatrix, Design, SparseFactor
from ...numerics.preconditioners.coupled import Rearranged
from ...numerics.solvers.accuracy import Accuracy, warn_unconverged
from ...numerics.solvers.selection import sparse_by_blocks
from ...numerics.solvers.system import LaplaceSystem
from .draws import BATCH, TARGET_ERROR, TOLERABLE_ERROR, Rows, batch_sizes, most_draws, require_vectors, warn_if_noisy
from .options import PredictionOptions

_USUAL_DRAWS = 256  # More are taken only to bring the error down to a tolerable one.
_STAND_INS = 1024

Draws = list[tuple[Tensor, Tensor]]


def _regression(draws: Draws, project: Callable[[Tensor], Tensor]) -> tuple[Tensor, ...]:
    """For each point: the slopes of x on y, the residuals' covariance, and y's sample covariance."""
    sums: Any = 0
    for x, y in draws:
        both = torch.cat([project(x), project(y)], 1)
        sums = sums + both @ both.mT
    size, count = sums.shape[1] // 2, sum(x.shape[1] for x, _ in draws)
    squares = sums.diagonal(0, 1, 2)[:, size:]
    gram = sums[:, size:, size:] + torch.diag_embed(1e-12 * squares + (squares == 0))  # An unseen level's y is zero.
    slopes = torch.linalg.solve(gram, sums[:, size:, :size]).mT
    residual = (sums[:, :size, :size] - slopes @ sums[:, size:, :size]) / (count - size)
    # The slopes' own noise adds size / (count − size − 1) of the residual to the explained part.
    return slopes, residual * (1 - size / (count - size - 1)), gram / count


@dataclass(frozen=True)
class _ByComponent:
    """y is a draw from each component's own factor, and every component is a regressor."""

    factors: list[SparseFactor]
    slack = 10.0  # The multiple of the solver's tolerance that the draws get

    def draw(self, noise: Tensor, probes: Tensor) -> Tensor:
        parts = zip(self.factors, noise.split([len(factor) for factor in self.factors]), strict=True)
        return torch.cat([factor.inverse_root_matmul(part) for factor, part in parts])

    def covariances(self, draws: Draws, rows: Rows) -> Tensor:
        slopes, residual, _ = _regression(draws, rows.matmul)
        return rows.loadings.of_outputs(slopes * rows.quadratics(self.factors)[:, None] @ slopes.mT + residual)


@dataclass(frozen=True)
class _Coupled:
    """y is the draw of one factor of all the components, which is so near x that the outputs suffice as regressors."""

    factor: DefiniteMatrix
    slack = 0.3  # It is off in only a few directions, which a loose solve would never see.

    def draw(self, noise: Tensor, probes: Tensor) -> Tensor:
        return self.factor.solve(probes)

    def covariances(self, draws: Draws, rows: Rows) -> Tensor:
        slopes, residual, _ = _regression(draws, lambda x: rows.loadings.matmul(rows.matmul(x)))
        return slopes @ rows.inverse_covariances(self.factor) @ slopes.mT + residual


class Regressed(NamedTuple):
    """Each of `draws` is x with covariance A⁻¹ and, from the same noise, y, whose covariance the `control` knows.

    The part of Rx that Ry explains has an exact covariance, and only the rest is left to chance. So the result is
    positive semi-definite, and never noisier than plain simulation.
    """

    control: _ByComponent | _Coupled
    draws: Draws

    def covariances(self, rows: Rows) -> Tensor:
        return self.control.covariances(self.draws, rows)


def _draw_variances(draws: Draws, design: Design) -> tuple[float, float]:
    """The relative variance of one draw on some training rows: for the outputs, and for the worst component."""
    rows = slice(None, None, len(design.layout.locations) // _STAND_INS + 1)
    slopes, residual, covariances = _regression(draws, lambda x: design.by_component(x, rows))
    total, loadings = slopes @ covariances @ slopes.mT + residual, design.loadings.select(rows)

    def of(rest: Tensor, whole: Tensor) -> float:
        explained = 1 - rest.diagonal(0, 1, 2) / whole.diagonal(0, 1, 2)
        return float((2 - 2 * explained.square()).nanmean(0).nan_to_num(0).max().clamp(0, 2))

    return of(loadings.of_outputs(residual), loadings.of_outputs(total)), of(residual, total)


def regress(
    system: LaplaceSystem, design: Design, accuracy: Accuracy, options: PredictionOptions, seed: int, for_parts: bool
) -> Regressed:
    """Take the options' number of draws, or as many as the target error needs, and at least four for each component.

    Args:
        for_parts: whether the target holds for each component, and not only for their sum.
    """
    whole, count, draws = system.approximation, options.num_samples, Draws()
    control = _Coupled(whole) if isinstance(whole, Rearranged) else _ByComponent(whole.sparse_factors())
    limits = control.slack * accuracy.tolerance_or(1e-3), accuracy.iterations
    if options.condition_on == "all" and isinstance(control, _Coupled):  # It would take a solve for each test point.
        control = _ByComponent(sparse_by_blocks(system).approximation.sparse_factors())

    def draw_up_to(total: int) -> None:
        require_vectors(2 * len(system), total)
        for size in batch_sizes(total - sum(x.shape[1] for x, _ in draws)):
            noise = rademacher(len(system), size, (seed, 4, len(draws)), system.device)
            probes = whole.root_matmul(noise)
            x, converged = inverse_root(system.iterated_matmul, whole.solve, probes, *limits)
            if not converged:
                warn_unconverged("predictive variances", system.preconditioner.name)
            draws.append((x, control.draw(noise, probes)))

    least = BATCH * math.ceil(4 * len(design.components) / BATCH)
    draw_up_to(least)
    if count is None:
        outputs, components = _draw_variances(draws, design)
        wanted = max(
            min(max(outputs, components * for_parts) / TARGET_ERROR**2, _USUAL_DRAWS), outputs / TOLERABLE_ERROR**2
        )
        count = max(min(BATCH * math.ceil(wanted / BATCH), most_draws(len(system))), least)
        warn_if_noisy(outputs, count)
    draw_up_to(count)
    return Regressed(control, draws)
