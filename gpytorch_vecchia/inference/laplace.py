"""The Laplace approximation of the log marginal likelihood, differentiable without differentiating any iteration."""

import dataclasses

import torch
from torch import Tensor

from ..latent import SparseFactor
from ..operators.system import SystemLinearOperator
from ..solvers import Solver
from ..solvers.selection import is_small
from ..solvers.solves import implicit_solve
from .evidence import Diagnostics, Evidence
from .latent_observations import LatentObservations
from .mode import find_mode


def laplace_posterior(precision: SparseFactor, data: LatentObservations, solver: Solver) -> tuple[Tensor, Tensor]:
    """The mode, found from zero so that it ignores what ran before, and the rows' W there."""
    mode = find_mode(precision, data, solver, None).value
    return mode, data.derivatives(mode)[2]


def laplace_evidence(data: LatentObservations, solver: Solver, seed: int, start: Tensor | None) -> Evidence:
    """log p(y | mean + Zb) − ½ bᵀQb − ½ log det(Q + ZᵀWZ) + ½ log det Q at the mode b."""
    precision, jitters = data.design.precision()
    mode = find_mode(precision.detach(), data, solver, start)
    b = mode.value
    # These two terms are stationary in b, so b's dependence on the parameters drops out of their gradient.
    pull = precision.matmul(b[:, None])[:, 0]
    fit = data.rows.log_prob(data.latent(b)) - 0.5 * (b @ pull)

    if fit.requires_grad:
        # W does depend on it. As score − Qb stays zero, db = (curvature + Q)⁻¹ d(score − Qb) with b held fixed.
        score, curvature, weights = data.derivatives(b)
        concave, accuracy = data.rows.log_concave, solver.accuracy
        hessian = mode.system.reweighted(data.pooled((weights if concave else curvature).detach()))
        loose = concave and not is_small(precision, hessian.weights)
        accuracy = dataclasses.replace(accuracy, tolerance=accuracy.tolerance_or(1e-3) * (0.1 if loose else 1e-3))
        b = implicit_solve(hessian, accuracy, (score - pull)[:, None], known=b[:, None])[:, 0]
    with torch.set_grad_enabled(fit.requires_grad):
        logdet = SystemLinearOperator.in_layout(
            precision, data.pooled(data.derivatives(b)[2]), solver, seed
        ).estimate_logdet()

    diagnostics = Diagnostics(
        converged=mode.converged and logdet.converged,
        preconditioner=logdet.preconditioner,
        newton_iterations=mode.iterations,
        cg_iterations=logdet.iterations,
        standard_error=logdet.standard_error / 2,
        jitter=max(jitters),
    )
    return Evidence(fit - 0.5 * (logdet.value - precision.logdet()), diagnostics, mode, data)
