"""Joint draws of one covariance from its prior, at more points than can be worked on at once.

It is first drawn at anchors: all of the distinct points if they are few or are levels, and else a random part. Each set
of points then conditions on the anchors and on each other. All that is lost is the correlation between sets that the
anchors do not carry.

Nearest neighbours cannot describe how a product of space and time changes from one time to the next, since that change
is small at each place but reaches far. So such a product is drawn as fields in space, mixed by a root of the kernel in
time.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from linear_operator import to_dense
from torch import Tensor

from ..adapter.terms import Leaf, Term
from ..latent import Covariance, Geometry, SparseFactor, predictive_conditionals
from ..latent.structure import is_group
from ..neighbors import NeighborGraph, NeighborIndex
from ..neighbors.graph import distinct_rows, on_host
from .options import PredictionOptions
from .posterior import Field, NeighborLookup
from .projection import Search, project
from .randomness import Randomness

ANCHORS = 20_000  # The most for each field
_JOINTLY = PredictionOptions(condition_on="all", progress=False)
_KNOTS = 128  # The most times of the points, and as many of the training rows
_MOST_MISSED = 0.01  # The share of the variance in time that the knots may leave out
_FIELDS_PER_DRAW = 4  # The draws of a batch mix the same fields. With more of those, they are closer to independent.


def distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """A row for each distinct key, and which of those each row equals."""
    rows, places = distinct_rows(on_host(keys))
    return torch.from_numpy(rows).to(keys.device), torch.from_numpy(places).to(keys.device)


def _thinned(values: Tensor) -> Tensor:
    values = values.unique()
    return values[torch.linspace(0, len(values) - 1, min(len(values), _KNOTS), device=values.device).round().long()]


def _time_roots(leaf: Leaf, knots: Tensor) -> Callable[[Tensor], Tensor]:
    """A function from times to rows H, where HHᵀ is the leaf's kernel. That is exact at the knots."""

    def with_knots(times: Tensor) -> Tensor:
        return to_dense(leaf.kernel.forward(times[:, None], knots[:, None], **leaf.options)).double()

    eigenvalues, vectors = torch.linalg.eigh(with_knots(knots))
    kept = eigenvalues > 1e-10 * eigenvalues[-1]
    return lambda times: with_knots(times) @ (vectors[:, kept] * eigenvalues[kept].rsqrt())


