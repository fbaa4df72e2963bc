"""The work behind a model: from `forward` to the evidence and the posterior. `fit` and the objectives use it too."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from .._entry import entry_point
from .._errors import NonFiniteError, UnsupportedError, first_bad_row
from .._inputs import as_targets, require_device, warn_if_coarse
from .._shadow import narrow_tensors, with_lazy_kernels
from ..inference import Evidence, LatentObservations, Observations, laplace_evidence
from ..latent import Covariance, prior_conditionals
from ..neighbors import NeighborGraph, NeighborIndex
from ..prediction import Posterior, predict
from .checksum import checksum
from .neighborhood import ANY_CHANGE, WORTH_A_SEARCH, Geometry, Metric
from .promotion import is_dtype_clash, promoted
from .snapshot import Snapshot

if TYPE_CHECKING:
    from .gp import VecchiaGP

_INPUTS = "_vecchia_inputs"  # The attribute in which a prior carries the arguments of `forward`


class Engine:
    """Keeps nothing itself: the neighbours, the warm start and the posterior stay with the model."""

    def __init__(self, model: "VecchiaGP") -> None:
        self.model = model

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
        if self.model.refresh_schedule is None or self.model._neighborhood.graph is None:
            return False
        geometry = self.geometry()
        if stale := self.model._neighborhood.is_stale(geometry, WORTH_A_SEARCH):
            self.search(geometry)
        return stale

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
        if isinstance(prior, MultitaskMultivariateNormal) or prior.loc.shape != inputs[0].shape[:1]:
            raise UnsupportedError(
                f"forward must give one mean for each of {len(inputs[0])} rows, not {tuple(prior.mean.shape)}. "
                "Batched and multi-output models are not supported."
            )
        setattr(prior, _INPUTS, inputs)
        return prior

    def training_data(self) -> tuple[tuple[Tensor, ...], Tensor]:
        if self.model.train_inputs is None or self.model.train_targets is None:
            raise RuntimeError("There is no training data. Call set_train_data().")
        return self.model.train_inputs, self.model.train_targets

    @property
    def metric(self) -> Metric | None:
        return self.model._modules.get(
            "neighbor_metric", self.model.neighbor_metric
        )  # The class attribute would hide a module.

    def geometry(self) -> Geometry:
        inputs = self.training_data()[0]
        return Geometry(Covariance(self.prior(*inputs).lazy_covariance_matrix), self.metric, inputs)

    def search(self, geometry: Geometry) -> NeighborGraph:
        keys, inputs = geometry.keys, geometry.inputs or self.training_data()[0]
        if geometry.learned:  # Features that have collapsed together may part again, unless their inputs are equal too.
            keys = torch.cat([*(x.double() for x in inputs), keys], 1)
        graph = NeighborGraph.search(
            keys, geometry.search_coordinates(), self.model.num_neighbors, self.model.ordering, self.model.seed
        )
        with self.model._cache_lock:
            neighborhood, rows = self.model._neighborhood, checksum(inputs)
            if rows != neighborhood.checksum:
                self.model._last_mode = None
            neighborhood.graph, neighborhood.witnesses, neighborhood.checksum = graph, geometry.witnesses(), rows
            self.model._predictor = None
        return graph

    def graph(self, geometry: Geometry, tolerance: float | None) -> NeighborGraph:
        """The graph, searched again if it is missing or invalid, or if the metric is distorted beyond `tolerance`."""
        graph = self.model._neighborhood.graph
        if graph is None or self.model._neighborhood.checksum != checksum(geometry.inputs or self.training_data()[0]):
            return self.search(geometry)
        if tolerance is not None and self.model._neighborhood.is_stale(geometry, tolerance):
            return self.search(geometry)
        graph = self.model._neighborhood.graph = graph.on(geometry.keys.device)
        if graph.pattern.host.shape[1] != max(min(self.model.num_neighbors, len(graph.rows) - 1), 1):
            return self.search(geometry)
        return graph if graph.merges_only_equal(geometry.keys) else self.search(geometry)

    def evidence(
        self, prior: MultivariateNormal, likelihood: gpytorch.likelihoods.Likelihood, targets: Any
    ) -> Evidence:
        inputs = self.training_data()[0]
        if prior.loc.shape != inputs[0].shape[:1]:
            raise ValueError(
                "The objective needs the prior at the training inputs: pass model(train_x) in training mode."
            )
        inputs = getattr(prior, _INPUTS, inputs)  # With `settings.debug` off, they may be other rows.
        observations = Observations(likelihood, inputs, as_targets(targets, "target", inputs[0]), "target")
        covariance, mean = Covariance(prior.lazy_covariance_matrix), _finite_mean(prior)
        with self.model._cache_lock:
            counted = torch.is_grad_enabled() and not self.model._neighborhood.held
            due = counted and self.model._neighborhood.step(self.model.refresh_schedule)
            graph = self.graph(Geometry(covariance, self.metric, inputs), WORTH_A_SEARCH if due else None)
            start = None if self.model._last_mode is None else self.model._last_mode[graph.rows]
        data = LatentObservations(observations, mean, graph, covariance.silent)
        conditionals = prior_conditionals(covariance, graph.pattern, graph.rows)
        evidence = laplace_evidence(graph, conditionals, data, self.model.solver, self.model.seed, start)
        self.model._last_mode, self.model.diagnostics = data.by_row(evidence.mode.value), evidence.diagnostics
        return evidence

    def predict(self, inputs: tuple[Tensor, ...], kwargs: dict[str, Any]) -> MultivariateNormal:
        context = self.model.solver.accuracy, *sorted(kwargs), *kwargs.values()
        with self.model._cache_lock:
            predictor = self.model._predictor
            if predictor is None or not predictor[0].matches(self.model, *context):
                posterior, geometry = self.posterior(kwargs)
                predictor = self.model._predictor = Snapshot(self.model, *context), posterior, geometry
        _, posterior, geometry = predictor
        if self.training_data()[0][0].dtype != inputs[0].dtype:  # The model has just been promoted.
            inputs = _widened(inputs)
        with torch.set_grad_enabled(torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
            prior = self.prior(*(x.flatten(0, -2) for x in inputs), **kwargs)
            features = Covariance(prior.lazy_covariance_matrix).features
            mean = _finite_mean(prior).to(torch.promote_types(prior.loc.dtype, inputs[0].dtype))
            return predict(posterior, mean.view(inputs[0].shape[:-1]), features, geometry.coordinates(features))

    @torch.inference_mode(False)
    @torch.no_grad()
    def posterior(self, kwargs: dict[str, Any]) -> tuple[Posterior, Geometry]:
        inputs, targets = self.training_data()
        prior = self.prior(*inputs, **kwargs)
        covariance = Covariance(prior.lazy_covariance_matrix, frozen=True)
        geometry = Geometry(covariance, self.metric, inputs)
        graph = self.graph(geometry, None if self.model.refresh_schedule is None else ANY_CHANGE)
        silent = None if covariance.silent is None else covariance.silent[graph.rows]
        index = NeighborIndex(geometry.keys[graph.rows], geometry.coordinates(geometry.features[graph.rows]), silent)
        observations = Observations(self.model.likelihood, inputs, targets, "train_targets")
        data = LatentObservations(observations, _finite_mean(prior), graph, covariance.silent)
        choices = self.model.solver, self.model.prediction_options, self.model.num_neighbors, self.model.seed
        return Posterior(covariance, graph, index, data, *choices), geometry


def _widened(inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(x.double() if x.is_floating_point() else x for x in inputs)


def _finite_mean(prior: MultivariateNormal) -> Tensor:
    warn_if_coarse(prior.loc, "The mean")
    if (row := first_bad_row(prior.loc.isfinite())) is not None:
        raise NonFiniteError(
            f"The mean is NaN or infinite in row {row}. Check its parameters, and offsets such as log(exposure)."
        )
    return prior.loc.double()
