"""The Laplace approximation of the log marginal likelihood, differentiable without differentiating any iteration."""

import dataclasses

import torch

from ..latent import SparseFactor
from ..solvers import Solver
from ..solvers.selection import is_small
from ..solvers.solves import implicit_solve
from .evidence import Evidence, Sites, Start, gaussian_evidence
from .latent_observations import LatentObservations
from .mode import Mode, find_mode


def laplace_posterior(
    precision: SparseFactor, data: LatentObservations, solver: Solver, seed: int
) -> tuple[Mode, Sites]:
    """From zero, so that it ignores what ran before."""
    mode = find_mode(precision, data, solver, None)
    score, _, weights = data.rows.derivatives(f := data.latent(mode.value))
    return mode, Sites(f, score, weights)


def laplace_evidence(data: LatentObservations, solver: Solver, seed: int, start: Start) -> Evidence:
    """log p(y | mean + Zb) − ½ bᵀQb − ½ log det(Q + ZᵀWZ) + ½ log det Q at the mode b."""
    precision, jitters = data.design.precision()
    mode = find_mode(precision.detach(), data, solver, start.b)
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
        score, _, weights = data.rows.derivatives(f := data.latent(b))
    sites = Sites(f.detach(), score.detach(), weights.detach())
    return gaussian_evidence(fit, precision, weights, data, mode, sites, solver, seed, max(jitters))
