"""From `forward` to the evidence, on one set of rows."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..._entry import entry_point
from ..._errors import renumbered
from ..._inputs import as_inputs_like, as_targets
from ..._warnings import quietly
from ...adapter.insides import submodule
from ...adapter.terms import Reading
from ...numerics.inference import (
    Diagnostics,
    Evidence,
    LatentObservations,
    Observations,
    Start,
    evidence_of,
)
from ...numerics.latent import Design, Geometry, Integrated, Signature, Structure
from ...numerics.latent.structure import is_field
from ...numerics.neighbors import Locations, NeighborGraph
from .cache import Cache, WarmStart
from .checksum import checksum
from .choices import Choices, Trial, is_checked, most_neighbors
from .data import TrainingData
from .forward import checked_prior, finite_mean, outputs_of
from .graphs import update_graphs
from .misuse import TRAINING_PRIORS, refuse_white_noise
from .module import Model
from .neighborhood import WORTH_A_SEARCH, Searched
from .small import exact_locations

_INPUTS = "_vecchia_inputs"  # The attribute in which a prior carries the arguments of `forward`
NOT_TRAINING_INPUTS = (
    "You must train on the training inputs! To predict, call model.eval() first. For a mini-batch, say which rows it "
    "holds: model(x_batch, train_rows=rows)."
)

Measure = Callable[[Any, Evidence], Tensor]  # Of an engine: a quantity that adds up over independent sets of rows
AddedLoss = Callable[[], Tensor | float]  # Gives the sum of the added loss terms, once `forward` has run


class Total(NamedTuple):
    """The log marginal likelihood with the added loss terms, in float64.

    Attributes:
        dtype: that of the prior's mean.
        targets: how many are present.
        share: of the training rows. It is less than one for a mini-batch or a sample of the blocks.
        evidence: None if the rows came in blocks.
        measured: gives the sum of a `Measure` over the blocks, if one was asked for.
        integrated: the posterior mean of any `Integrated` changes.
    """

    value: Tensor
    dtype: torch.dtype
    targets: int
    share: float
    diagnostics: Diagnostics
    evidence: Evidence | None
    measured: Callable[[], Tensor] | None
    integrated: Tensor


def inputs_of(prior: MultivariateNormal) -> tuple[Tensor, ...]:
    """The arguments of the `forward` that gave this prior, or nothing if the user built it."""
    return getattr(prior, _INPUTS, ())


class Evaluator:
    """Works on all of a model's training rows at once, or on a `part` of them with a `cache` of its own."""

    def __init__(self, model: Model, part: TrainingData | None = None, cache: Cache | None = None) -> None:
        self.model, self._part, self.may_be_small = model, part, part is None  # Blocks must all have one form.
        self.cache = cache or (model._vecchia_cache if part is None else Cache(held=True))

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
    def holding_neighbors(self, tolerance: float = 0.0) -> Iterator[None]:
        """Within this block, evaluations do not count as steps, so no scheduled search happens.

        Args:
            tolerance: as in `Start`.
        """
        cache = self.cache
        before, cache.held, cache.tolerance = (cache.held, cache.tolerance), True, tolerance
        try:
            yield
        finally:
            cache.held, cache.tolerance = before

    def step(self) -> bool:
        """Count a training step, and say whether a search is due."""
        self.cache.steps, self.cache.analysis = self.cache.steps + 1, None
        return self.model.refresh_schedule is not None and self.model.refresh_schedule.is_due(self.cache.steps - 1)

    def search_if_stale(self, tolerance: float) -> bool:
        """Find new neighbours if the metric has moved by more, and say whether it had."""
        before = self.cache.graphs
        fields = (each.graph for key, each in before.items() if key is None or is_field(key))
        if self.model.refresh_schedule is None or not any(isinstance(each, NeighborGraph) for each in fields):
            return False
        self.graphs(self.structure(), tolerance)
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
    ) -> dict[Signature, Locations]:
        """The graphs, each searched again if it is missing or invalid, or its metric distorted beyond `tolerance`.

        A small model needs no neighbours, and gets only the locations.
        """
        model, data, exact = self.model, self.data._replace(inputs=inputs or self.data.inputs), None
        rows, geometries = checksum(data.inputs), self.geometries(structure)
        kept = self.cache.graphs if rows == self.cache.checksum else {}
        if self.may_be_small and model.solver.takes_dense:
            known = {key: each.graph for key, each in kept.items()}
            exact = exact_locations(
                known, data, structure, geometries, model._choices, partial(self._is_compact, structure)
            )
        if exact is None:
            found = update_graphs(kept, data, geometries, model.num_neighbors, tolerance, structure.is_one_field)
        else:
            found = {key: Searched(each, each.rows[:0]) for key, each in exact.items()}
        self.cache.keep(found, rows)
        return {signature: found[signature].graph for signature in structure.signatures}

    def _is_compact(self, structure: Structure) -> bool:
        """Whether the outputs of a small model can be worked on one by one. Integrated coefficients would join them."""
        if (mean := self.model._declared_mean()) is not None and mean.is_integrated:
            return False
        rows = self.observations(structure.outputs)
        return rows.is_compact and rows.family.known_log_concave

    def design(
        self,
        structure: Structure,
        graphs: dict[Signature, Locations] | None = None,
        integrated: Integrated | None = None,
    ) -> Design:
        """The components on its rows, by default under the present neighbours."""
        design = Design(
            structure, graphs or self.graphs(structure, None), self.cache.layout, integrated, self.cache.pinned
        )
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
        count, changes = evidence.data.rows.count, evidence.mode.value[evidence.data.design.kernel_size :]
        return Total(value, prior.loc.dtype, count, 1.0, evidence.diagnostics, evidence, measured, changes)

    def evidence(
        self, prior: MultivariateNormal, likelihood: gpytorch.likelihoods.Likelihood, targets: Tensor
    ) -> Evidence:
        model, own, cache = self.model, self.data, self.cache
        inputs = inputs_of(prior) or own.inputs  # With `settings.debug` off, they may be other rows.
        observations = Observations(own.narrowed(likelihood), inputs, targets, "target", outputs_of(prior), own.weights)
        structure = Structure(Reading(prior.lazy_covariance_matrix))
        with cache.lock:
            graphs = self.graphs(structure, WORTH_A_SEARCH if self.search_is_due() else None, inputs)
            design = self.design(structure, graphs, model._integrated and model._integrated(inputs))
            data = LatentObservations(observations, finite_mean(prior), design)
            start = Start() if cache.warm_start is None else cache.warm_start.on(data.design)
            start = start._replace(tolerance=max(start.tolerance, cache.tolerance))
        evidence = evidence_of(model._choices.kind(observations), data, model.solver, own.seed, start)
        evidence = evidence._replace(diagnostics=replace(evidence.diagnostics, inference=self.inference))
        sites = evidence.sites if evidence.kind.uses_variances and evidence.mode.converged else None
        cache.warm_start = WarmStart.at(data.design, evidence.mode.value, sites)
        return evidence

    def search_is_due(self) -> bool:
        """Count an evaluation as a training step if it is one, and say whether a search is due."""
        return torch.is_grad_enabled() and not self.cache.held and self.step()
