"""Joint posterior draws of f at any number of points, a chunk of points at a time.

Given its values at the training locations, a component still varies at new points, and together at those that are
close or share a level. So it is first drawn at anchors: all of its distinct points if they are few or are levels, and
else a random part. A chunk's other points then condition on the training locations, the anchors and each other. All
that is lost is the correlation between chunks that the anchors do not carry, and chunks are compact to keep it small.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._errors import renumbered
from ..adapter.terms import features_of
from ..backends.search.tree import Tree
from ..engine import Engine
from ..latent import loadings_of
from ..neighbors import NeighborIndex
from ..neighbors.graph import distinct_rows, on_host
from ..prediction import PredictionOptions
from ..prediction.posterior import Field, NeighborLookup
from ..prediction.projection import Projection, Search, project
from .coefficients import Coefficients
from .randomness import Randomness

CHUNK = 20_000  # Points
ANCHORS = 20_000  # Of each field
MOST_KEPT = 2**25  # Entries of the draws that chunks share. Further samples take another pass over the points.
_BLOCK = 64  # Samples
_JOINTLY = PredictionOptions(condition_on="all", progress=False)


class _Component:
    """One latent component at the test points.

    Args:
        known: the search coordinates of its training locations.
        features, coordinates: with a row for each test point.
    """

    def __init__(
        self,
        field: Field,
        site: NeighborLookup,
        scale: Tensor | float,
        known: Tensor,
        features: Tensor,
        coordinates: Tensor,
        random: Randomness,
    ) -> None:
        self._field, self._site, self._root, self._random = field, site, scale**0.5, random
        self._known, self._features, self._coordinates = known, features, coordinates
        read = sorted({column for leaf in field.covariance.leaves for column in leaf.columns})
        rows, places = (torch.from_numpy(a).to(features.device) for a in distinct_rows(on_host(features[:, read])))
        self._first = rows[places]  # For each point, the row that stands for all that equal it
        many = site.is_field and len(rows) > ANCHORS
        self.anchors = rows[random.uniform(len(rows)).argsort()[:ANCHORS]] if many else rows
        self._slots = torch.full_like(self._first, -1)
        self._slots[self.anchors] = torch.arange(len(self.anchors), device=features.device)
        self._to_anchors = self._project(field, site, self.anchors)

    def _project(self, field: Field, site: NeighborLookup, rows: Tensor) -> Projection:
        points = field.covariance.select(self._features[rows])
        return project(field, points, Search(site, self._coordinates[rows], _JOINTLY))

    def _draw(self, projection: Projection, given: Tensor) -> Tensor:
        noise = self._random.normal(len(projection.features), given.shape[1])
        return projection.matmul(given) + self._root * projection.residual_root_matmul(noise)

    @cached_property
    def _with_anchors(self) -> tuple[Field, NeighborLookup]:
        points = torch.cat([self._field.points, self._to_anchors.features])
        coordinates = torch.cat([self._known, self._coordinates[self.anchors]])
        index = NeighborIndex(points, coordinates, self._field.covariance.variances(points) == 0)
        return self._field._replace(points=points), NeighborLookup(index, self._site.num_neighbors, True)

    def extended(self, values: Tensor) -> Tensor:
        """Draws at the training locations, followed by draws at the anchors given those."""
        return torch.cat([values, self._draw(self._to_anchors, values)])

    def at(self, rows: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from `extended` draws to draws at these rows."""
        distinct, places = self._first[rows].unique(return_inverse=True)
        slots = self._slots[distinct]
        fresh = slots < 0
        projection = self._project(*self._with_anchors, distinct[fresh]) if bool(fresh.any()) else None

        def draw(extended: Tensor) -> Tensor:
            values = extended[len(self._known) + slots]
            if projection is not None:
                values[fresh] = self._draw(projection, extended)
            return values[places]

        return draw


class Simulation:
    """Draws of f at `inputs`. Points with the same entry of `groups` are kept in the same chunks."""

    def __init__(
        self,
        engine: Engine,
        inputs: tuple[Tensor, ...],
        groups: Tensor,
        random: Randomness,
        coefficients: Coefficients | None,
    ) -> None:
        with renumbered(engine.rows):
            predictor = engine.predictor({})
        self._posterior = posterior = predictor.posterior
        self._accuracy, self._random = engine.model.solver.accuracy, random
        self._inputs = tuple(x.to(like) for x, like in zip(inputs, engine.data.inputs, strict=True))
        means, features = [], []
        for part in zip(*(x.split(CHUNK) for x in self._inputs), strict=True):
            prior = engine.prior(*part)
            means.append(prior.mean.double())
            features.append(features_of(prior.lazy_covariance_matrix))
        self.mean, self._features = torch.cat(means), torch.cat(features)
        geometries = {each.signature: each for each in predictor.geometries}
        coordinates = {signature: each.coordinates(self._features) for signature, each in geometries.items()}
        self._components, design = [], posterior.design
        for component, graph in zip(design.components, design.layout.graphs, strict=True):
            geometry, own = geometries[component.signature], coordinates[component.signature]
            field, site = posterior.fields[component.covariance], posterior.sites[component.signature]
            scale = 1.0 if component.scale is None else component.scale
            known = geometry.coordinates(geometry.features[graph.rows])
            self._components.append(_Component(field, site, scale, known, self._features, own, random))
        order = torch.arange(len(groups), device=groups.device)
        if len(order) > CHUNK and site.is_field:  # The last component is the largest field.
            order = torch.from_numpy(Tree(on_host(own)).curve.astype(np.int64)).to(groups.device)
        self._chunks = order[groups[order].argsort(stable=True)].split(CHUNK)
        self._coefficients = coefficients
        self._response = None if coefficients is None else coefficients.response(engine, posterior)

    def _shared(self, block: slice) -> tuple[list[Tensor], Tensor | None]:
        """Each component's `extended` draws, and the coefficients' standard normal numbers."""
        posterior, z = self._posterior, None
        b = posterior.mode[:, None] + self._random.about_mode(posterior, self._accuracy, block.stop - block.start)
        if self._coefficients is not None and self._response is not None:
            z = self._coefficients.numbers(block)
            b += self._response @ z
        spans = posterior.design.layout.spans
        return [each.extended(b[span]) for each, span in zip(self._components, spans, strict=True)], z

    def draws(self, count: int) -> Iterator[tuple[Tensor, slice, Tensor]]:
        """Rows, which of the `count` samples these are, and f as (samples, rows) or (samples, rows, c)."""
        per_pass = max(MOST_KEPT // (len(self._posterior.mode) + sum(len(c.anchors) for c in self._components)), 1)
        for first in range(0, count, per_pass):
            last = min(first + per_pass, count)
            blocks = [slice(start, min(start + _BLOCK, last)) for start in range(first, last, _BLOCK)]
            yield from self._one_pass(blocks)

    def _one_pass(self, blocks: list[slice]) -> Iterator[tuple[Tensor, slice, Tensor]]:
        shared = [self._shared(block) for block in blocks]
        for rows in self._chunks:
            mean, samplers = self.mean[rows], [component.at(rows) for component in self._components]
            loadings = loadings_of(self._posterior.design.components, self._features[rows])
            design = self._coefficients.design(tuple(x[rows] for x in self._inputs)) if self._coefficients else None
            for block, (extended, z) in zip(blocks, shared, strict=True):
                f = loadings.matmul(torch.stack([draw(own) for draw, own in zip(samplers, extended, strict=True)], 1))
                f = f if design is None or z is None else f + design @ z
                yield rows, block, mean + f.movedim(-1, 0).reshape(-1, *mean.shape)
