"""The objective as a function of one vector."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor, nn

from .._errors import NonFiniteError
from ..laplace import Diagnostics, Evidence
from ..objective import LaplaceMarginalLogLikelihood
from ..vecchia import Covariance
from .coordinates import Coordinates, LinearMean


class Point(NamedTuple):
    """One evaluation. The loss is minus the total log marginal likelihood, not divided by n."""

    position: Tensor
    loss: float
    gradient: Tensor
    diagnostics: Diagnostics


@contextmanager
def steady_training(mll: LaplaceMarginalLogLikelihood) -> Iterator[None]:
    """Training mode, with gradients on and no scheduled neighbour search."""
    if not isinstance(mll, LaplaceMarginalLogLikelihood):
        raise TypeError(f"mll must be a LaplaceMarginalLogLikelihood, not {type(mll).__name__}.")
    neighborhood = mll.model._neighborhood
    mll.train()
    neighborhood.held = True
    try:
        with torch.enable_grad():
            yield
    finally:
        neighborhood.held = False


class Problem:
    def __init__(self, mll: LaplaceMarginalLogLikelihood) -> None:
        self.mll, self.model, self.evaluations = mll, mll.model, 0
        self.inputs, self.targets = self.model._training_data()
        self._constraints = {
            parameter: getattr(module, "_constraints", {}).get(name + "_constraint")
            for module in mll.modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter.requires_grad
        }
        self.parameters = list(self._constraints)
        self.linear = LinearMean.find(self._mean_only(), lambda: self.prior().loc)
        self._last: Evidence | None = None

    def prior(self) -> MultivariateNormal:
        return self.model._prior(*self.inputs)

    def _mean_only(self) -> list[nn.Parameter]:
        """The unconstrained parameters that reach the mean and nothing else."""
        prior = self.prior()
        covariance = Covariance(prior.lazy_covariance_matrix)
        elsewhere = {p for term in covariance.terms for p in term.kernel.parameters()} | self._reaching(
            covariance.features
        )
        in_mean = self._reaching(prior.loc) - elsewhere
        return [p for p, constraint in self._constraints.items() if p in in_mean and constraint is None]

    def _reaching(self, output: Tensor) -> set[nn.Parameter]:
        if not (output.requires_grad and self.parameters):
            return set()
        grads = torch.autograd.grad(output.sum(), self.parameters, allow_unused=True, retain_graph=True)
        return {parameter for parameter, grad in zip(self.parameters, grads, strict=True) if grad is not None}

    def coordinates(self) -> Coordinates:
        """Coordinates whose `start` is the parameters' present values."""
        return Coordinates(self._constraints, self.linear)

    def total(self) -> Evidence:
        """Evaluate at the present parameters. Trial points may fail to converge, so that goes unannounced."""
        self.evaluations += 1
        self._last = None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)
            return self.mll._total(self.prior(), self.targets)

    def evaluate(self, coordinates: Coordinates, position: Tensor) -> Point:
        coordinates.assign(position)
        evidence = self.total()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)
            gradient = -coordinates.gradient(evidence.value, position)
        if not bool((evidence.value + gradient.sum()).isfinite()):
            raise NonFiniteError("The objective or its gradient is NaN or infinite. Check the parameters and priors.")
        self._last = evidence._replace(value=evidence.value.detach())
        return Point(position, -evidence.value.item(), gradient, evidence.diagnostics)

    @torch.no_grad()
    def mean_covariance(self) -> Tensor | None:
        """The inverse of Xᵀ(Σ̃ + W⁻¹)⁻¹X in the linear mean's coordinates, at the last evaluation."""
        if self.linear is None or self._last is None:
            return None
        _, _, mode, data = self._last
        design = self.linear.design @ self.linear.basis
        weights = data.rows.derivatives(data.latent(mode.value))[2][:, None]
        system = mode.system.reweighted(data.by_location(weights)[:, 0])
        smooth = system.solve(data.by_location(weights * design), 1e-5, 100).solution
        # In this form the solve's error enters only to second order, and the result stays positive.
        rest = design - data.by_row(smooth)
        eigenvalues, vectors = torch.linalg.eigh(rest.T @ (weights * rest) + smooth.T @ system.precision.matmul(smooth))
        return vectors / eigenvalues.clamp_min(1e-12 * eigenvalues[-1] + 1e-100) @ vectors.T
