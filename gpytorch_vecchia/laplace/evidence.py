"""The Laplace approximation of the log marginal likelihood, differentiable without differentiating any iteration."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators._solves import implicit_solve
from ..solvers import Solver
from ..vecchia import Conditionals, NeighborGraph, SparseFactor
from .mode import Mode, find_mode
from .observations import LatentObservations


@dataclass(frozen=True)
class Diagnostics:
    """How one evaluation of the marginal likelihood went.

    Attributes:
        converged: whether Newton's method and the log-determinant's solve both reached their tolerance.
        preconditioner: the one that the log-determinant used; ``"cholesky"`` for the direct solver.
        newton_iterations: steps to the mode.
        cg_iterations: of the log-determinant's solve.
        standard_error: the Monte Carlo error of the total log marginal likelihood, before dividing by n.
        jitter: the fraction added to the kernel's diagonal so that its blocks would factor; mostly zero.
    """

    converged: bool
    preconditioner: str
    newton_iterations: int
    cg_iterations: int
    standard_error: float
    jitter: float


class Evidence(NamedTuple):
    value: Tensor
    diagnostics: Diagnostics
    mode: Mode
    data: LatentObservations


def laplace_evidence(
    graph: NeighborGraph, prior: Conditionals, data: LatentObservations, solver: Solver, seed: int, start: Tensor | None
) -> Evidence:
    """log p(y | mean + b) − ½ bᵀQb − ½ log det(W + Q) + ½ log det Q at the mode b."""
    precision = SparseFactor(graph.pattern, prior.coefficients, 1 / prior.variances)
    mode = find_mode(precision.detach(), data, solver, start)
    b = mode.value
    # These two terms are stationary in b, so b's dependence on the parameters drops out of their gradient.
    pull = precision.matmul(b[:, None])[:, 0]
    fit = data.rows.log_prob(data.latent(b)) - 0.5 * (b @ pull)

    if fit.requires_grad:
        # W does depend on it. As score − Qb stays zero, db = (curvature + Q)⁻¹ d(score − Qb) with b held fixed.
        score, curvature, weights = data.derivatives(b)
        concave, accuracy = data.rows.log_concave, solver._accuracy
        hessian = mode.system.reweighted((weights if concave else curvature).detach())
        accuracy = dataclasses.replace(accuracy, tolerance=accuracy.tolerance_or(1e-3) * (0.1 if concave else 1e-3))
        b = implicit_solve(hessian, accuracy, (score - pull)[:, None], known=b[:, None])[:, 0]
    with torch.set_grad_enabled(fit.requires_grad):
        logdet = solver._operator(precision, data.derivatives(b)[2], seed)._estimate_logdet()

    diagnostics = Diagnostics(
        converged=mode.converged and logdet.converged,
        preconditioner=logdet.preconditioner,
        newton_iterations=mode.iterations,
        cg_iterations=logdet.iterations,
        standard_error=logdet.standard_error / 2,
        jitter=prior.jitter,
    )
    return Evidence(fit - 0.5 * (logdet.value - precision.logdet()), diagnostics, mode, data)
