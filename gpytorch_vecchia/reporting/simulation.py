"""Joint posterior draws of f at any number of points, a compact chunk of points at a time.

A component at the points is Rb + ε, with b drawn from the posterior at the training locations. What those leave open is
ε = p − Rp, for a draw p of the prior at both the points and their neighbours. All chunks and all blocks take p from the
same anchors, so they err together wherever the data say nothing.
"""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._errors import NonFiniteError, first_bad_row, renumbered
from ..adapter.terms import features_of
from ..backends.search.tree import Tree
from ..coefficients import Coefficients
from ..composite.coarse import sampled_rows
from ..engine import Engine
from ..engine.engine import Predictor
from ..inference import LatentObservations
from ..latent import Covariance, Geometry, SparseRows, loadings_of
from ..likelihoods.predictive.points import square_root
from ..neighbors.graph import on_host
from ..prediction import Posterior, PredictionOptions, Randomness, anchors, projection
from ..prediction.anchors import Anchors, PriorDraws, Shared, distinct
from ..prediction.randomness import normal_by_row
from ..solvers.solves import checked_solve, posterior_draws

CHUNK = 20_000  # Points
MOST_KEPT = 2**25  # Entries of the draws that chunks share. Further samples take another pass over the points.
_BATCH = 128  # Samples
_T = TypeVar("_T")


class Draws(NamedTuple):
    rows: Tensor
    samples: slice
    f: Tensor  # (samples, rows) or (samples, rows, c)


class _Batch(NamedTuple):
    """What the chunks of a region need of some samples."""

    samples: slice
    latent: Tensor
    numbers: Tensor | None  # The coefficients'
    priors: dict[int, Shared]  # By the component's place in the structure


