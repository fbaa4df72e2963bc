"""The log marginal likelihood under any kind of inference, differentiable without differentiating any iteration."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..latent import Curvature, Precision
from ..operators.system import SystemLinearOperator
from ..solvers import IterativeSolver, Solver
from ..solvers.border import eliminate_pinned, pinned_tangent
from ..solvers.exact import Exact
from ..solvers.system import LogdetEstimate
from .approximation import Approximation
from .latent_observations import LatentObservations
from .loop import Loop, settle_sites
from .mode import Mode
from .response import Offset
from .sites import Inference, Sites, Start


@dataclass(frozen=True)
class Diagnostics:
    """How one evaluation of the marginal likelihood went.

    Attributes:
        converged: whether the mode or the sites, and the log-determinant's solve, reached their tolerance.
        preconditioner: the one that the log-determinant used; ``"cholesky"`` for the exact factor.
        newton_iterations: steps to the mode, or the sweeps of another kind of inference.
        cg_iterations: of the log-determinant's solve.
        standard_error: the Monte Carlo error of the total log marginal likelihood, before dividing by n.
        jitter: the fraction added to the kernel's diagonal so that its blocks would factor; mostly zero.
        inference: the kind in use: ``"laplace"``, ``"ep"`` or ``"variational"``.
    """

    converged: bool
    preconditioner: str
    newton_iterations: int
    cg_iterations: int
    standard_error: float
    jitter: float
    inference: str


class Evidence(NamedTuple):
    value: Tensor
    diagnostics: Diagnostics
    mode: Mode
    data: LatentObservations
    sites: Sites
    kind: Inference
    information: Tensor | None = None  # Its share of a pinned part's S

    @property
    @torch.no_grad()
    def approximation(self) -> Approximation:
        system = self.mode.system.reweighted(self.data.pooled(self.sites.weights))
        return Approximation(self.data.design, self.mode.value, self.sites, system)


def evidence_of(kind: Inference, data: LatentObservations, solver: Solver, seed: int, start: Start) -> Evidence:
    """The kind's data term − ½ bᵀQb − ½ log det(Q + ZᵀWZ) + ½ log det Q, with b the posterior mean.

    A dense part adds − ½ log det S, and ties add their share of both determinants.
    """
    precision, jitters = data.design.precision()
    mode, sites = settle_sites(kind, precision.detach(), data, solver, seed, start)
    return _evidence_at(kind, data, precision, max(jitters), mode, sites, solver, seed)


def offset_evidence(
    data: LatentObservations, mode: Mode, sites: Sites, solver: Solver, seed: int, kind: Offset
) -> Tensor:
    """What `responding` asks for, given the settled `mode` and `sites`. Differences need precise solves."""
    solver = IterativeSolver(solver.choice, num_probes=solver.accuracy.num_probes, tolerance=1e-8)
    precision, _ = data.design.precision()
    with torch.no_grad():
        mode, sites = Loop(kind, precision.detach(), data, solver, seed).sweep(mode.value, sites)
    return _evidence_at(kind, data, precision, 0.0, mode, sites, solver, seed).value


def _sparse_log_ratio(
    precision: Precision, curvature: Curvature, mode: Mode, solver: Solver, seed: int
) -> LogdetEstimate:
    """log det AQ⁻¹. The `mode` takes over its factor, and frees its own before the probes need the room."""
    if precision.sparse is None:
        return LogdetEstimate(precision.dense.new_zeros(()), 0.0, 0, True, Exact.name)
    operator = SystemLinearOperator.in_layout(precision.sparse, curvature.sparse, solver, seed)
    mode.system = mode.system.with_factor_of(system := operator.logdet_system())
    estimate = operator.estimate_logdet(system)
    return estimate._replace(value=estimate.value - precision.sparse.logdet())


def _evidence_at(
    kind: Inference,
    data: LatentObservations,
    precision: Precision,
    jitter: float,
    mode: Mode,
    sites: Sites,
    solver: Solver,
    seed: int,
) -> Evidence:
    pull = precision.matmul(mode.value[:, None])[:, 0]
    fit, weights = kind.data_term(data, mode, sites, pull, solver)
    fit = fit - 0.5 * (mode.value @ pull)
    with torch.set_grad_enabled(fit.requires_grad):
        logdet = _sparse_log_ratio(precision, data.pooled(weights), mode, solver, seed)
    if len(precision.dense) or precision.ties is not None:
        with torch.no_grad():
            curvature = data.pooled(weights.detach())
            mode.system = mode.system.reweighted(curvature).up_to_date(curvature)
        with torch.set_grad_enabled(fit.requires_grad):
            if len(precision.dense):
                border = mode.system.border(solver.accuracy.border_error(len(precision)))
                fit = fit - 0.5 * border.logdet(precision, data.pooled(weights))
            if (tied := mode.system.tied) is not None:
                fit = fit - 0.5 * tied.log_ratio(precision, data.pooled(weights))
    information, pinned = None, data.design.pinned
    if pinned is not None and pinned.is_measured:
        with torch.no_grad():
            system = mode.system.reweighted(data.pooled(weights.detach()))
            parts = system.sparse, mode.system.tied
        curvature = data.pooled(weights)
        shared = eliminate_pinned(precision, curvature, *parts, solver.accuracy.border_error(len(precision)))
        information, fit = (
            shared.information,
            fit - 0.5 * pinned_tangent(precision, curvature, shared, pinned.covariance),
        )
    diagnostics = Diagnostics(
        converged=mode.converged and logdet.converged,
        preconditioner=logdet.preconditioner,
        newton_iterations=mode.iterations,
        cg_iterations=logdet.iterations,
        standard_error=logdet.standard_error / 2,
        jitter=jitter,
        inference=kind.name,
    )
    return Evidence(fit - 0.5 * logdet.value, diagnostics, mode, data, sites.detach(), kind, information)
