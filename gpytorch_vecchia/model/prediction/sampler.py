"""Joint posterior draws at points that are taken in parts: regions with posteriors of their own, and their chunks.

A component at the points is Rb + ε, with b drawn from the posterior at the training locations. All parts take the draws
of the prior behind ε from the same anchors, so they err together wherever the data say nothing. Regions that overlap do
the same for b.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ... import settings
from ...backends.search.tree import Tree
from ...likelihoods.predictive.points import square_root
from ...likelihoods.row_weights import as_matrices
from ...likelihoods.semidefinite import positive_part
from ...numerics.krylov import inverse_root
from ...numerics.latent import Covariance, Curvature, Geometry
from ...numerics.neighbors.graph import on_host
from ...numerics.solvers.accuracy import Accuracy, warn_unconverged
from ...numerics.solvers.solves import checked_solve
from ...numerics.solvers.whole import System
from .anchors import Anchors, LinkedPrior, PriorDraws, Shared
from .joint import Joint, searches_for
from .options import PredictionOptions
from .posterior import Posterior
from .randomness import Randomness, normal_by_row
from .residuals import SparseResiduals

CHUNK = 20_000  # Points
MOST_KEPT = 2**25  # Entries of the draws that chunks share. Further samples take another pass over the points.
_BY_ITSELF = PredictionOptions(progress=False)  # A point's regression must not depend on its chunk.
_T = TypeVar("_T")

# From some samples, their (N, samples) draws of the latent vector about its mode, and numbers that all regions share,
# to the latent vectors that are projected
Follow = Callable[[slice, Tensor, Randomness], Tensor]


class Region(NamedTuple):
    """The `places` of the points that one posterior serves, and the numbers of its training `rows`."""

    places: Tensor
    posterior: Posterior
    geometries: Sequence[Geometry]
    rows: Tensor
    accuracy: Accuracy


class Piece(NamedTuple):
    chunk: int
    rows: Tensor
    samples: slice
    values: Tensor  # (rows, c, samples)


class Sampler:
    """What stays the same for draws at one set of points, under any parameters.

    Args:
        groups: points with the same entry are kept in the same chunks.
        for_sums: whether the draws need only give sums their distribution. They then come in pairs of opposite sign,
            which costs a tail's quantile no precision, and chunks share a bounded number of anchors.
        summands: the kernel's summands to keep, or None for all.
        keeps: whether there is one region, and room for the points' neighbours.
    """

    def __init__(
        self, random: Randomness, groups: Tensor, for_sums: bool, summands: Collection[int] | None, keeps: bool = False
    ) -> None:
        self.random, self.groups, self.for_sums, self.summands = random, groups, for_sums, summands
        self.anchors: dict[int, Anchors] = {}  # By the place in the structure of a covariance's first component
        self.scales: dict[int, Tensor] = {}  # Likewise: those of each point's residual, or NaN until they are measured
        self._known: dict[Any, Any] = {}
        self._keeps = keeps

    def kept(self, key: Any, find: Callable[[], _T]) -> _T:
        """What does not depend on the parameters is found once, unless it would fill the memory."""
        found = self._known[key] if key in self._known else find()
        self._known.update({key: found} if self._keeps else {})
        return found

    def paired(self, draws: Tensor, count: int) -> Tensor:
        return torch.cat([draws, -draws[:, : count // 2]], 1) if self.for_sums else draws


class Setting:
    """What all regions share at one value of the parameters.

    Args:
        candidates: the features among which anchors are chosen.
        samples: their numbers. No batch spans two of these ranges.
    """

    def __init__(self, sampler: Sampler, features: Tensor, candidates: Tensor, samples: Sequence[range]) -> None:
        self.sampler, self.features, self.candidates, self._samples = sampler, features, candidates, samples
        self.priors: dict[int, PriorDraws] = {}  # By the component's place in the structure
        self._seeds: dict[int, int] = {}
        self._shared: dict[tuple[int, int], Shared] = {}

    def draws(self, region: Region, follow: Follow = lambda samples, latent, random: latent) -> Iterator[Piece]:
        """Of the kernel's part of f at the region's points, by default about its mean."""
        return _RegionDraws(self, region).pieces(follow)

    def batches(self) -> list[slice]:
        """They depend on the anchors alone, so all regions have the same."""
        result = []
        for each in self._samples:
            splits = [prior.batches(len(each), not self.sampler.for_sums) for prior in self.priors.values()]
            sizes = max(splits, key=len, default=[len(each)] if each else [])
            result += [slice(*ends) for ends in pairwise(accumulate(sizes, initial=each.start))]
        return result

    def stream(self, samples: slice, number: int) -> Randomness:
        if samples.start not in self._seeds:
            self._seeds[samples.start] = self.sampler.random.seed()
        return Randomness(self._seeds[samples.start], self.features.device, number)

    def shared(self, samples: slice, count: int, place: int, for_latent: bool, again: bool) -> Shared:
        """A component's prior at its anchors. If other regions need it `again`, it is kept while there is room."""
        key = samples.start, 2 + 2 * place + for_latent
        if key in self._shared:
            return self._shared[key]
        drawn = self.priors[place].shared(count, self.stream(samples, key[1]), not self.sampler.for_sums)
        taken = sum(term.fields.nbytes for each in (drawn, *self._shared.values()) for term in each)
        self._shared.update({key: drawn} if again and 8 * taken <= settings.memory_limit.value() else {})
        return drawn


