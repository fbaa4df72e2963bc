"""Laplace's method: each site touches its row's log likelihood at the mode."""

import dataclasses

import torch
from torch import Tensor

from ..solvers import Solver
from ..solvers.solves import implicit_solve
from .latent_observations import LatentObservations
from .mode import Mode
from .sites import Inference, Sites


class Laplace(Inference):
    name, title = "laplace", "Laplace's method"
    uses_variances = False

    def data_term(
        self, data: LatentObservations, mode: Mode, sites: Sites, pull: Tensor, solver: Solver
    ) -> tuple[Tensor, Tensor]:
        """log p(y | f) at the mode b. With −½ bᵀQb it is stationary in b, so only W needs b's own derivative."""
        b = mode.value
        value = data.rows.log_prob(sites.centre)
        if not (value.requires_grad or pull.requires_grad):
            return value, sites.weights
        # As score − Qb stays zero, db = (curvature + Q)⁻¹ d(score − Qb) with b held fixed.
        concave, accuracy = data.rows.log_concave, solver.accuracy
        with torch.no_grad():
            curvature = sites.weights.detach() if concave else data.rows.derivatives(sites.centre)[1]
        hessian, score = mode.system.reweighted(data.pooled(curvature)), data.by_location(sites.score)
        loose = concave and hessian.preconditioner.name != "cholesky"
        accuracy = dataclasses.replace(accuracy, tolerance=accuracy.tolerance_or(1e-3) * (0.1 if loose else 1e-3))
        b = implicit_solve(hessian, accuracy, (score - pull)[:, None], known=b[:, None])[:, 0]
        return value, data.rows.derivatives(data.latent(b))[2]
