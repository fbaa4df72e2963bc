"""Laplace's method: each site touches its row's log likelihood at the mode."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ..krylov import CGResult
from ..latent import Curvature
from ..preconditioners import Preconditioner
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
        value = data.rows.log_prob(sites.centre)
        if data.rows.is_gaussian or not (value.requires_grad or pull.requires_grad):
            return value, sites.weights
        return value, data.rows.derivatives(data.latent(tracked_mode(data, mode, sites, pull, solver)))[2]


class _Hessian(NamedTuple):
    """Solves under whichever preconditioner the `mode` has by the time of the backward pass."""

    mode: Mode
    curvature: Curvature

    @property
    def preconditioner(self) -> Preconditioner:
        return self.mode.system.preconditioner

    @torch.no_grad()
    def solve(self, rhs: Tensor, tolerance: float, max_iterations: int) -> CGResult:
        return self.mode.system.reweighted(self.curvature).solve(rhs, tolerance, max_iterations)


def tracked_mode(data: LatentObservations, mode: Mode, sites: Sites, pull: Tensor, solver: Solver) -> Tensor:
    """The mode b with its derivative. As score − Qb stays zero, db = (curvature + Q)⁻¹ d(score − Qb) with b fixed."""
    concave, accuracy = data.rows.log_concave, solver.accuracy
    with torch.no_grad():
        curvature = sites.weights.detach() if concave else data.rows.derivatives(sites.centre)[1]
        hessian = _Hessian(mode, data.pooled(curvature))
    loose = concave and hessian.preconditioner.name != "cholesky"
    accuracy = dataclasses.replace(accuracy, tolerance=accuracy.tolerance_or(1e-3) * (0.1 if loose else 1e-3))
    return implicit_solve(hessian, accuracy, (data.by_location(sites.score) - pull)[:, None], mode.value[:, None])[:, 0]
