"""Whether the neighbours suit the kernel, judged on a patch of locations that is small enough to be solved exactly."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..inference import Evidence
from ..latent import Component, Covariance
from ..latent.conditionals import prior_conditionals
from ..neighbors import NeighborGraph
from .problem import Problem
from .review import Finding

_PATCH = 256  # Locations
_MOST_FIELDS = 8
_TOLERABLE = 0.5  # Posterior standard deviations


def _posterior(prior: Tensor, roots: Tensor) -> Tensor:
    inner = roots[:, None] * prior * roots + torch.ones_like(roots).diag_embed()
    half = torch.linalg.solve_triangular(torch.linalg.cholesky(inner), roots[:, None] * prior, upper=False)
    return prior - half.T @ half


def _error(component: Component, rows: Tensor, coordinates: Tensor, weights: Tensor, m: int) -> float:
    """The root mean square error of the posterior means at these rows, in deviations, for data from the model."""
    graph = NeighborGraph.search(rows.double()[:, None], coordinates, m, "maxmin", 0)
    rows, weights, covariance = rows[graph.rows], weights[graph.rows], component.covariance
    a, residuals, jitter = prior_conditionals(covariance, graph.pattern, rows)
    lower = torch.ones_like(weights).diag_embed().scatter_add_(1, graph.pattern.neighbors.long(), -a)
    root = torch.linalg.solve_triangular(lower, residuals.sqrt().diag_embed(), upper=False)
    exact = covariance.dense(covariance.features[rows], covariance.features[rows])
    exact = exact.diagonal_scatter(exact.diagonal() * (1 + jitter) + (exact.diagonal() == 0)) * component.scale_or_one
    right = _posterior(exact, weights.sqrt())
    gap = _posterior(root @ root.T * component.scale_or_one, weights.sqrt()) - right
    errors = (gap @ (weights[:, None] * exact * weights + weights.diag_embed()) * gap).sum(1)
    return float((errors / right.diagonal().clamp_min(1e-9 * exact.diagonal())).mean().sqrt())


@torch.no_grad()
def too_few_neighbors(problem: Problem, evidence: Evidence) -> Iterator[Finding]:
    """The first field whose approximation moves the posterior means by much."""
    design, m = evidence.data.design, problem.model.num_neighbors
    diagonal = evidence.data.pooled(evidence.sites.weights).diagonal.clamp_min(0)
    fields: dict[Covariance, tuple[Component, Tensor, Tensor]] = {}
    for component, graph, span in zip(design.components, design.layout.graphs, design.layout.spans, strict=True):
        if min(len(graph.rows), _PATCH // 2) > graph.pattern.host.shape[1] + 1 > 2:
            fields.setdefault(component.covariance, (component, graph.rows, diagonal[span]))
    geometries = (
        {each.signature: each for each in problem.pilot.geometries(problem.pilot.structure())} if fields else {}
    )
    for component, rows, weights in list(fields.values())[:_MOST_FIELDS]:
        geometry = geometries[component.signature]
        coordinates = geometry.coordinates(geometry.features[rows])
        distances = (coordinates - coordinates[len(rows) // 2]).square().sum(1)
        patch = distances.topk(min(_PATCH, len(rows)), largest=False).indices
        sample, error = (component, rows[patch], coordinates[patch], weights[patch]), 0.0
        with suppress(NotPSDError, torch.linalg.LinAlgError):
            error = _error(*sample, m)
        if not error > _TOLERABLE:
            continue
        more = (each for each in (2 * m, 3 * m, 5 * m) if each <= _PATCH // 2)
        enough = next((each for each in more if _error(*sample, each) < _TOLERABLE / 2), None)
        remedy = f"Raise num_neighbors to {enough}, which suffices on that sample, or w" if enough else "W"
        yield Finding(
            f"{m} neighbours are too few for this kernel: on a sample, they move the posterior means by {error:.1f} "
            f"standard deviations. {remedy}rite a sum as `k1 + k2` with active_dims, move linear effects to the mean, "
            "or use a rougher kernel or fewer columns.",
            is_failure=False,
        )
        return
