"""The work behind a model: from `forward` to the evidence and the posterior. `fit` and the objectives use it too."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..._entry import entry_point
from ..._errors import renumbered
from ..._inputs import as_inputs_like, as_targets, points_shape
from ..._warnings import quietly
from ...adapter.insides import submodule
from ...adapter.terms import Reading, features_of
from ...numerics.inference import (
    Approximation,
    Diagnostics,
    Evidence,
    LatentObservations,
    Observations,
    Start,
    evidence_of,
)
from ...numerics.latent import Design, Geometry, Signature, Structure
from ...numerics.neighbors import NeighborGraph
from ..prediction import Posterior, PredictionOptions, Sources, predict, sources_of
from .cache import Cache, WarmStart
from .choices import Choices, Trial, is_checked, most_neighbors
from .data import TrainingData
from .forward import checked_prior, finite_mean, outputs_of, widened
from .gradients import refusing_gradients, through_inputs_only
from .graphs import update_graphs
from .misuse import TRAINING_PRIORS, refuse_interacting_rows, refuse_white_noise
from .module import Model
from .neighborhood import ANY_CHANGE, WORTH_A_SEARCH
from .snapshot import Snapshot, stand_in

_INPUTS = "_vecchia_inputs"  # The attribute in which a prior carries the arguments of `forward`
_T = TypeVar("_T")
NOT_TRAINING_INPUTS = (
    "You must train on the training inputs! To predict, call model.eval() first. For a mini-batch, say which rows it "
    "holds: model(x_batch, train_rows=rows)."
)

_MOST_TRACKED = 2048  # Test points
_NO_GRADIENTS = (
    f"Predictions have gradients in the parameters only for up to {_MOST_TRACKED:,} points at a time, and without "
    "a block_size. Leave detach_test_caches on to go without them."
)

Measure = Callable[["Engine", Evidence], Tensor]  # A quantity that adds up over independent sets of rows
PosteriorWork = Callable[["Engine", Approximation], tuple[Tensor, ...]]
Combine = Callable[[Tensor, Tensor], Tensor]
AddedLoss = Callable[[], Tensor | float]  # Gives the sum of the added loss terms, once `forward` has run


class Total(NamedTuple):
    """The log marginal likelihood with the added loss terms, in float64.

    Attributes:
        dtype: that of the prior's mean.
        targets: how many are present.
        share: of the training rows. It is less than one for a mini-batch or a sample of the blocks.
        evidence: None if the rows came in blocks.
        measured: gives the sum of a `Measure` over the blocks, if one was asked for.
    """

    value: Tensor
    dtype: torch.dtype
    targets: int
    share: float
    diagnostics: Diagnostics
    evidence: Evidence | None
    measured: Callable[[], Tensor] | None


class UncertainMean(Protocol):
    """How f moves with the coefficients of the prior mean. `Coefficients` documents the members."""

    @property
    def narrowing(self) -> Tensor: ...

    def design(self, inputs: tuple[Tensor, ...]) -> Tensor: ...

    def response(self, engine: "Engine", posterior: Approximation) -> Tensor: ...


def inputs_of(prior: MultivariateNormal) -> tuple[Tensor, ...]:
    """The arguments of the `forward` that gave this prior, or nothing if the user built it."""
    return getattr(prior, _INPUTS, ())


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


class Engine:
    """Works on all of a model's training rows at once, or on a `part` of them with a `cache` of its own.

    Its methods are also the interface of the engines in `composite`, which divide the rows and may share them among
    processes. So the defaults of the first few are those of one process and one set of rows.
    """

    is_first_rank = True

    def __init__(self, model: Model, part: TrainingData | None = None, cache: Cache | None = None) -> None:
        self.model, self._part = model, part
        self.cache = cache or (model._vecchia_cache if part is None else Cache(held=True))

    def together(self) -> AbstractContextManager[None]:
        """A context in which an error on one rank reaches the others, so that none is left waiting."""
        return nullcontext()

    def recover_from(self, error: Exception) -> None:
        """Call this before going on from an error. If only some ranks have met it, all end with its message."""

    def on_first_rank(self, step: str, work: Callable[[], _T]) -> _T:
        """Give every rank the result of `work`, which only the first runs."""
        return work()

    def share_parameters(self) -> None:
        """Give all the ranks the first one's parameters and buffers."""

    def pilot(self) -> "Engine":
        """The engine of a sample that fits in memory and shows the data's traits, for starting values and reviews."""
        return self

    def sample_shares(self) -> list[float]:
        """The growing shares of the rows on which a fit gains time by starting."""
        return []

    def fold(self, step: str, work: Callable[["Engine"], _T], combine: Callable[[_T, _T], _T]) -> _T:
        """The results of `work` on parts that together hold each training row once, combined."""
        return work(self)

    def fold_posteriors(
        self, step: str, work: PosteriorWork, combine: Combine = torch.add, evidence: Evidence | None = None
    ) -> tuple[Tensor, ...]:
        """The results of `work` on the posterior of each set of rows that the objective treats as independent.

        Args:
            combine: joins two sets' results, tensor by tensor.
            evidence: that of an evaluation at the present parameters, which spares the predictor.
        """
        return work(self, (evidence or self.predictor({}).posterior).approximation)

    def by_row(self, step: str, work: Callable[["Engine", int], Tensor]) -> Tensor:
        """Values for every training row. `work` gets an engine and its number, and gives those of that one's rows."""
        return work(self, 0)

    def regions(self, inputs: tuple[Tensor, ...]) -> Iterator[tuple[Tensor, "Engine"]]:
        """The places of groups of test points, each with the engine whose posterior serves it jointly."""
        yield torch.arange(len(inputs[0]), device=inputs[0].device), self

    def block_rows(self) -> list[Tensor]:
        """The places in the training data of each set of rows that the objective treats as independent."""
        return [self.rows]

    def is_divided(self) -> bool:
        """Whether there are several such sets."""
        return False

    def review(self, **kwargs: Any) -> bool:
        """Warn if the way in which the rows are divided does not suit the present parameters, and say if so."""
        return False

    @property
    def data(self) -> TrainingData:
        model = self.model
        if self._part is not None:
            return self._part
        if model.train_inputs is None or model.train_targets is None:
            raise RuntimeError("There is no training data. Call set_train_data().")
        given = model.train_inputs, model.train_targets, model._train_weights
        return TrainingData(*given, self.input_kinds, model.ordering, model.seed)

    @property
    def input_kinds(self) -> tuple[Tensor, ...]:
        """Tensors with the dtype, the device and the shape of a row that `forward` gets."""
        return self.model._input_kinds or self.model.train_inputs or ()

    @property
    def rows(self) -> Tensor:
        """The places in the training data of those that it works on."""
        return torch.arange(self.data.size, device="cpu") if self.data.places is None else self.data.places

    @property
    def inference(self) -> str:
        """The kind in use."""
        return self.model._choices.in_use

    def check_is_due(self) -> bool:
        """Count a call of the objective, unless it is a fit's, and say whether the choices are due for a check."""
        if (cache := self.model._vecchia_cache).held:
            return False
        cache.calls += 1
        return is_checked(cache.calls)

    def trial(self, evidence: Evidence) -> Trial:
        geometries = self.geometries(evidence.data.design.structure)
        return Trial(evidence.data, geometries, evidence.mode.system.precision, evidence.mode.value, evidence.sites)

    def reconsider(self, evidence: Evidence | None = None, **kwargs: Any) -> bool:
        """Let "auto" choose at the present parameters, given any `evidence` there, and say whether anything changed."""
        if not self.model._choices.is_open:
            return False
        return self.adopt(self.judged([self.trial(evidence or self.quiet_evidence(kwargs))]))

    def judged(self, trials: Iterable[Trial]) -> Choices:
        return self.model._choices.judged(trials, self.model.solver, most_neighbors(self.data.size))

    def adopt(self, choices: Choices) -> bool:
        """Make these the model's, and say whether they are new."""
        model = self.model
        before, model._choices = model._choices, choices
        if model.diagnostics is not None and model.diagnostics.inference != choices.in_use:
            model.diagnostics = replace(model.diagnostics, inference=choices.in_use)
        return choices != before

    @torch.no_grad()
    def quiet_evidence(self, kwargs: dict[str, Any]) -> Evidence:
        with quietly(), renumbered(self.rows):
            return self.evidence(self.prior(*self.data.inputs, **kwargs), self.model.likelihood, self.data.targets)

    @contextmanager
    def holding_neighbors(self) -> Iterator[None]:
        """Within this block, evaluations do not count as steps, so no scheduled search happens."""
        before, self.cache.held = self.cache.held, True
        try:
            yield
        finally:
            self.cache.held = before

    def step(self) -> bool:
        """Count a training step, and say whether a search is due."""
        self.cache.steps += 1
        return self.model.refresh_schedule is not None and self.model.refresh_schedule.is_due(self.cache.steps - 1)

    def search_if_stale(self) -> bool:
        """Find new neighbours if the metric has moved enough, and say whether it had."""
        before = self.cache.graphs
        if self.model.refresh_schedule is None or not before:
            return False
        self.graphs(self.structure(), WORTH_A_SEARCH)
        return self.cache.graphs is not before

    def refresh(self, **kwargs: Any) -> None:
        """Find new neighbours in any case."""
        with self.cache.lock:
            self.graphs(self.structure(**kwargs), -math.inf)

    def bookmark(self) -> Callable[[], None]:
        """A function that brings back the present neighbours."""
        kept = {name: getattr(self.cache, name) for name in self.cache.NEIGHBORS}
        return lambda: vars(self.cache).update(kept)

    @entry_point
    def prior(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        prior = checked_prior(self.model, inputs, kwargs)
        setattr(prior, _INPUTS, inputs)
        return prior

    def training_prior(self, values: tuple[Any, ...], kwargs: dict[str, Any]) -> MultivariateNormal:
        """What a call of the model on all its training inputs gives in training mode."""
        inputs = as_inputs_like(values, self.input_kinds)
        if gpytorch.settings.debug.on() and not all(map(torch.equal, inputs, self.input_kinds)):
            raise RuntimeError(NOT_TRAINING_INPUTS)
        prior = self.prior(*inputs, **kwargs)
        prior.__class__ = TRAINING_PRIORS.get(type(prior), type(prior))
        return prior

    def whole_prior(self, share: float = 1.0) -> MultivariateNormal:
        """The prior of its own rows. With one of `sample_shares`, the objective takes in only that sample."""
        return self.prior(*self.data.inputs)

    def observations(
        self, outputs: int | None, likelihood: gpytorch.likelihoods.Likelihood | None = None
    ) -> Observations:
        """The training rows, under the model's likelihood unless given another."""
        data = self.data
        likelihood = data.narrowed(self.model.likelihood if likelihood is None else likelihood)
        return Observations(likelihood, data.inputs, data.targets, "train_targets", outputs, data.weights)

    def structure(self, **kwargs: Any) -> Structure:
        return Structure(Reading(self.prior(*self.data.inputs, **kwargs).lazy_covariance_matrix))

    def geometries(self, structure: Structure) -> list[Geometry]:
        metric = submodule(self.model, "neighbor_metric")  # The class attribute would hide a module.
        metric = self.model.neighbor_metric if metric is None else metric
        return [Geometry(structure, signature, metric) for signature in structure.signatures]

    def graphs(
        self, structure: Structure, tolerance: float | None, inputs: tuple[Tensor, ...] = ()
    ) -> dict[Signature, NeighborGraph]:
        """The graphs, each searched again if it is missing or invalid, or its metric distorted beyond `tolerance`."""
        data, m = self.data._replace(inputs=inputs or self.data.inputs), self.model.num_neighbors
        found = update_graphs(self.cache, data, self.geometries(structure), m, tolerance, structure.is_one_field)
        return {signature: found[signature].graph for signature in structure.signatures}

    def design(self, structure: Structure, graphs: dict[Signature, NeighborGraph] | None = None) -> Design:
        """The components on its rows, by default under the present neighbours."""
        design = Design(structure, graphs or self.graphs(structure, None), self.cache.layout)
        self.cache.layout = design.layout
        return design

    def total(
        self,
        prior: MultivariateNormal,
        likelihood: gpytorch.likelihoods.Likelihood,
        targets: Any,
        added_loss: AddedLoss | None = None,
        measure: Measure | None = None,
    ) -> Total:
        """The objective's sum over the rows, given their prior."""
        inputs = self.data.inputs
        if prior.mean.shape[: None if outputs_of(prior) is None else -1] != inputs[0].shape[:1]:
            raise ValueError(
                "The objective needs the prior at the training inputs: pass model(train_x) in training mode."
            )
        evaluate = partial(self.evidence, prior, likelihood, as_targets(targets, "target", inputs[0]))
        evidence = evaluate()
        if self.check_is_due():
            refuse_white_noise(self.model, evidence.data.design, evidence.mode.system.precision, evidence.mode.value)
            if self.reconsider(evidence):
                with self.holding_neighbors():
                    evidence = evaluate()
        value = evidence.value if added_loss is None else evidence.value + added_loss()
        evidence, self.model.diagnostics = evidence._replace(value=evidence.value.detach()), evidence.diagnostics
        measured = None if measure is None else partial(measure, self, evidence)
        return Total(value, prior.loc.dtype, evidence.data.rows.count, 1.0, evidence.diagnostics, evidence, measured)

    def evidence(
        self, prior: MultivariateNormal, likelihood: gpytorch.likelihoods.Likelihood, targets: Tensor
    ) -> Evidence:
        model, own, cache = self.model, self.data, self.cache
        inputs = inputs_of(prior) or own.inputs  # With `settings.debug` off, they may be other rows.
        observations = Observations(own.narrowed(likelihood), inputs, targets, "target", outputs_of(prior), own.weights)
        structure = Structure(Reading(prior.lazy_covariance_matrix))
        with cache.lock:
            graphs = self.graphs(structure, WORTH_A_SEARCH if self.search_is_due() else None, inputs)
            data = LatentObservations(observations, finite_mean(prior), self.design(structure, graphs))
            start = Start() if cache.warm_start is None else cache.warm_start.on(data.design)
        evidence = evidence_of(model._choices.kind(observations), data, model.solver, own.seed, start)
        evidence = evidence._replace(diagnostics=replace(evidence.diagnostics, inference=self.inference))
        sites = evidence.sites if evidence.kind.uses_variances and evidence.mode.converged else None
        cache.warm_start = WarmStart.at(data.design, evidence.mode.value, sites)
        return evidence

    def search_is_due(self) -> bool:
        """Count an evaluation as a training step if it is one, and say whether a search is due."""
        return torch.is_grad_enabled() and not self.cache.held and self.step()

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

    def start_from(self, other: "Engine", tolerance: float = 0.0) -> None:
        """Let a copy's next evaluation and posterior start from the `other`'s. `tolerance` is as in `Start`."""
        posterior, cache = other.predictor({}).posterior, self.cache
        cache.graphs, cache.checksum, cache.layout = other.cache.graphs, other.cache.checksum, posterior.design.layout
        start = WarmStart.at(posterior.design, posterior.mode, posterior.sites)
        cache.warm_start = cache.nearby = start._replace(tolerance=tolerance)
        cache.keeps_choices = True

    def remembered(self, name: str, build: Callable[[], _T]) -> _T:
        """The result of `build`, which is kept for as long as the posterior is, and the same parameters train."""
        key = name, *(parameter.requires_grad for parameter in self.model.parameters())
        with self.cache.lock:
            derived = self._posteriors().derived
            if key not in derived:
                derived[key] = build()
            return derived[key]

    def _posteriors(self) -> Any:
        """What the cache keeps as its `predictor`, brought up to date."""
        return self.predictor({})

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
            design = Design(Structure(Reading(prior.lazy_covariance_matrix), split), graphs, known.layout)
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
        posterior = Posterior(data, geometries, kind, model.solver, options, model.num_neighbors, self.data.seed, start)
        refuse_white_noise(model, data.design, posterior.precision, posterior.mode, is_final=True)
        if self._part is None and model._choices.is_open and not (split or self.cache.keeps_choices):
            trial = Trial(data, geometries, posterior.precision, posterior.mode, posterior.sites)
            if self.adopt(self.judged([trial])):
                return self._new_predictor(kwargs, split)
        snapshot = Snapshot(model, *self.watched(kwargs)) if self._part is None else None
        return Predictor(snapshot, posterior, geometries, structure, [], outputs_of(prior), {})
