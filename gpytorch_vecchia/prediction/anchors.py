"""Joint draws of one component at more test points than can be projected at once.

Given its values at the training locations, a component still varies at new points, and together at those that are
close or share a level. So it is first drawn at anchors: all of its distinct points if they are few or are levels, and
else a random part. A chunk's other points then condition on the training locations, the anchors and each other. All
that is lost is the correlation between chunks that the anchors do not carry.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..latent import Component
from ..neighbors import NeighborIndex
from ..neighbors.graph import distinct_rows, on_host
from .options import PredictionOptions
from .posterior import Field, NeighborLookup, Posterior
from .projection import Projection, Search, project
from .randomness import Randomness

ANCHORS = 20_000  # The most for each field
_JOINTLY = PredictionOptions(condition_on="all", progress=False)


class Anchored:
    """One of the posterior's components at the test points, which have a row each in `features` and `coordinates`."""

    def __init__(
        self, posterior: Posterior, component: Component, features: Tensor, coordinates: Tensor, random: Randomness
    ) -> None:
        self._field, self._lookup = posterior.fields[component.covariance], posterior.lookups[component.signature]
        self._scale, self._random = component.scale_or_one, random
        self._features, self._coordinates = features, coordinates
        keys = on_host(component.covariance.select(features))
        rows, places = (torch.from_numpy(each).to(features.device) for each in distinct_rows(keys))
        self._first = rows[places]  # For each point, the row that stands for all that equal it
        many = self._lookup.is_field and len(rows) > ANCHORS
        self.anchors = rows[random.uniform(len(rows)).argsort()[:ANCHORS]] if many else rows
        self._slots = torch.full_like(self._first, -1)
        self._slots[self.anchors] = torch.arange(len(self.anchors), device=features.device)
        self._to_anchors = self._project(self._field, self._lookup, self.anchors)

    def _project(self, field: Field, lookup: NeighborLookup, rows: Tensor) -> Projection:
        points = field.covariance.select(self._features[rows])
        return project(field, points, Search(lookup, self._coordinates[rows], _JOINTLY))

    def _draw(self, projection: Projection, given: Tensor) -> Tensor:
        return projection.sample(given, self._random.normal(len(projection.features), given.shape[1]), self._scale)

    @cached_property
    def _with_anchors(self) -> tuple[Field, NeighborLookup]:
        points = torch.cat([self._field.points, self._to_anchors.features])
        coordinates = torch.cat([torch.from_numpy(self._lookup.index.points), self._coordinates[self.anchors].cpu()])
        index = NeighborIndex(points, coordinates, self._field.covariance.variances(points) == 0)
        return Field(self._field.covariance, points, self._field.jitter), NeighborLookup(
            index, self._lookup.num_neighbors, True
        )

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
            values = extended[len(self._field.points) + slots]
            if projection is not None:
                values[fresh] = self._draw(projection, extended)
            return values[places]

        return draw
