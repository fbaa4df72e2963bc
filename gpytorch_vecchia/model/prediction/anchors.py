"""One covariance's prior at many points, in a sparse form that gives draws and products.

It is first drawn at anchors: all of the distinct points, or a random part of them where only sums are wanted. Each set
of further points then conditions on the anchors and on each other. All that is lost is the correlation between sets
that the anchors do not carry.

Nearest neighbours cannot describe how a product of space and time changes from one time to the next, since that change
is small at each place but reaches far. So such a product is drawn as fields in space, mixed by a root of the kernel in
time, and a sum of such products term by term.
"""

from functools import reduce
from typing import NamedTuple

import torch
from linear_operator import to_dense
from torch import Tensor

from ..._errors import require_memory
from ...adapter.terms import Leaf, Term
from ...numerics.latent import Covariance, Field, Geometry, SparseFactor, predictive_conditionals
from ...numerics.latent.structure import is_group
from ...numerics.neighbors import NeighborGraph, NeighborIndex
from ...numerics.neighbors.graph import distinct_rows, on_host
from .draws import batch_sizes
from .options import PredictionOptions
from .posterior import NeighborLookup
from .projection import MOST_KEPT, Search, project
from .randomness import Randomness

ANCHORS = 20_000  # The most for each field, if they are thinned
_FEWEST_NEIGHBORS, _USUAL_NEIGHBORS, _MOST_NEIGHBORS = 20, 40, 80
_BATCH, _MOST_ENTRIES = 128, 2**24  # Draws at a time, and their numbers at the anchors
_JOINTLY = PredictionOptions(condition_on="all", progress=False)
_KNOTS = 128  # The most times of the points, and as many of the training rows
_MOST_MISSED = 0.01  # The share of the variance in time that the knots may leave out
_FIELDS_PER_DRAW = 4  # If a batch's draws may mix the same fields. With more, they are closer to independent.


def _distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """A row for each distinct key, and which of those each row equals."""
    rows, places = distinct_rows(on_host(keys))
    return torch.from_numpy(rows).to(keys.device), torch.from_numpy(places).to(keys.device)


def _thinned(values: Tensor) -> Tensor:
    values = values.unique()
    return values[torch.linspace(0, len(values) - 1, min(len(values), _KNOTS), device=values.device).round().long()]


class _TimeRoots:
    """A function from times to rows H, where HHᵀ is the leaf's kernel. That is exact at the knots."""

    def __init__(self, leaf: Leaf, knots: Tensor) -> None:
        self._leaf, self._knots, self.column = leaf, knots, leaf.columns[0]
        eigenvalues, vectors = torch.linalg.eigh(self._with_knots(knots))
        kept = eigenvalues > 1e-10 * eigenvalues[-1]
        self._whitening, self.rank = vectors[:, kept] * eigenvalues[kept].rsqrt(), int(kept.sum())

    def _with_knots(self, times: Tensor) -> Tensor:
        return to_dense(self._leaf.kernel.forward(times[:, None], self._knots[:, None], **self._leaf.options)).double()

    def __call__(self, times: Tensor) -> Tensor:
        return self._with_knots(times) @ self._whitening


def _time_leaves(term: Term) -> dict[int, Leaf]:
    """By their columns: those of a product's leaves that read one column, which no other leaf reads."""
    fields = [leaf for leaf in term.leaves if not is_group(leaf)]
    read = [j for leaf in term.leaves for j in leaf.columns]
    single = (leaf for leaf in fields if len(leaf.columns) == 1 == read.count(leaf.columns[0]))
    return {leaf.columns[0]: leaf for leaf in single} if len(fields) > 1 else {}