class _Batch(NamedTuple):
    """What the chunks of a region need of some samples."""

    samples: slice
    latent: Tensor
    priors: dict[int, Shared]  # By the component's place in the design


class _RegionDraws:
    def __init__(self, setting: Setting, region: Region) -> None:
        self._setting, self._sampler, self._region = setting, setting.sampler, region
        self._design, sampler, posterior = region.posterior.design, setting.sampler, region.posterior
        components, places, summands = self._design.components, self._design.places, sampler.summands
        geometries = {each.signature: each for each in region.geometries}
        self._geometries = [geometries[each.signature] for each in components]
        self._is_part = len(region.places) < len(sampler.groups)
        self._wanted = [k for k, each in enumerate(components) if summands is None or each.terms[0].summand in summands]
        first: dict[Covariance, int] = {}
        for k in sorted(range(len(components)), key=places.__getitem__):
            covariance, lookup = components[k].covariance, posterior.lookups[components[k].signature]
            twin = first.setdefault(covariance, places[k])
            if places[k] in setting.priors or not (k in self._wanted or self._is_part):
                continue
            if twin not in sampler.anchors:
                thinning = sampler.random if sampler.for_sums else None
                sampler.anchors[twin] = Anchors(covariance, self._geometries[k], lookup, setting.candidates, thinning)
            setting.priors[places[k]] = setting.priors.get(twin) or PriorDraws(
                sampler.anchors[twin], posterior.fields[covariance], setting.candidates
            )
        self._twins = [first[each.covariance] for each in components]

    def _chunks(self) -> tuple[Tensor, ...]:
        order, geometry = self._region.places, self._geometries[-1]
        if len(order) > CHUNK and geometry.is_field:  # Compact chunks lose the least correlation.
            curve = Tree(on_host(geometry.coordinates(self._setting.features[order]))).curve
            order = order[torch.from_numpy(curve.astype(np.int64)).to(order.device)]
        return order[self._sampler.groups[order].argsort(stable=True)].split(CHUNK)

    def _latent_draws(self) -> Callable[[slice, int], Tensor]:
        """Gives draws about the mode. Regions that overlap must err alike, so theirs follow from what they share.

        That is A⁻¹(Qp + Zᵀ√W e), with p a draw of the prior, and e noise that each training row has for itself. Where W
        is indefinite, its positive part serves, and the draws are turned into the nearest with covariance A⁻¹.
        """
        setting, design, own, posterior = self._setting, self._design, self._sampler.random, self._region.posterior
        system, accuracy = posterior.system, self._region.accuracy
        accuracy = posterior.approximation.for_draws(
            accuracy, not self._sampler.for_sums or bool(self._sampler.summands)
        )
        if not self._is_part:
            return lambda _, count: system.draws(accuracy, lambda rows: own.coarse_normal(rows, count))
        weights = as_matrices(posterior.sites.weights)
        positive, priors = positive_part(weights), []
        roots, nearby = square_root(positive), None
        if bool((positive - weights).abs().max() > 1e-9 * weights.abs().max()):
            system = system.on_precision()
            nearby = System.build(system.precision, Curvature(design, positive), system.preconditioner)
        for k, place in enumerate(design.places):
            features = self._geometries[k].features[design.layout.graphs[k].rows]
            links = self._sampler.anchors[self._twins[k]].links(features)
            priors.append(LinkedPrior(setting.priors[place], links, features))

        @torch.no_grad()
        def draw(samples: slice, count: int) -> Tensor:
            parts = [
                component.scale_or_one**0.5 * prior.draw(setting.shared(samples, count, place, True, True), own)
                for component, prior, place in zip(design.components, priors, design.places, strict=True)
            ]
            seed, rows = setting.stream(samples, 0).seed(), self._region.rows.to(roots.device)
            noise = design.t_matmul(roots @ normal_by_row(rows, (roots.shape[1], count), seed))
            pull = system.precision.matmul(torch.cat(parts)) + noise
            if nearby is None:
                return checked_solve(system, accuracy, pull)
            tolerance, most = accuracy.solve_limits
            draws, converged = inverse_root(
                system.matmul, lambda x: nearby.solve(x, tolerance / 10, most).solution, pull, tolerance, most
            )
            if not converged:
                warn_unconverged("random draws", system.preconditioner.name)
            return draws

        return draw

    def _batch(self, samples: slice, draw: Callable[[slice, int], Tensor], follow: Follow) -> _Batch:
        setting, count = self._setting, samples.stop - samples.start
        drawn = -(-count // 2) if self._sampler.for_sums else count
        latent = follow(samples, self._sampler.paired(draw(samples, drawn), count), setting.stream(samples, 1))
        priors = {k: setting.shared(samples, drawn, self._design.places[k], False, self._is_part) for k in self._wanted}
        return _Batch(samples, latent, priors)

    def pieces(self, follow: Follow) -> Iterator[Piece]:
        draw, batches = self._latent_draws(), self._setting.batches()
        independent, chunks = not self._sampler.for_sums, self._sampler.kept("chunks", self._chunks)
        size = len(self._region.posterior.mode) + sum(each.size(independent) for each in self._setting.priors.values())
        per_pass = max(MOST_KEPT // (size * max((each.stop - each.start for each in batches), default=1)), 1)
        at_only_chunk = self._at(0, chunks[0]) if len(chunks) == 1 else None
        for first in range(0, len(batches), per_pass):
            drawn = [self._batch(each, draw, follow) for each in batches[first : first + per_pass]]
            for chunk, rows in enumerate(chunks):
                project = at_only_chunk or self._at(chunk, rows)
                yield from (Piece(chunk, rows, batch.samples, project(batch)) for batch in drawn)

    def _at(self, chunk: int, rows: Tensor) -> Callable[[_Batch], Tensor]:
        sampler, region, features = self._sampler, self._region, self._setting.features[rows]
        coordinates = [each.coordinates(features) for each in region.geometries]
        find = partial(searches_for, region.posterior, features, coordinates, _BY_ITSELF)
        searches, residuals = sampler.kept(("search", chunk), find), {}
        joint = Joint(region.posterior, region.geometries, features, coordinates, searches)
        for twin, k in {self._twins[k]: k for k in self._wanted}.items():
            exact, (distinct, places, _) = joint.residuals[k], searches[self._geometries[k].signature]
            links = sampler.kept(("links", chunk, twin), partial(sampler.anchors[twin].links, exact.support()))
            if twin not in sampler.scales:
                sampler.scales[twin] = features.new_full((len(sampler.groups), 1), torch.nan)
            known, prior = sampler.scales[twin][rows[distinct]], self._setting.priors[self._design.places[k]]
            residuals[twin] = own = SparseResiduals(exact, prior, links, None if known.isnan().any() else known)
            sampler.scales[twin][rows] = own.scales if places is None else own.scales[places]

        def project(batch: _Batch) -> Tensor:
            draws = {k: residuals[self._twins[k]].draw(shared, sampler.random) for k, shared in batch.priors.items()}
            draws = {k: sampler.paired(x, batch.latent.shape[1]) for k, x in draws.items()}
            return joint.combined(batch.latent, draws, sampler.summands)

        return project
