"""The work behind a model: from `forward` to the evidence and the posterior. `fit` and the objectives use it too."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from .._entry import entry_point
from .._errors import NonFiniteError, UnsupportedError, first_bad_row
from .._inputs import as_targets, require_device, warn_if_coarse
from .._shadow import narrow_tensors, with_lazy_kernels
from ..inference import Evidence, LatentObservations, Observations, Start, method_named
from ..latent import Design, Geometry, Metric, Reading, Signature, Structure, features_of
from ..neighbors import NeighborGraph
from ..prediction import Posterior, predict
from .checksum import checksum
from .fallback import usable_options, usable_solver
from .neighborhood import ANY_CHANGE, WORTH_A_SEARCH, Searched
from .promotion import is_dtype_clash, promoted
from .snapshot import Snapshot

if TYPE_CHECKING:
    from .gp import VecchiaGP

_INPUTS = "_vecchia_inputs"  # The attribute in which a prior carries the arguments of `forward`


class Predictor(NamedTuple):
    snapshot: Snapshot
    posterior: Posterior
    geometries: list[Geometry]
    structure: Structure
    split: list["Predictor"]  # The same with the summands kept apart, once `components` has needed it


class Engine:
    """Keeps nothing itself: the neighbours, the warm start and the posterior stay with the model."""

    def __init__(self, model: "VecchiaGP") -> None:
        self.model = model

    @property
    def inference(self) -> str:
        return self.model._inference

    @contextmanager
    def holding_neighbors(self) -> Iterator[None]:
        """Within this block, evaluations do not count as steps, so no scheduled search happens."""
        neighborhood = self.model._neighborhood
        neighborhood.held = True
        try:
            yield
        finally:
            neighborhood.held = False

    def step(self) -> bool:
        """Count a training step, and say whether a search is due."""
        return self.model._neighborhood.step(self.model.refresh_schedule)

    def search_if_stale(self) -> bool:
        before = self.model._neighborhood.graphs
        if self.model.refresh_schedule is None or not before:
            return False
        self.graphs(self.structure(), self.training_data()[0], WORTH_A_SEARCH)
        return self.model._neighborhood.graphs is not before

    def refresh(self) -> None:
        with self.model._cache_lock:
            self.graphs(self.structure(), self.training_data()[0], -math.inf)

    def bookmark(self) -> Callable[[], None]:
        """A function that brings back the present neighbours."""
        neighborhood = self.model._neighborhood
        kept = dict(vars(neighborhood))
        return lambda: vars(neighborhood).update(kept)

    def run_forward(self, inputs: tuple[Tensor, ...], kwargs: dict[str, Any], lazy: bool = False) -> Any:
        """Run `forward`. If it fails because float64 meets a narrower type, the model becomes float64."""

        def run(arguments: tuple[Tensor, ...]) -> Any:
            return (with_lazy_kernels(self.model) if lazy else self.model)._call_forward(*arguments, **kwargs)

        try:
            return run(inputs)
        except RuntimeError as error:
            if not is_dtype_clash(error):
                raise
        with self.model._cache_lock, promoted(narrow_tensors(self.model)):
            result = run(_widened(inputs))
            with torch.inference_mode(False):
                self.model.train_inputs = self.model.train_inputs and _widened(self.model.train_inputs)
            return result

    @entry_point
    def prior(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        for name, parameter in self.model.named_parameters():
            require_device(parameter, f"The parameter {name}", inputs[0])
        prior = self.run_forward(inputs, kwargs, lazy=True)
        if not isinstance(prior, MultivariateNormal):
            raise TypeError(f"forward must return a MultivariateNormal, not {type(prior).__name__}.")
        multitask = isinstance(prior, MultitaskMultivariateNormal)
        if prior.mean.shape[: -1 if multitask else None] != inputs[0].shape[:1]:
            raise UnsupportedError(
                f"forward must give one mean for each of {len(inputs[0])} rows, not {tuple(prior.mean.shape)}. Batched "
                "models are not supported. For several outputs, return a MultitaskMultivariateNormal, as "
                "`MultitaskMultivariateNormal.from_batch_mvn` makes from a batch."
            )
        by_output = isinstance(prior.lazy_covariance_matrix, BlockDiagLinearOperator)
        if multitask and prior._interleaved == by_output:
            raise UnsupportedError("forward's `interleaved` does not match its covariance. Leave it at its default.")
        setattr(prior, _INPUTS, inputs)
        return prior

    def training_data(self) -> tuple[tuple[Tensor, ...], Tensor]:
        if self.model.train_inputs is None or self.model.train_targets is None:
            raise RuntimeError("There is no training data. Call set_train_data().")
        return self.model.train_inputs, self.model.train_targets

    @property
    def weights(self) -> Tensor | None:
        return self.model._train_weights

    def observations(self, likelihood: gpytorch.likelihoods.Likelihood, outputs: int | None) -> Observations:
        """The training rows."""
        return Observations(likelihood, *self.training_data(), "train_targets", outputs, self.weights)

    @property
    def metric(self) -> Metric | None:
        return self.model._modules.get(
            "neighbor_metric", self.model.neighbor_metric
        )  # The class attribute would hide a module.

    def structure(self) -> Structure:
        return Structure(Reading(self.prior(*self.training_data()[0]).lazy_covariance_matrix))

    def geometries(self, structure: Structure) -> list[Geometry]:
        return [Geometry(structure, signature, self.metric) for signature in structure.signatures]

    def search(self, geometry: Geometry, inputs: tuple[Tensor, ...]) -> Searched:
        model, keys = self.model, geometry.keys
        if geometry.learned:  # Features that have collapsed together may part again, unless their inputs are equal too.
            keys = torch.cat([*(x.double() for x in inputs), keys], 1)
        choices = (
            geometry.num_neighbors(model.num_neighbors),
            model.ordering if geometry.is_field else "random",
            model.seed,
        )
        return Searched(NeighborGraph.search(keys, geometry.search_coordinates(), *choices), geometry.witnesses())

    def _still_good(self, known: Searched, geometry: Geometry, tolerance: float | None) -> bool:
        m = max(min(geometry.num_neighbors(self.model.num_neighbors), len(known.graph.rows) - 1), 1)
        if known.graph.pattern.host.shape[1] != m or (tolerance is not None and known.is_stale(geometry, tolerance)):
            return False
        return known.graph.merges_only_equal(geometry.keys)

    def graphs(
        self, structure: Structure, inputs: tuple[Tensor, ...], tolerance: float | None
    ) -> dict[Signature, NeighborGraph]:
        """The graphs, each searched again if it is missing or invalid, or its metric distorted beyond `tolerance`."""
        model, neighborhood, rows = self.model, self.model._neighborhood, checksum(inputs)
        kept = neighborhood.graphs if rows == neighborhood.checksum else {}
        found: dict[Signature | None, Searched] = {}
        for geometry in self.geometries(structure):
            known = kept.get(geometry.signature) or (kept.get(None) if structure.is_one_field else None)
            if known is not None and known.graph.pattern.device != geometry.keys.device:
                known = known._replace(graph=known.graph.on(geometry.keys.device))
            good = known is not None and self._still_good(known, geometry, tolerance)
            found[geometry.signature] = known if known is not None and good else self.search(geometry, inputs)
        if found.keys() != kept.keys() or any(found[signature] is not kept[signature] for signature in found):
            model._predictor, model._last_mode = None, model._last_mode if kept else None
            neighborhood.graphs, neighborhood.layout, neighborhood.checksum = found, None, rows
        return {signature: found[signature].graph for signature in structure.signatures}

    def _data(
        self,
        prior: MultivariateNormal,
        observations: Observations,
        structure: Structure,
        graphs: dict[Signature, NeighborGraph],
    ) -> LatentObservations:
        design = Design(structure, graphs, self.model._neighborhood.layout)
        self.model._neighborhood.layout = design.layout
        return LatentObservations(observations, _finite_mean(prior), design)

    def evidence(
        self, prior: MultivariateNormal, likelihood: gpytorch.likelihoods.Likelihood, targets: Any
    ) -> Evidence:
        model, inputs = self.model, self.training_data()[0]
        if prior.mean.shape[: None if outputs_of(prior) is None else -1] != inputs[0].shape[:1]:
            raise ValueError(
                "The objective needs the prior at the training inputs: pass model(train_x) in training mode."
            )
        inputs = getattr(prior, _INPUTS, inputs)  # With `settings.debug` off, they may be other rows.
        observations = Observations(
            likelihood, inputs, as_targets(targets, "target", inputs[0]), "target", outputs_of(prior), self.weights
        )
        structure = Structure(Reading(prior.lazy_covariance_matrix))
        with model._cache_lock:
            due = torch.is_grad_enabled() and not model._neighborhood.held and self.step()
            graphs = self.graphs(structure, inputs, WORTH_A_SEARCH if due else None)
            data = self._data(prior, observations, structure, graphs)
            values, sites = model._last_mode or (None, None)
            start = Start(data.design.from_rows(values), sites)
        evidence = method_named(model._inference).evidence(
            data, usable_solver(model.solver, structure), model.seed, start
        )
        model._last_mode = (
            data.design.by_block(evidence.mode.value[:, None])[:, :, 0],
            evidence.sites if evidence.sites.cavity is not None and evidence.mode.converged else None,
        )
        model.diagnostics = evidence.diagnostics
        return evidence

    def predictor(self, kwargs: dict[str, Any], split: bool = False) -> Predictor:
        """The posterior at the present parameters. If `split`, no component spans two summands of the kernel."""
        model = self.model
        context = model.solver.accuracy, model._inference, *sorted(kwargs), *kwargs.values()
        with model._cache_lock:
            known = model._predictor
            if known is None or not known.snapshot.matches(model, *context):
                known = model._predictor = self._new_predictor(kwargs, context, split=False)
            if not (split and known.structure.mixes_summands):
                return known
            if not known.split:
                known.split.append(self._new_predictor(kwargs, context, split=True))
            return known.split[0]

    def predict(
        self, inputs: tuple[Tensor, ...], kwargs: dict[str, Any], split: bool = False
    ) -> list[MultivariateNormal]:
        """The latent distribution of f, or if `split`, that of each summand of the kernel."""
        _, posterior, geometries, structure, _ = self.predictor(kwargs, split)
        if self.training_data()[0][0].dtype != inputs[0].dtype:  # The model has just been promoted.
            inputs = _widened(inputs)
        with torch.set_grad_enabled(torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
            prior = self.prior(*(x.flatten(0, -2) for x in inputs), **kwargs)
            features = features_of(prior.lazy_covariance_matrix)
            mean = _finite_mean(prior).to(torch.promote_types(prior.loc.dtype, inputs[0].dtype))
            mean = mean.reshape(*inputs[0].shape[:-1], *mean.shape[1:])
            summands: list[Any] = sorted({term.summand for term in structure.terms}) if split else [None]
            means = [torch.zeros_like(mean) if split else mean] * len(summands)
            coordinates = [geometry.coordinates(features) for geometry in geometries]
            return predict(posterior, means, summands, features, coordinates, outputs_of(prior) is not None)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _new_predictor(self, kwargs: dict[str, Any], context: tuple[Any, ...], split: bool) -> Predictor:
        model, inputs = self.model, self.training_data()[0]
        prior = self.prior(*inputs, **kwargs)
        observations = self.observations(model.likelihood, outputs_of(prior))
        structure = Structure(Reading(prior.lazy_covariance_matrix, frozen=True), split)
        graphs = self.graphs(structure, inputs, None if split or model.refresh_schedule is None else ANY_CHANGE)
        data, geometries = self._data(prior, observations, structure, graphs), self.geometries(structure)
        choices = usable_solver(model.solver, structure), usable_options(model.prediction_options, structure)
        posterior = Posterior(
            data, geometries, method_named(model._inference), *choices, model.num_neighbors, model.seed
        )
        return Predictor(Snapshot(model, *context), posterior, geometries, structure, [])


def outputs_of(prior: MultivariateNormal) -> int | None:
    """How many outputs the prior has, or None if its values are scalars."""
    return prior.num_tasks if isinstance(prior, MultitaskMultivariateNormal) else None


def _widened(inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(x.double() if x.is_floating_point() else x for x in inputs)


def _finite_mean(prior: MultivariateNormal) -> Tensor:
    warn_if_coarse(prior.loc, "The mean")
    if (row := first_bad_row(prior.mean.isfinite())) is not None:
        raise NonFiniteError(
            f"The mean is NaN or infinite in row {row}. Check its parameters, and offsets such as log(exposure)."
        )
    return prior.mean.double()
