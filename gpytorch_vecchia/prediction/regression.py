"""Predictive covariances of several components, by regressing posterior draws on draws whose variance is known."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..krylov import inverse_root, rademacher
from ..latent import Design
from ..preconditioners.coupled import Rearranged
from ..solvers.accuracy import Accuracy, warn_unconverged
from ..solvers.selection import sparse_by_blocks
from ..solvers.system import LaplaceSystem
from .draws import BATCH, TARGET_ERROR, TOLERABLE_ERROR, Rows, batch_sizes, most_draws, require_vectors, warn_if_noisy
from .options import PredictionOptions

_USUAL_DRAWS = 256  # More are taken only to bring the error down to a tolerable one.
_STAND_INS = 1024


def _regression(draws: list[tuple[Tensor, Tensor]], project: Callable[[Tensor], Tensor]) -> tuple[Tensor, ...]:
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


class Regressed(NamedTuple):
    """Each of `draws` is x with covariance A⁻¹ and, from the same noise, y, whose covariance at test points is `known`.

    The part of Rx that Ry explains has an exact covariance, and only the rest is left to chance. So the result is
    positive semi-definite, and never noisier than plain simulation.
    """

    known: Callable[[Rows], Tensor]
    draws: list[tuple[Tensor, Tensor]]

    def covariances(self, rows: Rows) -> Tensor:
        slopes, residual, _ = _regression(self.draws, rows.matmul)
        return slopes @ self.known(rows) @ slopes.mT + residual


def _draw_variances(draws: list[tuple[Tensor, Tensor]], design: Design) -> tuple[float, float]:
    """The relative variance of one draw on some training rows: for the outputs, and for the worst component."""
    rows = slice(None, None, len(design.layout.locations) // _STAND_INS + 1)
    slopes, residual, covariances = _regression(draws, lambda x: design.by_component(x, rows))
    total, loadings = slopes @ covariances @ slopes.mT + residual, design.loadings.select(rows)

    def of(rest: Tensor, whole: Tensor) -> float:
        explained = 1 - rest.diagonal(0, 1, 2) / whole.diagonal(0, 1, 2)
        return float((2 - 2 * explained.square()).nanmean(0).nan_to_num(0).max().clamp(0, 2))

    return of(loadings.of_outputs(residual), loadings.of_outputs(total)), of(residual, total)


def _control(
    system: LaplaceSystem, options: PredictionOptions
) -> tuple[Callable[[Tensor, Tensor], Tensor], Callable[[Rows], Tensor]]:
    """How y follows from the noise and P's root times it, and y's covariance at test points.

    y is the coupled factor's own draw if the test points' rows are sparse, and else that of each component's factor.
    """
    whole = system.approximation
    if isinstance(whole, Rearranged) and options.condition_on != "all":
        return lambda _, probes: whole.solve(probes), lambda rows: whole.inverse_covariances(*rows.sparse() or ())
    factors = (sparse_by_blocks(system) if isinstance(whole, Rearranged) else system).approximation.sparse_factors()
    sizes = [len(factor) for factor in factors]

    def draw(noise: Tensor, _: Tensor) -> Tensor:
        return torch.cat(
            [factor.inverse_root_matmul(part) for factor, part in zip(factors, noise.split(sizes), strict=True)]
        )

    return draw, lambda rows: torch.diag_embed(rows.quadratics(factors))


def regress(
    system: LaplaceSystem, design: Design, accuracy: Accuracy, options: PredictionOptions, seed: int
) -> Regressed:
    """Take the options' number of draws, or as many as the target error needs, and at least four for each component."""
    (control, known), count = _control(system, options), options.num_samples
    draws: list[tuple[Tensor, Tensor]] = []
    # A wide factor is off in only a few directions, which a loose solve would never see.
    slack = 0.3 if isinstance(system.approximation, Rearranged) else 10
    limits = slack * accuracy.tolerance_or(1e-3), accuracy.iterations

    def draw_up_to(total: int) -> None:
        require_vectors(2 * len(system), total)
        for size in batch_sizes(total - sum(x.shape[1] for x, _ in draws)):
            noise = rademacher(len(system), size, (seed, 4, len(draws)), system.device)
            probes = system.approximation.root_matmul(noise)
            x, converged = inverse_root(system.iterated_matmul, system.approximation.solve, probes, *limits)
            if not converged:
                warn_unconverged("predictive variances", system.preconditioner.name)
            draws.append((x, control(noise, probes)))

    least = BATCH * math.ceil(4 * len(design.components) / BATCH)
    draw_up_to(least)
    if count is None:
        outputs, components = _draw_variances(draws, design)
        wanted = max(min(max(outputs, components) / TARGET_ERROR**2, _USUAL_DRAWS), outputs / TOLERABLE_ERROR**2)
        count = max(min(BATCH * math.ceil(wanted / BATCH), most_draws(len(system))), least)
        warn_if_noisy(outputs, count)
    draw_up_to(count)
    return Regressed(known, draws)