def _time_factor(covariance: Covariance, features: Tensor, training: Tensor) -> tuple[int, Tensor] | None:
    """Which of a product's leaves is a kernel of one column that a few knots describe, and those knots."""
    leaves, fields = covariance.leaves, [k for k, leaf in enumerate(covariance.leaves) if not is_group(leaf)]
    read = [column for leaf in leaves for column in leaf.columns]
    single = [k for k in fields if len(leaves[k].columns) == 1 == read.count(leaves[k].columns[0])]
    if not (covariance.is_product and len(fields) > 1 and single):
        return None
    k = min(single, key=lambda k: len(features[:, leaves[k].columns[0]].unique()))
    own, seen = (each[:, leaves[k].columns[0]] for each in (features, training))
    knots, times = torch.cat([_thinned(own), _thinned(seen)]).unique(), torch.cat([own, seen]).unique()
    times = times[:: len(times) // 4096 + 1]
    variances = Covariance(training, [Term((leaves[k],))]).variances(times[:, None])
    explained = _time_roots(leaves[k], knots)(times).square().sum(1)
    return (k, knots) if bool(explained.sum() > (1 - _MOST_MISSED) * variances.sum() > 0) else None


class Links(NamedTuple):
    """How some points hang on the anchors. It serves any parameters.

    Attributes:
        places: each point's place among the anchors, followed by the `fresh` points.
        fresh: a row for each distinct point that is no anchor.
        search: their neighbours, or None if there are none.
    """

    places: Tensor
    fresh: Tensor
    search: Search | None


class Anchors:
    """The anchors among points with these `features`, and their neighbours. They serve any parameters."""

    def __init__(
        self, random: Randomness, covariance: Covariance, geometry: Geometry, num_neighbors: int, features: Tensor
    ) -> None:
        self._geometry, self._num_neighbors = geometry, num_neighbors
        self.time = _time_factor(covariance, features, geometry.features)
        self._time_columns = [] if self.time is None else list(covariance.leaves[self.time[0]].columns)
        self._columns = [j for j in covariance.columns if j not in self._time_columns]
        rows = distinct(features[:, self._columns])[0]
        if geometry.is_field and len(rows) > ANCHORS:
            rows = rows[random.uniform(len(rows)).argsort()[:ANCHORS]]
        self.pattern = None
        if geometry.is_field:
            keys, coordinates = features[rows][:, self._columns], self._coordinates(features[rows])
            graph = NeighborGraph.search(keys, coordinates, num_neighbors, "tiled", 0)
            self.pattern, rows = graph.pattern, rows[graph.rows]
        self.rows, self._features = rows, features[rows]

    def _coordinates(self, features: Tensor) -> Tensor:
        features = features.clone()
        features[:, self._time_columns] = self._geometry.features[0, self._time_columns]
        return self._geometry.coordinates(features)

    def links(self, features: Tensor) -> Links:
        count, both = len(self.rows), torch.cat([self._features, features])
        rows, groups = distinct(both[:, self._columns])
        slots = torch.full_like(rows, -1).index_copy_(0, groups[:count], torch.arange(count, device=rows.device))
        fresh = rows[slots < 0]
        slots[slots < 0] = count + torch.arange(len(fresh), device=rows.device)
        search = None
        if len(fresh):  # Levels that training never saw get their coordinates from their company.
            anchors, others = self._coordinates(torch.cat([self._features, both[fresh]])).split([count, len(fresh)])
            index = NeighborIndex(self._features[:, self._columns], anchors)
            search = Search(NeighborLookup(index, self._num_neighbors, self._geometry.is_field), others, _JOINTLY)
        return Links(slots[groups[count:]], fresh - count, search)


class Shared(NamedTuple):
    """What all sets of points need of a batch of draws.

    Attributes:
        fields: (anchors, P).
        rotation, signs: for a product with time, (r, P) with orthonormal rows, and (P, draws). Field j enters a draw
            at time t with the weight (H(t) `rotation`)ⱼ times that draw's sign.
    """

    fields: Tensor
    rotation: Tensor | None = None
    signs: Tensor | None = None


class PriorDraws:
    """Draws of a field's covariance, at its present parameters. `features` are those that `anchors` was given."""

    def __init__(self, anchors: Anchors, field: Field, features: Tensor) -> None:
        covariance, self._roots = field.covariance, None
        if anchors.time is not None:
            k, knots = anchors.time
            leaves, self._column = covariance.leaves, covariance.leaves[k].columns[0]
            self._roots = _time_roots(leaves[k], knots)
            self._rank = self._roots(knots[:1]).shape[1]
            covariance = Covariance(features, [Term((*leaves[:k], *leaves[k + 1 :]))])
        self._field = Field(covariance, covariance.select(features[anchors.rows]), field.jitter)
        self._factor, points = None, self._field.points
        if anchors.pattern is None:
            self._deviations = covariance.variances(points).sqrt()[:, None]
        else:
            values, variances = predictive_conditionals(covariance, points, anchors.pattern, field.jitter)
            self._factor = SparseFactor(anchors.pattern, values, torch.ones_like(variances))
            self._deviations = variances.sqrt()[:, None]

    @property
    def size(self) -> int:
        """About how many numbers `shared` holds for each draw."""
        return len(self._deviations) * (1 if self._roots is None else _FIELDS_PER_DRAW)

    def shared(self, count: int, random: Randomness) -> Shared:
        width = count if self._roots is None else max(_FIELDS_PER_DRAW * count, self._rank)
        fields = self._deviations * random.coarse_normal(len(self._deviations), width)
        fields = fields if self._factor is None else self._factor.triangular_solve(fields)
        if self._roots is None:
            return Shared(fields)
        return Shared(fields, torch.linalg.qr(random.normal(width, self._rank)).Q.T, random.normal(width, count).sign())

    def at(self, links: Links, features: Tensor) -> Callable[[Shared, Randomness], Tensor]:
        """A function that gives (points, draws), at the points that the `links` were made for."""
        points = self._field.covariance.select(features[links.fresh])
        projection = None if links.search is None else project(self._field, points, links.search)
        roots = None
        if self._roots is not None:
            times, time_of = features[:, self._column].unique(return_inverse=True)
            roots = self._roots(times)

        def draw(shared: Shared, random: Randomness) -> Tensor:
            fields = shared.fields
            if projection is not None:
                noise = random.coarse_normal(len(points), fields.shape[1])
                fields = torch.cat([fields, projection.sample(fields, noise, 1.0)])
            if roots is None or shared.rotation is None or shared.signs is None:
                return fields[links.places]
            return fields[links.places].mul_((roots @ shared.rotation)[time_of]) @ shared.signs

        return draw
