"""The objective as a function of one vector."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import IndexKernel
from torch import Tensor, nn

from .._errors import NonFiniteError
from .._priors import log_priors
from .._warnings import quietly
from ..inference import Diagnostics, Evidence, Observations
from ..latent import Reading
from ..model import Engine, outputs_of
from ..objective import Objective
from .coordinates import Coordinates
from .linear_mean import LinearMean, weighted


class Point(NamedTuple):
    """One evaluation. The loss is minus the total log marginal likelihood, not divided by n."""

    position: Tensor
    loss: float
    gradient: Tensor
    evidence: Evidence  # Detached

    @property
    def diagnostics(self) -> Diagnostics:
        return self.evidence.diagnostics


@contextmanager
def steady_training(mll: Objective) -> Iterator[None]:
    """Training mode, with gradients on and no scheduled neighbour search."""
    if not isinstance(mll, Objective):
        raise TypeError(
            f"mll must be a LaplaceMarginalLogLikelihood or an EPMarginalLogLikelihood, not {type(mll).__name__}."
        )
    mll.train()
    with Engine(mll.model).holding_neighbors(), torch.enable_grad():
        yield


def _leaves(output: Tensor) -> set[Tensor]:
    """The tensors that `output`'s gradient would reach. A compiled network's graph allows no second backward pass."""
    found, seen, pending = {output}, set(), [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            found.update([node.variable] if hasattr(node, "variable") else [])
            pending += [earlier for earlier, _ in node.next_functions]
    return found


class Problem:
    """Holds the trainable `parameters`, their `constraints`, and the `linear` part of the mean."""

    def __init__(self, mll: Objective) -> None:
        self.mll, self.model, self.evaluations = mll, mll.model, 0
        self.engine = Engine(self.model)
        self.inputs, self.targets = self.engine.training_data()
        self.constraints = {
            parameter: getattr(module, "_constraints", {}).get(name + "_constraint")
            for module in mll.modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter.requires_grad
        }
        self.parameters = list(self.constraints)
        self.outputs = outputs_of(prior := self.prior())
        with torch.no_grad():
            rows = self.engine.observations(mll.likelihood, self.outputs)
        self.count = rows.count
        self.linear = LinearMean.find(self._mean_only(prior), self._seen_mean(rows), self.log_prior)

    def prior(self) -> MultivariateNormal:
        return self.engine.prior(*self.inputs)

    def log_prior(self) -> Tensor:
        """The parameters' log density under their priors."""
        return sum(log_priors(self.model), self.targets.new_zeros((), dtype=torch.float64))

    def _seen_mean(self, rows: Observations) -> Callable[[], Tensor]:
        """The prior mean, without mixtures of outputs that the likelihood ignores, such as a softmax's common shift."""
        if self.outputs is None:
            return lambda: self.prior().mean
        with torch.no_grad():
            entries = torch.arange(len(self.targets) * self.outputs, dtype=torch.float64, device=self.targets.device)
            weights = rows.derivatives(entries.sin().view(-1, self.outputs))[2].nan_to_num(0, 0, 0).sum(0)
            sizes = weights.diagonal().sqrt().clamp_min(1e-100)
            eigenvalues, vectors = torch.linalg.eigh(weights / sizes / sizes[:, None])
            ignored = torch.linalg.qr(vectors[:, eigenvalues < 1e-12] / sizes[:, None]).Q
        return lambda: (mean := self.prior().mean.double()) - mean @ ignored @ ignored.T

    def _mean_only(self, prior: MultivariateNormal) -> list[nn.Parameter]:
        """The unconstrained parameters that reach the mean and nothing else."""
        reading = Reading(prior.lazy_covariance_matrix)
        in_mean = _leaves(prior.loc) - set(reading.kernels.parameters()) - _leaves(reading.features)
        return [p for p, constraint in self.constraints.items() if p in in_mean and constraint is None]

    def coordinates(self) -> Coordinates:
        """Coordinates whose `start` is the parameters' present values."""
        tasks = [module for module in self.model.modules() if isinstance(module, IndexKernel)]
        units = {k.covar_factor: (k.covar_factor.square().sum(-1) + k.var).detach().sqrt()[..., None] for k in tasks}
        return Coordinates(self.constraints, self.linear, units)

    def total(self) -> Evidence:
        """Evaluate at the present parameters. Trial points may fail to converge, so that goes unannounced."""
        self.evaluations += 1
        with quietly():
            return self.mll.total(self.prior(), self.targets)

    def evaluate(self, coordinates: Coordinates, position: Tensor) -> Point:
        coordinates.assign(position)
        evidence = self.total()
        with quietly():
            gradient = -coordinates.gradient(evidence.value, position)
        if not bool((evidence.value + gradient.sum()).isfinite()):
            raise NonFiniteError("The objective or its gradient is NaN or infinite. Check the parameters and priors.")
        return Point(position, -evidence.value.item(), gradient, evidence._replace(value=evidence.value.detach()))

    @torch.no_grad()
    def mean_covariance(self, evidence: Evidence) -> Tensor | None:
        """The inverse of Xᵀ(Σ̃ + W⁻¹)⁻¹X plus the priors' curvature, in the linear mean's coordinates."""
        if self.linear is None or not self.linear.basis.shape[1]:
            return None
        mode, data, weights = evidence.mode, evidence.data, evidence.sites.weights
        design = (self.linear.design @ self.linear.basis).view(len(data.mean), self.outputs or 1, -1)
        system = mode.system.reweighted(data.pooled(weights))
        smooth = system.solve(data.design.t_matmul(weighted(weights, design)), 1e-5, 100).solution
        # In this form the solve's error enters only to second order, and the result stays positive.
        rest = design - data.design.matmul(smooth)
        information = rest.flatten(0, 1).T @ weighted(weights, rest).flatten(0, 1) + smooth.T @ system.precision.matmul(
            smooth
        )
        eigenvalues, vectors = torch.linalg.eigh(information + self.linear.prior_information)
        return vectors / eigenvalues.clamp_min(1e-12 * eigenvalues[-1] + 1e-100) @ vectors.T
