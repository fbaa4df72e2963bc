"""The average information on the parameters of the kernel and the likelihood, which needs no trace.

At the posterior, the model is a Gaussian one with covariance C = ZQ⁻¹Zᵀ + W⁻¹, whose residuals are C times the score s.
The average of its observed and expected information is ½ xᵢᵀC⁻¹xⱼ, with xᵢ = ∂ᵢC s. A parameter of the likelihood moves
the score by vᵢ, so its xᵢ is −W⁻¹vᵢ, and the likelihood's own curvature takes the place of the term ½ vᵢᵀW⁻¹vⱼ.
"""

import gpytorch
import torch
from torch import Tensor

from ..._warnings import quietly
from ...adapter.terms import Reading
from ...numerics.inference import Evidence
from ...numerics.latent import Structure
from ...numerics.latent.products import CovarianceProducts
from .coordinates import Coordinates
from .problem import Point, Problem

_STEP = 0.01
_MOST_PARAMETERS = 64
_MOST_ENTRIES = 2**25


def average_information(problem: Problem, coordinates: Coordinates, point: Point) -> Tensor | None:
    """In the free coordinates, with the priors' curvature. None with blocks, a network, or too many parameters.

    It takes one factorisation of the neighbour matrices for each parameter that shapes them, and one solve.
    """
    return (information_and_pull(problem, coordinates, point, _STEP) or (None,))[0]


def information_and_pull(
    problem: Problem, coordinates: Coordinates, point: Point, step: float
) -> tuple[Tensor, Tensor] | None:
    """By differences over this `step`. The pull is ½ sᵀxᵢ, the part of the log likelihood's slope that is no trace."""
    evidence, free = point.evidence, coordinates.free
    if evidence is None or not 0 < free <= min(_MOST_PARAMETERS, _MOST_ENTRIES // evidence.sites.score.numel()):
        return None
    layers = (module for module in problem.model.modules() if not isinstance(module, gpytorch.Module))
    if any(parameter.requires_grad for layer in layers for parameter in layer.parameters(recurse=False)):
        return None
    result = None
    with quietly(), problem.attempt():
        result = _information(problem, coordinates, point.position, evidence, step)
    coordinates.assign(point.position)
    return result if result is not None and bool(result[0].isfinite().all()) else None


def _information(
    problem: Problem, coordinates: Coordinates, position: Tensor, evidence: Evidence, step: float
) -> tuple[Tensor, Tensor]:
    sites, free = evidence.sites, coordinates.free
    score, of_likelihood = sites.score.reshape(len(sites.score), -1, 1), set(problem.mll.likelihood.parameters())

    @torch.no_grad()
    def of_model(structure: Structure, mean: Tensor) -> Tensor:
        """ZQ⁻¹Zᵀs, and the mean."""
        return torch.stack([products(structure, score), mean.double().reshape(score.shape)])

    def of_rows(at: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the log likelihood, and its score."""
        rows = problem.observations()
        with torch.no_grad():
            slopes = rows.derivatives(sites.centre)[0].reshape(score.shape)
        return coordinates.gradient(rows.log_prob(sites.centre), at)[:free], slopes

    def of_priors(at: Tensor) -> Tensor:
        coordinates.assign(at)
        return coordinates.gradient(problem.log_prior(), at)[:free]

    # Few priors couple parameters, so one step in all of them gives their curvature.
    ahead = of_priors(torch.cat([position[:free] + step, position[free:]]))
    curvature = (of_priors(position) - ahead).diag()
    with torch.no_grad():  # An integrated mean has moved since the evidence was found.
        mean = problem.engine.whole_prior().mean
    products = CovarianceProducts(evidence.data.design)
    kinds = [p in of_likelihood for p in coordinates.parameters for _ in range(p.numel())][:free]
    model = of_model(evidence.data.design.structure, mean)
    gradient, slopes = of_rows(position) if any(kinds) else (position[:free], score)
    columns = score.new_zeros(free, 3, *score.shape)
    for k, at in enumerate(position + step * torch.diag(torch.ones_like(position))[:free]):
        coordinates.assign(at)
        if kinds[k]:
            moved = of_rows(at)
            curvature[k] += gradient - moved[0]
            columns[k, 2] = moved[1] - slopes
        else:
            with torch.no_grad():
                prior = problem.engine.whole_prior()
                columns[k, :2] = of_model(Structure(Reading(prior.lazy_covariance_matrix)), prior.mean) - model

    x, means, v = (columns[..., 0].movedim(0, -1) / step).contiguous()
    posterior = evidence.approximation
    total = posterior.information(x, posterior.smooth(x, 1e-3, v), v) / 2 + curvature / step
    if bool(means.any()):
        total = total + posterior.information(means, posterior.smooth(means, 1e-3))
    return (total + total.T) / 2, score.flatten() @ x.flatten(0, 1) / 2
