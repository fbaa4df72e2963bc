"""How many neighbours a field needs, judged at a few of its locations and without the targets.

Two things show that they are too few. Twice as many may say much more about a point, as in many dimensions. Or the
posterior on a patch may differ from the exact one, as under a very smooth kernel with little noise.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..neighbors import NeighborGraph
from .conditionals import prior_conditionals
from .covariance import Covariance
from .design import Design
from .geometry import Geometry
from .neighbor_matrices import jittered_root
from .whole import Curvature

_POINTS, _PATCH = 48, 256  # Locations
_MOST_FIELDS = 8
_MOST_TAKEN = 1024
_FIT_GAIN, _PREDICTION_GAIN = 0.1, 0.03  # That are worth twice the neighbours
TOLERABLE_SHIFT = 0.5  # Posterior standard deviations
_JITTER = 1e-10
_DISTANCES = 2**23  # That are held at once


def _posterior(prior: Tensor, roots: Tensor) -> Tensor:
    inner = roots[:, None] * prior * roots + torch.ones_like(roots).diag_embed()
    half = torch.linalg.solve_triangular(torch.linalg.cholesky(inner), roots[:, None] * prior, upper=False)
    return prior - half.T @ half


class Screening:
    """One covariance at its graph's `rows`, whose weights are `precisions` in units of its variance."""

    def __init__(self, covariance: Covariance, geometry: Geometry, rows: Tensor, precisions: Tensor) -> None:
        rows, order = rows.sort()  # The same locations are then looked at under any graph.
        self.geometry, self._covariance = geometry, covariance
        self._rows, self._points = rows, covariance.features[rows]
        self._coordinates = geometry.coordinates(geometry.features[rows])
        chosen = np.random.default_rng(0).choice(len(rows), min(len(rows), _POINTS), replace=False)
        self._chosen = torch.from_numpy(chosen).to(rows.device)
        self._precisions = precisions[order].clamp_min(0)

    def __len__(self) -> int:
        return len(self._points)

    def _nearest(self, count: int) -> Tensor:
        """(points, count + 1): each one's neighbours from near to far, and then itself."""
        centred, parts = self._coordinates - self._coordinates[0], []
        for own in self._chosen.split(max(_DISTANCES // len(self), 1)):
            distances = torch.cdist(centred[own], centred).scatter_(1, own[:, None], torch.inf)
            parts.append(distances.topk(count, largest=False).indices)
        return torch.cat([torch.cat(parts), self._chosen[:, None]], 1)

    def gain(self, m: int) -> float:
        """From m neighbours to 2m, the mean fall in the logarithm of a point's conditional variance plus its noise."""
        if self._takes_all(m):
            return 0.0
        members = self._nearest(min(2 * m, len(self) - 1))
        matrices = self._covariance.among(self._points, members)
        variances = self._covariance.variances(self._points[members.flatten()]).view(members.shape)
        root, _ = jittered_root(matrices + variances.masked_fill(variances == 0, 1).diag_embed(), _JITTER)
        squares = root[:, -1].square() * self._precisions[self._chosen, None]
        return float((squares[:, m:].sum(1).log1p() - squares[:, -1].log1p()).mean())

    def shift(self, m: int) -> float:
        """On a patch, the root mean square error of the posterior means in deviations, for data from the model."""
        if self._takes_all(m) or m >= _PATCH // 2:
            return 0.0
        distances = (self._coordinates - self._coordinates[self._chosen[0]]).square().sum(1)
        patch = distances.topk(min(_PATCH, len(self)), largest=False).indices
        graph = NeighborGraph.search(patch.double()[:, None], self._coordinates[patch], m, "maxmin", 0)
        patch, covariance = patch[graph.rows], self._covariance
        weights, points = self._precisions[patch], self._points[patch]
        with suppress(NotPSDError, torch.linalg.LinAlgError):
            a, residuals, jitter = prior_conditionals(covariance, graph.pattern, self._rows[patch])
            lower = torch.ones_like(weights).diag_embed().scatter_add_(1, graph.pattern.neighbors.long(), -a)
            root = torch.linalg.solve_triangular(lower, residuals.sqrt().diag_embed(), upper=False)
            exact = covariance.dense(points, points)
            exact = exact.diagonal_scatter(exact.diagonal() * (1 + jitter) + (exact.diagonal() == 0))
            right = _posterior(exact, weights.sqrt())
            gap = _posterior(root @ root.T, weights.sqrt()) - right
            errors = (gap @ (weights[:, None] * exact * weights + weights.diag_embed()) * gap).sum(1)
            return float((errors / right.diagonal().clamp_min(1e-9 * exact.diagonal())).mean().sqrt())
        return 0.0

    def _takes_all(self, m: int) -> bool:
        return m >= len(self) - 1

    def for_fit(self, m: int, most: int) -> int:
        """m, doubled for as long as that is too few, but at `most` so many."""
        while m < most and (self.gain(m) > _FIT_GAIN or self.shift(m) > TOLERABLE_SHIFT):
            m = min(2 * m, most)
        return m

    def for_prediction(self, m: int, most: int) -> int:
        """As `for_fit`. A test point's neighbours are paid for once, so a smaller gain is worth them.

        A small field that needs more takes all its locations where that is cheaper, since one factorisation serves.
        """
        least = m
        while m < most and self.gain(m) > _PREDICTION_GAIN:
            m = min(2 * m, most)
        return len(self) if m < len(self) <= min(_MOST_TAKEN, (m**3 / 3) ** 0.5) and m > least else m


def screenings(design: Design, curvature: Curvature, geometries: Sequence[Geometry]) -> Iterator[Screening]:
    """One for each of the first few covariances of fields. A small model has none to judge."""
    known, seen = {each.signature: each for each in geometries}, set[Covariance]()
    for component, graph, span in zip(design.components, design.layout.graphs, design.layout.spans, strict=True):
        geometry = known[component.signature]
        if (
            design.layout.is_sparse
            and geometry.is_field
            and component.covariance not in seen
            and len(seen) < _MOST_FIELDS
        ):
            seen.add(component.covariance)
            precisions = curvature.sparse.diagonal[span] * component.scale_or_one
            yield Screening(component.covariance, geometry, graph.rows, precisions)