def _time_factor(covariance: Covariance, features: Tensor, training: Tensor) -> tuple[int, Tensor] | None:
    """A column that has a leaf of its own in every term, which a few knots describe, and those knots."""
    leaves = [_time_leaves(term) for term in covariance.terms]
    if not (columns := [j for j in leaves[0] if all(j in each for each in leaves)]):
        return None
    column = min(columns, key=lambda j: len(features[:, j].unique()))
    own, seen = features[:, column], training[:, column]
    knots, times = torch.cat([_thinned(own), _thinned(seen)]).unique(), torch.cat([own, seen]).unique()
    times = times[:: len(times) // 4096 + 1]
    for leaf in (each[column] for each in leaves):
        variances = Covariance(training, [Term((leaf,))]).variances(times[:, None])
        if not bool(_TimeRoots(leaf, knots)(times).square().sum() > (1 - _MOST_MISSED) * variances.sum() > 0):
            return None
    return column, knots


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
    """The anchors among points with these `features`, and their neighbours. They serve any parameters.

    Args:
        thinning: chooses a bounded number of a field's points. Without it, all are anchors.
    """

    def __init__(
        self,
        covariance: Covariance,
        geometry: Geometry,
        lookup: NeighborLookup,
        features: Tensor,
        thinning: Randomness | None = None,
    ) -> None:
        self._geometry, features = geometry, features.detach()
        self.time = _time_factor(covariance, features, geometry.features)
        self._time_columns = [] if self.time is None else [self.time[0]]
        self._columns = [j for j in covariance.columns if j not in self._time_columns]
        rows = _distinct(features[:, self._columns])[0]
        self.pattern, self._num_neighbors = None, 1
        if geometry.is_field:
            if thinning is not None and len(rows) > ANCHORS:
                rows = rows[thinning.uniform(len(rows)).argsort()[:ANCHORS]]
            m = min(max(lookup.num_neighbors, _USUAL_NEIGHBORS), _MOST_NEIGHBORS)
            self._num_neighbors = m = m if len(rows) <= MOST_KEPT else _FEWEST_NEIGHBORS
            request = f"Joining {len(rows):,} points and training rows near them in one sample"
            require_memory(2 * len(rows) * m * (m + 1), request, "Take fewer points, use aggregate for totals")
            graph = NeighborGraph.search(
                features[rows][:, self._columns], self._coordinates(features[rows]), m, "tiled", 0
            )
            self.pattern, rows = graph.pattern, rows[graph.rows]
        self.rows, self._features = rows, features[rows]

    def _coordinates(self, features: Tensor) -> Tensor:
        features = features.clone()
        features[:, self._time_columns] = self._geometry.features[0, self._time_columns]
        return self._geometry.coordinates(features)

    def links(self, features: Tensor) -> Links:
        count, both = len(self.rows), torch.cat([self._features, features.detach()])
        rows, groups = _distinct(both[:, self._columns])
        slots = torch.full_like(rows, -1).index_copy_(0, groups[:count], torch.arange(count, device=rows.device))
        fresh = rows[slots < 0]
        slots[slots < 0] = count + torch.arange(len(fresh), device=rows.device)
        search = None
        if len(fresh):  # Levels that training never saw get their coordinates from their company.
            anchors, others = self._coordinates(torch.cat([self._features, both[fresh]])).split([count, len(fresh)])
            index = NeighborIndex(self._features[:, self._columns], anchors)
            search = Search(NeighborLookup(index, self._num_neighbors, self._geometry.is_field), others, _JOINTLY)
        return Links(slots[groups[count:]], fresh - count, search)


class _Fields(NamedTuple):
    """What all sets of points need of a batch of one term's draws.

    Attributes:
        fields: (anchors, P). For a product with time whose root H has r columns, independent draws have r fields each.
        rotation, signs: if such draws mix the same fields, (r, P) with orthonormal rows, and (P, draws). Field j enters
            a draw at time t with the weight (H(t) `rotation`)ⱼ times that draw's sign.
    """

    fields: Tensor
    rotation: Tensor | None = None
    signs: Tensor | None = None


Shared = list[_Fields]


class _TermDraws:
    """A covariance at the anchors, which the `roots` of any kernel in time multiply."""

    def __init__(
        self, anchors: Anchors, covariance: Covariance, jitter: float, features: Tensor, roots: _TimeRoots | None
    ) -> None:
        self.roots, self.rank = roots, 1 if roots is None else roots.rank
        self.field = Field(covariance, covariance.select(features[anchors.rows]), jitter)
        self._factor, points = None, self.field.points
        if anchors.pattern is None:
            variances = covariance.variances(points)
        else:
            values, variances = predictive_conditionals(covariance, points, anchors.pattern, jitter)
            self._factor = SparseFactor(anchors.pattern, values, torch.ones_like(variances))
        self._deviations = variances.clamp_min(1e-200).sqrt()[:, None]

    def shared(self, count: int, random: Randomness, independent: bool) -> _Fields:
        mixes = not independent and self.rank > _FIELDS_PER_DRAW
        width = max(_FIELDS_PER_DRAW * count, self.rank) if mixes else self.rank * count
        fields = self._deviations * random.coarse_normal(len(self._deviations), width)
        fields = fields if self._factor is None else self._factor.triangular_solve(fields)
        if not mixes:
            return _Fields(fields)
        return _Fields(fields, torch.linalg.qr(random.normal(width, self.rank)).Q.T, random.normal(width, count).sign())

    def matmul(self, x: Tensor) -> Tensor:
        """The product with a field's covariance at the anchors."""
        assert self._factor is not None
        return self._factor.triangular_solve(
            self._deviations.square() * self._factor.triangular_solve(x, transposed=True)
        )


class PriorDraws:
    """A field's covariance at the anchors, at its present parameters. `features` are those that `anchors` was given.

    Draws that need not be `independent` are still uncorrelated, and cost the same however many knots time has.
    """

    def __init__(self, anchors: Anchors, field: Field, features: Tensor) -> None:
        self._count, self.terms = len(anchors.rows), list[_TermDraws]()
        if anchors.time is None:
            self.terms.append(_TermDraws(anchors, field.covariance, field.jitter, features, None))
            return
        column, knots = anchors.time
        for term in field.covariance.terms:
            in_time = _time_leaves(term)[column]
            in_space = Term(tuple(leaf for leaf in term.leaves if leaf is not in_time), term.scale)
            covariance = Covariance(features.detach(), [in_space])
            self.terms.append(_TermDraws(anchors, covariance, field.jitter, features, _TimeRoots(in_time, knots)))

    def size(self, independent: bool) -> int:
        """About how many numbers `shared` holds for each draw."""
        return self._count * sum(each.rank if independent else min(each.rank, _FIELDS_PER_DRAW) for each in self.terms)

    def batches(self, count: int, independent: bool = True) -> list[int]:
        """How many of `count` draws to make at a time."""
        return batch_sizes(count, min(max(_MOST_ENTRIES // self.size(independent), 2) // 2 * 2, _BATCH))

    def shared(self, count: int, random: Randomness, independent: bool = True) -> Shared:
        return [each.shared(count, random, independent) for each in self.terms]


class LinkedPrior:
    """The prior at the points with these `features`, for which the `links` were made."""

    def __init__(self, prior: PriorDraws, links: Links, features: Tensor) -> None:
        self._terms = [_LinkedTerm(each, links, features) for each in prior.terms]

    def draw(self, shared: Shared, random: Randomness) -> Tensor:
        """(points, draws)."""
        return reduce(torch.add, (term.draw(own, random) for term, own in zip(self._terms, shared, strict=True)))

    def matmul(self, x: Tensor) -> Tensor:
        """The product with the covariance, if all the points are anchors."""
        return reduce(torch.add, (term.matmul(x) for term in self._terms))


class _LinkedTerm:
    def __init__(self, prior: _TermDraws, links: Links, features: Tensor) -> None:
        self._prior, self._places, self._roots = prior, links.places, None
        points = prior.field.covariance.select(features[links.fresh])
        self._fresh = None if links.search is None else project(prior.field, points, links.search)
        if prior.roots is not None:
            times = features[:, prior.roots.column]
            if times.requires_grad:
                self._time_of = torch.arange(len(times), device=times.device)
            else:
                times, self._time_of = times.unique(return_inverse=True)
            self._roots = prior.roots(times)

    def draw(self, shared: _Fields, random: Randomness) -> Tensor:
        fields, roots = shared.fields, self._roots
        if self._fresh is not None:
            noise = random.coarse_normal(len(self._fresh.features), fields.shape[1])
            fields = torch.cat([fields, self._fresh.matmul(fields) + self._fresh.own_noise(noise)])
        if roots is None:
            return fields[self._places]
        if shared.rotation is not None and shared.signs is not None:
            return fields[self._places].mul_((roots @ shared.rotation)[self._time_of]) @ shared.signs
        pairs = zip(roots.T, fields.chunk(self._prior.rank, 1), strict=True)
        return reduce(torch.add, (root[self._time_of, None] * own[self._places] for root, own in pairs))

    def matmul(self, x: Tensor) -> Tensor:
        def in_space(x: Tensor) -> Tensor:
            collected = x.new_zeros(len(self._prior.field.points), x.shape[1]).index_add(0, self._places, x)
            return self._prior.matmul(collected)[self._places]

        if self._roots is None:
            return in_space(x)
        roots = (root[self._time_of, None] for root in self._roots.T)
        return reduce(torch.add, (root * in_space(root * x) for root in roots))
