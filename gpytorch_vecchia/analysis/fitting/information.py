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
    evidence, free = point.evidence, coordinates.free
    if evidence is None or not 0 < free <= min(_MOST_PARAMETERS, _MOST_ENTRIES // evidence.sites.score.numel()):
        return None
    layers = (module for module in problem.model.modules() if not isinstance(module, gpytorch.Module))
    if any(parameter.requires_grad for layer in layers for parameter in layer.parameters(recurse=False)):
        return None
    result = None
    with quietly(), problem.attempt():
        result = _information(problem, coordinates, point.position, evidence)
    coordinates.assign(point.position)
    return result if result is not None and bool(result.isfinite().all()) else None


def _information(problem: Problem, coordinates: Coordinates, position: Tensor, evidence: Evidence) -> Tensor:
    sites, free = evidence.sites, coordinates.free
    score, of_likelihood = sites.score.reshape(len(sites.score), -1, 1), set(problem.mll.likelihood.parameters())

    @torch.no_grad()
    def of_model() -> Tensor:
        """ZQ⁻¹Zᵀs, and the mean."""
        prior = problem.engine.whole_prior()
        structure = Structure(Reading(prior.lazy_covariance_matrix))
        return torch.stack([products(structure, score), prior.mean.double().reshape(score.shape)])

    def of_rows(at: Tensor, with_rows: bool) -> tuple[Tensor, Tensor]:
        """The gradient of the log prior, plus that of the log likelihood if asked for, and the latter's score."""
        value, slopes = problem.log_prior(), torch.zeros_like(score)
        if with_rows:
            rows = problem.observations()
            value = value + rows.log_prob(sites.centre)
            with torch.no_grad():
                slopes = rows.derivatives(sites.centre)[0].reshape(score.shape)
        return coordinates.gradient(value, at)[:free], slopes

    coordinates.assign(position)
    products = CovarianceProducts(evidence.data.design)
    kinds = [p in of_likelihood for p in coordinates.parameters for _ in range(p.numel())][:free]
    model, bases = of_model(), {kind: of_rows(position, kind) for kind in set(kinds)}
    columns, curvatures = [], []
    for kind, step in zip(kinds, _STEP * torch.diag(torch.ones_like(position)), strict=False):
        coordinates.assign(position + step)
        gradient, slopes = of_rows(position + step, kind)
        moved = torch.zeros_like(model) if kind else of_model() - model
        columns.append(torch.cat([moved, (slopes - bases[kind][1])[None]]) / _STEP)
        curvatures.append((bases[kind][0] - gradient) / _STEP)

    x, means, v = torch.cat(columns, -1)
    posterior = evidence.approximation
    total = posterior.information(x, posterior.smooth(x, 1e-3, v), v) / 2 + torch.stack(curvatures)
    if bool(means.any()):
        total = total + posterior.information(means, posterior.smooth(means, 1e-3))
    return (total + total.T) / 2
