"""What the kinds of inference share: sites, and the marginal likelihood of a Gaussian posterior."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..latent import SparseFactor
from ..operators.system import SystemLinearOperator
from ..solvers import Solver
from .latent_observations import LatentObservations
from .mode import Mode


@dataclass(frozen=True)
class Diagnostics:
    """How one evaluation of the marginal likelihood went.

    Attributes:
        converged: whether the mode or the sites, and the log-determinant's solve, reached their tolerance.
        preconditioner: the one that the log-determinant used; ``"cholesky"`` for the direct solver.
        newton_iterations: steps to the mode, or sweeps of expectation propagation.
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


class Sites(NamedTuple):
    """The Gaussian factors that stand in for the rows' likelihoods, by their derivatives at the posterior mean of f."""

    centre: Tensor
    score: Tensor
    weights: Tensor
    cavity: Tensor | None = None  # Each row's variance without its site, for expectation propagation

    def centred(self, f: Tensor) -> "Sites":
        """The same factors of one output, about another point."""
        return self._replace(centre=f, score=self.score - self.weights * (f - self.centre))


class Start(NamedTuple):
    """What an earlier evaluation ended with."""

    b: Tensor | None
    sites: Sites | None


class Evidence(NamedTuple):
    value: Tensor
    diagnostics: Diagnostics
    mode: Mode
    data: LatentObservations
    sites: Sites


def gaussian_evidence(
    fit: Tensor,
    precision: SparseFactor,
    weights: Tensor,
    data: LatentObservations,
    mode: Mode,
    sites: Sites,
    solver: Solver,
    seed: int,
    jitter: float,
) -> Evidence:
    """`fit` − ½ log det(Q + ZᵀWZ) + ½ log det Q, for the rows' `weights`."""
    with torch.set_grad_enabled(fit.requires_grad):
        logdet = SystemLinearOperator.in_layout(precision, data.pooled(weights), solver, seed).estimate_logdet()
    diagnostics = Diagnostics(
        converged=mode.converged and logdet.converged,
        preconditioner=logdet.preconditioner,
        newton_iterations=mode.iterations,
        cg_iterations=logdet.iterations,
        standard_error=logdet.standard_error / 2,
        jitter=jitter,
    )
    return Evidence(fit - 0.5 * (logdet.value - precision.logdet()), diagnostics, mode, data, sites)
