"""From the posterior of one set of rows to test points."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import is_
from typing import Any, NamedTuple, Protocol, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..._inputs import points_shape
from ...adapter.copies import original
from ...adapter.terms import Reading, features_of
from ...numerics.inference import (
    Approximation,
    LatentObservations,
    Start,
)
from ...numerics.latent import Design, Geometry, Structure
from ..prediction import Posterior, PredictionOptions, Sources, predict, sources_of
from .cache import WarmStart
from .choices import Trial
from .evaluation import Evaluator
from .forward import finite_mean, outputs_of, widened
from .gradients import refusing_gradients, through_inputs_only
from .misuse import refuse_interacting_rows, refuse_white_noise
from .module import Model
from .neighborhood import ANY_CHANGE
from .snapshot import Snapshot, stand_in

_T = TypeVar("_T")
_MOST_TRACKED = 2048  # Test points
_NO_GRADIENTS = (
    f"Predictions have gradients in the parameters only for up to {_MOST_TRACKED:,} points at a time, and without "
    "a block_size. Leave detach_test_caches on to go without them."
)


class UncertainMean(Protocol):
    """How f moves with the coefficients of the prior mean. `Coefficients` documents the members."""

    @property
    def narrowing(self) -> Tensor: ...

    def design(self, inputs: tuple[Tensor, ...]) -> Tensor: ...

    def response(self, engine: Any, posterior: Approximation) -> Tensor: ...


def _prediction_options(model: Model) -> PredictionOptions:
    """With the defaults that depend on the model filled in."""
    options = model.prediction_options
    if options.smooth is None:  # BoTorch's models are known by these two members.
        options = replace(options, smooth=hasattr(type(model), "posterior") and hasattr(type(model), "num_outputs"))
    chooses = options.num_neighbors is None and model._choices.chooses_neighbors
    return replace(options, num_neighbors="auto") if chooses else options


class Predictor(NamedTuple):
    snapshot: Snapshot | None  # None for a part, whose model is frozen
    posterior: Posterior
    geometries: list[Geometry]
    structure: Structure
    split: list["Predictor"]  # The same with the summands kept apart, once `components` has needed it
    outputs: int | None
    derived: dict[Any, Any]  # What `Engine.remembered` keeps


class Predicting(Evaluator):
    """Keeps the posterior for as long as the model stays the same."""

    def watched(self, kwargs: dict[str, Any]) -> tuple[Any, ...]:
        """What a posterior depends on, besides the model's parameters, buffers and public attributes."""
        return self.model.solver.accuracy, self.model._choices, *sorted(kwargs), *kwargs.values(), *self.watched_data()

    def watched_data(self) -> list[Any]:
        return [stand_in(each) for each in (*self.data.inputs, self.data.targets)]

    def predictor(self, kwargs: dict[str, Any], split: bool = False) -> Predictor:
        """The posterior at the present parameters. If `split`, no component spans two summands of the kernel."""
        with self.cache.lock:
            known = self.cache.predictor
            if not isinstance(known, Predictor) or self.is_outdated(known.snapshot, kwargs):
                known = self.cache.predictor = self._new_predictor(kwargs, split=False)
            if not (split and known.structure.mixes_summands):
                return known
            if not known.split:
                known.split.append(self._new_predictor(kwargs, split=True))
            return known.split[0]

    def start_from(self, other: "Predicting", tolerance: float = 0.0) -> None:
        """Let a copy's next evaluation and posterior start from the `other`'s. `tolerance` is as in `Start`."""
        posterior, cache = other.predictor({}).posterior, self.cache
        cache.graphs, cache.checksum, cache.layout = other.cache.graphs, other.cache.checksum, posterior.design.layout
        start = WarmStart.at(posterior.design, posterior.mode, posterior.sites)
        cache.warm_start = cache.nearby = start._replace(tolerance=tolerance)
        cache.keeps_choices, cache.widths = True, {key: each.num_neighbors for key, each in posterior.lookups.items()}

    def remembered(self, name: str, build: Callable[[], _T]) -> _T:
        """The result of `build`, which is kept for as long as the posterior is, and the same parameters train."""
        key = name, *(parameter.requires_grad for parameter in self.model.parameters())
        with self.cache.lock:
            derived = self._posteriors().derived
            if key not in derived:
                derived[key] = build()
            return derived[key]

    def of_parameters(self, name: str, build: Callable[[], _T]) -> _T:
        """As `remembered`, but it needs no posterior, and is shared with the copies that only change the mode."""
        owner = original(self.model)
        key, cache = (name, *(each.requires_grad for each in owner.parameters())), owner._vecchia_cache
        if not all(map(is_, owner.parameters(), self.model.parameters())):
            return build()
        with cache.lock:
            if cache.analysis is None or not cache.analysis[0].matches(owner, *self.watched({})):
                cache.analysis = Snapshot(owner, *self.watched({}), in_any_mode=True, written=cache.written), {}
            if key not in (known := cache.analysis[1]):
                known[key] = build()
            return known[key]

    def _posteriors(self) -> Any:
        """What the cache keeps as its `predictor`, brought up to date."""
        return self.predictor({})

    def snapshot(self, kwargs: dict[str, Any]) -> Snapshot:
        """Two more calls of `forward` show what that changes by itself. The first may only set something up."""
        with suppress(RuntimeError, ValueError, IndexError), torch.no_grad():  # It may need all the training rows.
            self.prior(*self.data.inputs_at(torch.zeros(3, dtype=torch.long, device="cpu")), **kwargs)
            before = Snapshot(self.model)
            self.prior(*self.data.inputs_at(torch.full((2,), self.data.size - 1, device="cpu")), **kwargs)
            self.cache.written = frozenset(before.changes(self.model))
        return Snapshot(self.model, *self.watched(kwargs), written=self.cache.written)

    def is_outdated(self, snapshot: Snapshot | None, kwargs: dict[str, Any]) -> bool:
        return snapshot is not None and not snapshot.matches(self.model, *self.watched(kwargs))

    def predict(
        self, inputs: tuple[Tensor, ...], kwargs: dict[str, Any], split: bool = False, mean: UncertainMean | None = None
    ) -> list[MultivariateNormal]:
        """The latent distribution of f, or if `split`, that of each summand of the kernel.

        The `mean`'s coefficients count as known while the predictions carry a gradient in them.
        """
        sources = self.sources(kwargs, split, mean)
        kind = self.input_kinds[0]
        if kind.dtype != inputs[0].dtype:  # The model has just been promoted.
            inputs = widened(inputs)
        shape = points_shape(inputs[0], kind)
        summands: list[Any] = [None]
        multitask: list[bool] = []

        def read(*given: Tensor) -> tuple[Tensor, Tensor]:
            prior = self.prior(*(x.flatten(0, len(shape) - 1) for x in given), **kwargs)
            centre = finite_mean(prior).to(torch.promote_types(prior.loc.dtype, given[0].dtype))
            multitask.append(outputs_of(prior) is not None)
            if split:
                summands[:] = sorted({term.summand for term in Reading(prior.lazy_covariance_matrix).terms})
                centre = torch.zeros_like(centre)
            return centre.reshape(*shape, *centre.shape[1:]), features_of(prior.lazy_covariance_matrix)

        def spread(responses: Tensor) -> Tensor:
            assert mean is not None
            moves = responses if split else responses + mean.design(tuple(x.flatten(0, len(shape) - 1) for x in inputs))
            return moves @ mean.narrowing

        wanted = torch.is_grad_enabled() and gpytorch.settings.detach_test_caches.off()
        trainable = [parameter for parameter in self.model.parameters() if parameter.requires_grad] if wanted else []
        if trainable and shape[-1] <= _MOST_TRACKED and (tracked := self.tracked_sources(kwargs, split)) is not None:
            centre, features = read(*inputs)
            return predict(tracked, centre, summands, features, multitask[0], dense=True)
        with torch.set_grad_enabled(torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
            centre, features = through_inputs_only(read, inputs)
            latents = predict(sources, centre, summands, features, multitask[0], spread=spread)
        return [refusing_gradients(each, trainable, _NO_GRADIENTS) for each in latents] if trainable else latents

    def tracked_sources(self, kwargs: dict[str, Any], split: bool) -> Sources | None:
        """As `sources`, with gradients in the parameters. None where those are not known."""
        predictor, model = self.predictor(kwargs, split), self.model
        known = predictor.posterior.design
        graphs = {c.signature: graph for c, graph in zip(known.components, known.layout.graphs, strict=True)}

        def read() -> LatentObservations:
            prior = self.prior(*self.data.inputs, **kwargs)
            design = Design(
                Structure(Reading(prior.lazy_covariance_matrix), split), graphs, known.layout, is_tracked=True
            )
            return LatentObservations(self.observations(outputs_of(prior)), finite_mean(prior), design)

        kind = model._choices.kind(self.observations(predictor.outputs))
        trainable = [each for each in model.parameters() if each.requires_grad]
        posterior = predictor.posterior.tracking(read, kind, model.solver, trainable)
        return partial(sources_of, posterior, predictor.geometries, None)

    def sources(self, kwargs: dict[str, Any], split: bool, mean: UncertainMean | None) -> Sources:
        """What takes the posterior to test points."""
        predictor = self.predictor(kwargs, split)
        response = None if mean is None else mean.response(self, predictor.posterior.approximation)
        return partial(sources_of, predictor.posterior, predictor.geometries, response)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _new_predictor(self, kwargs: dict[str, Any], split: bool) -> Predictor:
        model, inputs = self.model, self.data.inputs
        prior = self.prior(*inputs, **kwargs)
        observations = self.observations(outputs_of(prior))
        structure = Structure(Reading(prior.lazy_covariance_matrix, frozen=True), split)
        refuse_interacting_rows(partial(self.prior, **kwargs), inputs, prior.mean, structure.features)
        graphs = self.graphs(structure, None if split or model.refresh_schedule is None else ANY_CHANGE)
        data = LatentObservations(observations, finite_mean(prior), self.design(structure, graphs))
        geometries = self.geometries(structure)
        if self.cache.nearby is None:  # Predictions must not depend on the course of training.
            data.design.layout, start = data.design.layout.afresh(), Start()
        else:
            start = self.cache.nearby.on(data.design)
        kind, options = model._choices.kind(observations), _prediction_options(model)
        widths = self.cache.widths or model.num_neighbors
        posterior = Posterior(data, geometries, kind, model.solver, options, widths, self.data.seed, start)
        refuse_white_noise(model, data.design, posterior.precision, posterior.mode, is_final=True)
        if self._part is None and model._choices.is_open and not (split or self.cache.keeps_choices):
            trial = Trial(data, geometries, posterior.precision, posterior.mode, posterior.sites)
            if self.adopt(self.judged([trial])):
                return self._new_predictor(kwargs, split)
        snapshot = self.snapshot(kwargs) if self._part is None else None
        return Predictor(snapshot, posterior, geometries, structure, [], outputs_of(prior), {})
