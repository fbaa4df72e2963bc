"""The work behind a model: from `forward` to the evidence and the posterior. `fit` and the objectives use it too."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._entry import entry_point
from .._errors import renumbered
from .._inputs import as_inputs_like, as_places, as_targets, points_shape
from .._ranks import Ranks
from ..adapter.terms import Reading, features_of
from ..inference import Diagnostics, Evidence, LatentObservations, Observations, Start, method_named
from ..latent import Design, Geometry, Metric, Signature, Structure
from ..neighbors import NeighborGraph
from ..prediction import Posterior, Sources, predict, sources_of
from ..prediction.distribution import PredictiveCovarianceLinearOperator
from .fallback import usable_options, usable_solver
from .forward import checked_prior, finite_mean, outputs_of, widened
from .graphs import update_graphs
from .neighborhood import ANY_CHANGE, WORTH_A_SEARCH
from .part import Part, TrainingData
from .snapshot import Snapshot, stand_in
from .stored_rows import warn_of_stored_rows

if TYPE_CHECKING:
    from .gp import VecchiaGP

_INPUTS = "_vecchia_inputs"  # The attribute in which a prior carries the arguments of `forward`
_ROWS = "_vecchia_rows"  # And that in which a mini-batch's prior carries its places in the training data
_T = TypeVar("_T")
NOT_TRAINING_INPUTS = (
    "You must train on the training inputs! To predict, call model.eval() first. For a mini-batch, say which rows it "
    "holds: model(x_batch, train_rows=rows)."
)

Measure = Callable[["Engine", Evidence], Tensor]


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


class Predictor(NamedTuple):
    snapshot: Snapshot | None  # None for a part, whose model is frozen
    posterior: Posterior
    geometries: list[Geometry]
    structure: Structure
    split: list["Predictor"]  # The same with the summands kept apart, once `components` has needed it


class Engine:
    """Works on all the training rows at once, or on a `part` of them.

    It keeps nothing itself: the neighbours, the warm start and the posterior stay in `state`, which is the model or the
    part.
    """

    def __init__(self, model: "VecchiaGP", part: Part | None = None) -> None:
        self.model = model
        self.state: VecchiaGP | Part = model if part is None else part

    @property
    def ranks(self) -> Ranks:
        """The processes that share the work."""
        return Ranks(alone=True)

    @property
    def data(self) -> TrainingData:
        return TrainingData(*self.training_data(), self.state._train_weights, self.input_kinds)

    @property
    def input_kinds(self) -> tuple[Tensor, ...]:
        """Tensors with the dtype, the device and the shape of a row that `forward` gets."""
        return self.model._input_kinds or self.model.train_inputs or ()

    @property
    def rows(self) -> Tensor:
        """The places in the training data of those that it works on."""
        return self.state.rows if isinstance(self.state, Part) else torch.arange(self.data.size, device="cpu")

    def on_rows(self, data: TrainingData, rows: Tensor) -> "Engine":
        """The engine of these rows by themselves."""
        return Engine(self.model, data.part(rows, self.model.ordering, self.model.seed))

    def share_parameters(self) -> None:
        """Give all the ranks the first one's parameters and buffers."""

    def pilot(self) -> "Engine":
        """The engine of rows that fit in memory and show the data's traits, for starting values and reviews."""
        return self

    def sample_shares(self) -> list[float]:
        """The growing shares of the rows on which a fit gains time by starting."""
        return []

    def fold(self, step: str, work: Callable[["Engine"], _T], combine: Callable[[_T, _T], _T]) -> _T:
        """The results of `work` on parts that together hold each training row once, combined."""
        return work(self)

    def by_row(self, step: str, work: Callable[["Engine", int], Tensor]) -> Tensor:
        """Values for every training row. `work` gets an engine and its number, and gives those of that one's rows."""
        return work(self, 0)

    def regions(self, inputs: tuple[Tensor, ...]) -> Iterator[tuple[Tensor, "Engine"]]:
        """The places of groups of test points, each with the engine whose posterior serves it jointly."""
        yield torch.arange(len(inputs[0]), device=inputs[0].device), self

    def review(self, **kwargs: Any) -> bool:
        """Warn if the way in which the rows are divided does not suit the present parameters, and say if so."""
        return False

    @property
    def inference(self) -> str:
        return self.model._inference

    @contextmanager
    def holding_neighbors(self) -> Iterator[None]:
        """Within this block, evaluations do not count as steps, so no scheduled search happens."""
        neighborhood = self.state._neighborhood
        neighborhood.held = True
        try:
            yield
        finally:
            neighborhood.held = False

    def step(self) -> bool:
        """Count a training step, and say whether a search is due."""
        return self.state._neighborhood.step(self.model.refresh_schedule)

    def search_if_stale(self) -> bool:
        before = self.state._neighborhood.graphs
        if self.model.refresh_schedule is None or not before:
            return False
        self.graphs(self.structure(), self.training_data()[0], WORTH_A_SEARCH)
        return self.state._neighborhood.graphs is not before

    def refresh(self, **kwargs: Any) -> None:
        with self.state._cache_lock:
            self.graphs(self.structure(**kwargs), self.training_data()[0], -math.inf)

    def bookmark(self) -> Callable[[], None]:
        """A function that brings back the present neighbours."""
        neighborhood = self.state._neighborhood
        kept = dict(vars(neighborhood))
        return lambda: vars(neighborhood).update(kept)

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
        return self.prior(*inputs, **kwargs)

    def whole_prior(self, share: float = 1.0) -> MultivariateNormal:
        """The same for the model's own inputs. With one of `sample_shares`, the objective takes in only that sample."""
        return self.prior(*self.training_data()[0])

    def batch_prior(self, values: tuple[Any, ...], rows: Any, kwargs: dict[str, Any]) -> MultivariateNormal:
        """The same for a mini-batch."""
        inputs = as_inputs_like(values, self.input_kinds)
        shape = points_shape(inputs[0], self.input_kinds[0])
        places = as_places(rows, shape, len(self.training_data()[1]))
        prior = self.prior(*inputs, **kwargs)
        setattr(prior, _ROWS, places)
        if places.numel() < self.data.size:
            warn_of_stored_rows(self.model, self.data, kwargs)
        return prior

    def training_data(self) -> tuple[tuple[Tensor, ...], Tensor]:
        if self.state.train_inputs is None or self.state.train_targets is None:
            raise RuntimeError("There is no training data. Call set_train_data().")
        return self.state.train_inputs, self.state.train_targets

    def observations(
        self, outputs: int | None, likelihood: gpytorch.likelihoods.Likelihood | None = None
    ) -> Observations:
        """The training rows, under the model's likelihood unless given another."""
        likelihood = self.likelihood_of_rows(self.model.likelihood if likelihood is None else likelihood)
        return Observations(likelihood, *self.training_data(), "train_targets", outputs, self.state._train_weights)

    def likelihood_of_rows(self, likelihood: gpytorch.likelihoods.Likelihood) -> gpytorch.likelihoods.Likelihood:
        return self.state.narrowed(likelihood) if isinstance(self.state, Part) else likelihood

    @property
    def metric(self) -> Metric | None:
        # The class attribute would hide a module.
        return self.model._modules.get("neighbor_metric", self.model.neighbor_metric)

    def structure(self, **kwargs: Any) -> Structure:
        return Structure(Reading(self.prior(*self.training_data()[0], **kwargs).lazy_covariance_matrix))

    def geometries(self, structure: Structure) -> list[Geometry]:
        return [Geometry(structure, signature, self.metric) for signature in structure.signatures]

    def graphs(
        self, structure: Structure, inputs: tuple[Tensor, ...], tolerance: float | None
    ) -> dict[Signature, NeighborGraph]:
        """The graphs, each searched again if it is missing or invalid, or its metric distorted beyond `tolerance`."""
        geometries, m = self.geometries(structure), self.model.num_neighbors
        found = update_graphs(self.state, geometries, inputs, m, tolerance, structure.is_one_field)
        return {signature: found[signature].graph for signature in structure.signatures}

    def _data(
        self,
        prior: MultivariateNormal,
        observations: Observations,
        structure: Structure,
        graphs: dict[Signature, NeighborGraph],
    ) -> LatentObservations:
        design = Design(structure, graphs, self.state._neighborhood.layout)
        self.state._neighborhood.layout = design.layout
        return LatentObservations(observations, finite_mean(prior), design)

    def total(
        self,
        prior: MultivariateNormal,
        likelihood: gpytorch.likelihoods.Likelihood,
        targets: Any,
        added_loss: Callable[[], Tensor | float] = int,
        measure: Measure | None = None,
    ) -> Total:
        """For the prior of all the training rows, or of a mini-batch."""
        if isinstance(vars(prior).get("_covar"), PredictiveCovarianceLinearOperator):  # A deferred prior has none yet.
            raise RuntimeError("The objective needs the prior, but was given a prediction. Call model.train() first.")
        if (rows := vars(prior).get(_ROWS)) is None:
            return self.total_of_all(prior, likelihood, targets, added_loss, measure)
        inputs, data = getattr(prior, _INPUTS), self.data
        batch = Engine(self.model, data.part(rows, self.model.ordering, self.model.seed, inputs))
        share = len(rows) / data.size
        with renumbered(rows):
            total = batch.total_of_all(prior, likelihood, targets, lambda: share * added_loss(), measure)
        self.model.diagnostics = total.diagnostics
        return total._replace(share=share)

    def total_of_all(
        self,
        prior: MultivariateNormal,
        likelihood: gpytorch.likelihoods.Likelihood,
        targets: Any,
        added_loss: Callable[[], Tensor | float],
        measure: Measure | None,
    ) -> Total:
        inputs = self.training_data()[0]
        if prior.mean.shape[: None if outputs_of(prior) is None else -1] != inputs[0].shape[:1]:
            raise ValueError(
                "The objective needs the prior at the training inputs: pass model(train_x) in training mode."
            )
        evidence = self.evidence(prior, likelihood, as_targets(targets, "target", inputs[0]))
        value, evidence = evidence.value + added_loss(), evidence._replace(value=evidence.value.detach())
        measured = None if measure is None else partial(measure, self, evidence)
        return Total(value, prior.loc.dtype, evidence.data.rows.count, 1.0, evidence.diagnostics, evidence, measured)

    def evidence(
        self, prior: MultivariateNormal, likelihood: gpytorch.likelihoods.Likelihood, targets: Tensor
    ) -> Evidence:
        model, state = self.model, self.state
        inputs = getattr(prior, _INPUTS, self.training_data()[0])  # With `settings.debug` off, they may be other rows.
        observations = Observations(
            self.likelihood_of_rows(likelihood), inputs, targets, "target", outputs_of(prior), state._train_weights
        )
        structure = Structure(Reading(prior.lazy_covariance_matrix))
        with state._cache_lock:
            graphs = self.graphs(structure, inputs, WORTH_A_SEARCH if self.search_is_due() else None)
            data = self._data(prior, observations, structure, graphs)
            values, sites = state._last_mode or (None, None)
            start = Start(data.design.from_rows(values), sites)
        evidence = method_named(model._inference).evidence(
            data, usable_solver(model.solver, structure), state.seed, start
        )
        state._last_mode = (
            data.design.by_component(evidence.mode.value[:, None])[:, :, 0],
            evidence.sites if evidence.sites.cavity is not None and evidence.mode.converged else None,
        )
        state.diagnostics = evidence.diagnostics
        return evidence

    def search_is_due(self) -> bool:
        """Count an evaluation as a training step if it is one, and say whether a search is due."""
        return torch.is_grad_enabled() and not self.state._neighborhood.held and self.step()

    def watched(self, kwargs: dict[str, Any]) -> tuple[Any, ...]:
        """What a posterior depends on, besides the model's parameters, buffers and public attributes."""
        return self.model.solver.accuracy, self.inference, *sorted(kwargs), *kwargs.values(), *self.watched_data()

    def watched_data(self) -> list[Any]:
        inputs, targets = self.training_data()
        return [stand_in(each) for each in (*inputs, targets)]

    def predictor(self, kwargs: dict[str, Any], split: bool = False) -> Predictor:
        """The posterior at the present parameters. If `split`, no component spans two summands of the kernel."""
        with self.state._cache_lock:
            known = self.state._predictor
            if not isinstance(known, Predictor) or self.is_outdated(known.snapshot, kwargs):
                known = self.state._predictor = self._new_predictor(kwargs, split=False)
            if not (split and known.structure.mixes_summands):
                return known
            if not known.split:
                known.split.append(self._new_predictor(kwargs, split=True))
            return known.split[0]

    def is_outdated(self, snapshot: Snapshot | None, kwargs: dict[str, Any]) -> bool:
        return snapshot is not None and not snapshot.matches(self.model, *self.watched(kwargs))

    def predict(
        self, inputs: tuple[Tensor, ...], kwargs: dict[str, Any], split: bool = False
    ) -> list[MultivariateNormal]:
        """The latent distribution of f, or if `split`, that of each summand of the kernel."""
        sources = self.sources(kwargs, split)
        kind = self.input_kinds[0]
        if kind.dtype != inputs[0].dtype:  # The model has just been promoted.
            inputs = widened(inputs)
        shape = points_shape(inputs[0], kind)
        with torch.set_grad_enabled(torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
            prior = self.prior(*(x.flatten(0, len(shape) - 1) for x in inputs), **kwargs)
            mean = finite_mean(prior).to(torch.promote_types(prior.loc.dtype, inputs[0].dtype))
            mean = mean.reshape(*shape, *mean.shape[1:])
            summands: list[Any] = [None]
            if split:
                summands = sorted({term.summand for term in Reading(prior.lazy_covariance_matrix).terms})
                mean = torch.zeros_like(mean)
            features = features_of(prior.lazy_covariance_matrix)
            return predict(sources, mean, summands, features, outputs_of(prior) is not None)

    def sources(self, kwargs: dict[str, Any], split: bool) -> Sources:
        """What takes the posterior to test points."""
        predictor = self.predictor(kwargs, split)
        return partial(sources_of, predictor.posterior, predictor.geometries)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _new_predictor(self, kwargs: dict[str, Any], split: bool) -> Predictor:
        model, inputs = self.model, self.training_data()[0]
        prior = self.prior(*inputs, **kwargs)
        observations = self.observations(outputs_of(prior))
        structure = Structure(Reading(prior.lazy_covariance_matrix, frozen=True), split)
        graphs = self.graphs(structure, inputs, None if split or model.refresh_schedule is None else ANY_CHANGE)
        data, geometries = self._data(prior, observations, structure, graphs), self.geometries(structure)
        choices = usable_solver(model.solver, structure), usable_options(model.prediction_options, structure)
        posterior = Posterior(
            data, geometries, method_named(model._inference), *choices, model.num_neighbors, self.state.seed
        )
        snapshot = Snapshot(model, *self.watched(kwargs)) if self.state is model else None
        return Predictor(snapshot, posterior, geometries, structure, [])