def _mirrored(draws: Tensor, count: int) -> Tensor:
    """Each column serves two of `count` samples, with opposite signs. That costs a tail's quantile no precision."""
    return torch.cat([draws, -draws[:, : count // 2]], 1)


def _read(engine: Engine, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """The prior mean and the kernel's features."""
    means, features = [], []
    for part in zip(*(x.split(CHUNK) for x in inputs), strict=True):
        prior = engine.prior(*(x.to(kind) for x, kind in zip(part, engine.input_kinds, strict=True)))
        means.append(prior.mean.double())
        features.append(features_of(prior.lazy_covariance_matrix))
    return torch.cat(means), torch.cat(features)


class Simulation:
    """Draws of f at `inputs`, under any parameters near those of the `engine`.

    Args:
        groups: points with the same entry are kept in the same chunks.
        coefficients: those of the `engine`, if they are to be drawn too.
        summands: the kernel's summands to keep, or None for all.
        with_mean: whether to add the prior mean.

    Attributes:
        reach: (p,) once there are draws: the most that each weak direction of the coefficients moves any point.
        parted: how many regions some group lies in, at the most, if their latent values were drawn independently.
    """

    def __init__(
        self,
        engine: Engine,
        inputs: tuple[Tensor, ...],
        groups: Tensor,
        random: Randomness,
        coefficients: Coefficients | None,
        summands: Collection[int] | None = None,
        with_mean: bool = True,
    ) -> None:
        self.inputs, self.groups, self.random, self.summands = inputs, groups, random, summands
        self.coefficients, self.with_mean = coefficients, with_mean
        self.is_divided, self.parted = engine.is_divided(), 1
        self.reach: Tensor | None = None
        self._searches: dict[Any, Any] = {}
        self._keeps = len(groups) <= projection.MOST_KEPT and not self.is_divided
        self._anchors: dict[int, Anchors] = {}

    def kept(self, key: Any, find: Callable[[], _T]) -> _T:
        """What does not depend on the parameters is found once, unless it would fill the memory."""
        if key not in self._searches:
            found = find()
            if not self._keeps:
                return found
            self._searches[key] = found
        return self._searches[key]

    def anchors(self, place: int, *arguments: Any) -> Anchors:
        if place not in self._anchors:
            self._anchors[place] = Anchors(self.random, *arguments)
        return self._anchors[place]

    def design(self, rows: Tensor, kinds: tuple[Tensor, ...]) -> Tensor:
        """(rows, c, p), as the engine's coefficients give it."""
        assert self.coefficients is not None
        design = self.coefficients.design(tuple(x[rows].to(kind) for x, kind in zip(self.inputs, kinds, strict=True)))
        if (weak := self.coefficients.weak) is not None:
            reach = (design @ weak.directions).abs().amax((0, 1))
            self.reach = reach if self.reach is None else reach.maximum(self.reach)
        return design

    def draws(
        self, engine: Engine, coefficients: Coefficients | None, samples: range, held: range = range(0)
    ) -> Iterator[Draws]:
        """These `samples` at the parameters of this engine, with its own `coefficients`. The `held` ones lack those."""
        setting = _Setting(self, engine, coefficients, samples, held)
        met = torch.zeros_like(self.groups)
        for places, region in engine.regions(self.inputs):
            own = _Region(self, setting, region, places)
            met[self.groups[places].unique()] += not own.shares_latent
            yield from own.draws()
        self.parted = max(self.parted, int(met.max()))


class _Setting:
    """What all regions share at one value of the parameters."""

    def __init__(
        self, whole: Simulation, engine: Engine, coefficients: Coefficients | None, samples: range, held: range
    ) -> None:
        self.mean, self.features = _read(engine, whole.inputs)
        if (row := first_bad_row(self.mean.isfinite())) is not None:
            raise NonFiniteError(f"The mean is NaN or infinite in row {row} of x. Check offsets such as log(exposure).")
        self.candidates = self.features  # For anchors
        if whole.is_divided:
            spread = engine.data.inputs_at(sampled_rows(engine.data.size, anchors.ANCHORS))
            self.candidates = torch.cat([self.features, _read(engine, spread)[1]])
        self.coefficients, self.priors, self.held = coefficients, dict[int, PriorDraws](), held
        self.batches = [slice(k, min(k + _BATCH, each.stop)) for each in (samples, held) for k in each[::_BATCH]]
        self.seeds = {batch.start: whole.random.seed() for batch in self.batches}


class _Region:
    """The draws at those of the points, with these `places`, that one engine's posterior serves."""

    def __init__(self, whole: Simulation, setting: _Setting, engine: Engine, places: Tensor) -> None:
        with renumbered(engine.rows):
            predictor: Predictor = engine.predictor({}, split=whole.summands is not None)
        self._whole, self._setting, self._engine, self._places = whole, setting, engine, places
        self._posterior: Posterior = predictor.posterior
        self._geometries = {each.signature: each for each in predictor.geometries}
        self._design = design = predictor.posterior.design
        self._approximation = self._posterior.approximation
        self._is_part = len(places) < len(whole.groups)
        self.shares_latent = self._is_part and self._approximation.system.weights.has_root
        wanted = [whole.summands is None or each.terms[0].summand in whole.summands for each in design.components]
        self._wanted = [k for k, is_wanted in enumerate(wanted) if is_wanted]
        first: dict[Covariance, int] = {}
        for k in sorted(range(len(wanted)), key=design.places.__getitem__):
            component, place = design.components[k], design.places[k]
            twin = first.setdefault(component.covariance, place)
            if place not in setting.priors and (wanted[k] or self.shares_latent):
                geometry, lookup = self._geometries[component.signature], self._posterior.lookups[component.signature]
                own = whole.anchors(twin, component.covariance, geometry, lookup.num_neighbors, setting.candidates)
                field = self._posterior.fields[component.covariance]
                setting.priors[place] = setting.priors.get(twin) or PriorDraws(own, field, setting.candidates)
        self._twins = [first[component.covariance] for component in design.components]

    def _geometry(self, k: int) -> Geometry:
        return self._geometries[self._design.components[k].signature]

    def _training_features(self, k: int) -> Tensor:
        return self._geometry(k).features[self._design.layout.graphs[k].rows]

    def _chunks(self) -> tuple[Tensor, ...]:
        order, geometry = self._places, self._geometry(-1)
        if len(order) > CHUNK and geometry.is_field:  # Compact chunks lose the least correlation.
            curve = Tree(on_host(geometry.coordinates(self._setting.features[order]))).curve
            order = order[torch.from_numpy(curve.astype(np.int64)).to(order.device)]
        return order[self._whole.groups[order].argsort(stable=True)].split(CHUNK)

    def _latent_sampler(self) -> Callable[[int, Randomness], Tensor]:
        """Gives draws about the mode. Regions that overlap must err alike, so theirs follow from what they share.

        That is A⁻¹(Qp + Zᵀ√W e), with p a draw of the prior, and e noise that each training row has for itself.
        """
        posterior, design, own = self._approximation, self._design, self._whole.random
        accuracy = posterior.for_draws(self._engine.model.solver.accuracy, self._whole.summands is not None)
        if not self.shares_latent:
            return lambda count, _: posterior_draws(
                posterior.system, accuracy, lambda rows: own.coarse_normal(rows, count)
            )
        roots, priors, samplers = square_root(LatentObservations.as_matrices(posterior.sites.weights)), [], []
        for k, place in enumerate(design.places):
            priors.append(self._setting.priors[place])
            features = self._training_features(k)
            samplers.append(priors[k].at(self._whole.anchors(self._twins[k]).links(features), features))

        def draw(count: int, shared: Randomness) -> Tensor:
            parts = {}
            for k in sorted(range(len(priors)), key=design.places.__getitem__):
                parts[k] = design.components[k].scale_or_one ** 0.5 * samplers[k](priors[k].shared(count, shared), own)
            noise = normal_by_row(self._engine.rows.to(roots.device), (roots.shape[1], count), shared.seed())
            prior = posterior.system.precision.matmul(torch.cat([parts[k] for k in sorted(parts)]))
            return checked_solve(posterior.system, accuracy, prior + design.t_matmul(roots @ noise))

        return draw

    def _batch(self, samples: slice, sampler: Callable[[int, Randomness], Tensor], response: Tensor | None) -> _Batch:
        setting, count, numbers = self._setting, samples.stop - samples.start, None
        streams = [Randomness(setting.seeds[samples.start], setting.mean.device, k) for k in range(3)]
        half, is_drawn = -(-count // 2), samples.start not in setting.held
        latent = _mirrored(sampler(half, streams[0]), count)
        if (coefficients := setting.coefficients) is not None and response is not None and is_drawn:
            numbers = coefficients.shift[:, None] + streams[1].normal(response.shape[1], count)
            if (weak := coefficients.weak) is not None:
                draws = None if self._whole.is_divided else self._design.matmul(latent)[weak.rows.places]
                numbers = weak.redrawn(numbers, draws)[0]
            latent = latent + response @ numbers
            numbers = numbers if coefficients is self._whole.coefficients else coefficients.root @ numbers
        places = sorted(self._design.places[k] for k in self._wanted)
        priors = {place: setting.priors[place].shared(half, streams[2]) for place in places}
        return _Batch(samples, self._posterior.mode[:, None] + latent, numbers, priors)

    def _projection(self, chunk: int, rows: Tensor, k: int) -> Callable[[Tensor, Shared, Tensor | float], Tensor]:
        """For component k's covariance: a function from its draws at the training locations to those at the rows."""
        whole, component = self._whole, self._design.components[k]
        covariance, features, key = component.covariance, self._setting.features[rows], (chunk, self._twins[k])

        def search() -> tuple[Tensor, Tensor, projection.Search]:
            own, places = distinct(covariance.select(features))
            lookup, coordinates = self._posterior.lookups[component.signature], self._geometry(k).coordinates(features)
            return own, places, projection.Search(lookup, coordinates[own], PredictionOptions(progress=False))

        own, places, neighbors = whole.kept(("search", *key), search)
        field = self._posterior.fields[covariance]
        matrix = projection.project(field, covariance.select(features[own]), neighbors).sparse()
        assert matrix is not None
        used, columns = whole.kept(("used", *key), partial(matrix.columns.unique, return_inverse=True))
        matrix = SparseRows(columns.int(), matrix.values, len(used))
        points = torch.cat([features[own], self._training_features(k)[used]])
        links = whole.kept(("links", *key), partial(whole.anchors(self._twins[k]).links, points))
        sampler = self._setting.priors[self._design.places[k]].at(links, points)

        def draw(latent: Tensor, shared: Shared, scale: Tensor | float) -> Tensor:
            at_points, at_neighbors = sampler(shared, whole.random).mul_(scale**0.5).split([len(own), len(used)])
            residuals = _mirrored(at_points.sub_(matrix.matmul(at_neighbors)), latent.shape[1])
            return residuals.add_(matrix.matmul(latent[used]))[places]

        return draw

    def draws(self) -> Iterator[Draws]:
        setting, sampler = self._setting, self._latent_sampler()
        coefficients = setting.coefficients
        response = None if coefficients is None else coefficients.response(self._engine, self._approximation)
        size = len(self._posterior.mode) + sum(prior.size for prior in setting.priors.values())
        per_pass, chunks = max(MOST_KEPT // (size * _BATCH), 1), self._whole.kept("chunks", self._chunks)
        for first in range(0, len(setting.batches), per_pass):
            batches = [self._batch(each, sampler, response) for each in setting.batches[first : first + per_pass]]
            for chunk, rows in enumerate(chunks):
                yield from self._at(chunk, rows, batches)

    def _at(self, chunk: int, rows: Tensor, batches: list[_Batch]) -> Iterator[Draws]:
        whole, design, mean = self._whole, self._design, self._setting.mean[rows] * self._whole.with_mean
        projections = {self._twins[k]: k for k in self._wanted}
        samplers = {twin: self._projection(chunk, rows, k) for twin, k in projections.items()}
        loadings, moves = loadings_of(design.components, self._setting.features[rows]), None
        if whole.coefficients is not None and whole.with_mean:
            moves = whole.kept(("design", chunk), partial(whole.design, rows, self._engine.input_kinds))
        for samples, latent, numbers, priors in batches:
            parts = latent.new_zeros(len(rows), len(design.components), latent.shape[1])
            for k in self._wanted:
                own, scale = latent[design.layout.spans[k]], design.components[k].scale_or_one
                parts[:, k] = samplers[self._twins[k]](own, priors[design.places[k]], scale)
            f = loadings.matmul(parts)
            f = f if moves is None or numbers is None else f + moves @ numbers
            yield Draws(rows, samples, mean + f.movedim(-1, 0).reshape(-1, *mean.shape))
