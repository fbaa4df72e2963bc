"""The training objective."""

from dataclasses import replace
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._entry import entry_point
from ..adapter.insides import stored_covariance
from ..adapter.priors import log_priors
from ..numerics.inference.observations import check_likelihood
from .composite import engine_of
from .engine import Engine, Measure, Total
from .engine.data import TrainingData
from .engine.noise_floor import lower_noise_floor
from .gp import VecchiaGP
from .members import objectives
from .prediction.distribution import PredictiveCovarianceLinearOperator


class Objective(gpytorch.mlls.MarginalLogLikelihood):
    """The log marginal likelihood under the kind of inference that a subclass names."""

    _inference: str

    def __init__(self, likelihood: gpytorch.likelihoods.Likelihood, model: VecchiaGP) -> None:
        model = model.module if isinstance(model, DistributedDataParallel) else model
        if not isinstance(model, VecchiaGP):
            raise TypeError(f"model must be a VecchiaGP, not {type(model).__name__}. The likelihood comes first.")
        check_likelihood(likelihood)
        super().__init__(likelihood, model)
        self._require_own_kind()

    def _require_own_kind(self) -> None:
        if (kind := self.model._choices.inference) not in ("auto", self._inference):
            raise ValueError(
                f"{type(self).__name__} needs a model with inference='auto' or {self._inference!r}, and this one has "
                f"inference={kind!r}. Change that, or use {_OBJECTIVES[kind].__name__}."
            )

    @entry_point
    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The objective, as a scalar, or in the shape of a batch of data sets.

        Args:
            function_dist: ``model(train_x)`` in training mode, or ``model(x_batch, train_rows=rows)``.
            target: the observations, (n,) or (n, c).
            *params: passed to the added loss terms.
        """
        if kwargs:
            raise TypeError(
                f"Unexpected arguments {sorted(kwargs)}. Give the training rows' trials or noise to the likelihood's "
                "constructor, so that predictions know them too."
            )
        if shape := self.model._data_batch():
            self._lower_floor_of_batch(shape)
            return objectives(self, shape, function_dist, target, *params)
        total = self.total(function_dist, target, *params)
        return (total.value / total.targets).to(total.dtype)

    def _lower_floor_of_batch(self, shape: torch.Size, mean: Tensor | None = None) -> None:
        """The members share the bound on their noise, so the one with the least variance sets it."""
        assert self.model.train_targets is not None
        by_row = self.model.train_targets.movedim(len(shape), 0)
        lower_noise_floor(self.likelihood, TrainingData((), by_row, None, ()), mean)

    @entry_point
    def pyro_factor(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> None:
        """Add the total log marginal likelihood to a Pyro model, without the priors, which Pyro counts itself."""
        import pyro

        total = self.total(function_dist, target, *params)
        pyro.factor("marginal_likelihood", (total.value - total.share * sum(log_priors(self.model))).to(total.dtype))

    @entry_point
    def total(self, prior: MultivariateNormal, target: Tensor, *params: Any, measure: Measure | None = None) -> Total:
        """The objective before its division, in float64."""
        if not isinstance(prior, MultivariateNormal):
            raise TypeError(f"The first argument must be model(train_x), not {type(prior).__name__}.")
        if isinstance(stored_covariance(prior), PredictiveCovarianceLinearOperator):
            raise RuntimeError("The objective needs the prior, but was given a prediction. Call model.train() first.")
        self._require_own_kind()

        def added_loss() -> Tensor | int:
            return sum(term.loss(*params).sum() for term in self.model.added_loss_terms())

        engine, before = engine_of(self.model, prior), self.model._choices
        if torch.is_grad_enabled() and not self.model._vecchia_cache.held:
            lower_noise_floor(self.likelihood, Engine(self.model).data)
        self.model._choices = replace(before, objective=self._inference)
        try:
            total = engine.total(prior, self.likelihood, target, added_loss, measure)
        except Exception:
            self.model._choices = before
            raise
        return total._replace(value=total.value + total.share * sum(log_priors(self.model)))


class LaplaceMarginalLogLikelihood(Objective):
    """The Vecchia-Laplace log marginal likelihood, plus log priors and added loss terms, for each target present.

    Use it like `ExactMarginalLogLikelihood`: ``loss = -mll(model(x), y)``. The value includes all constants. Its
    random probes are fixed by the model's seed, so it is a deterministic function of the parameters.

    Under the model's default of ``inference="auto"``, it checks the approximation now and then. Where that is off, it
    goes over for good to expectation propagation, or to variational inference if that does not serve the likelihood.
    """

    _inference = "laplace"


class EPMarginalLogLikelihood(Objective):
    """As :class:`LaplaceMarginalLogLikelihood`, by expectation propagation, whatever the data.

    The sites start from those of the last evaluation, which changes the value only within the solver's tolerance.
    """

    _inference = "ep"


class VariationalMarginalLogLikelihood(Objective):
    """As :class:`EPMarginalLogLikelihood`, by variational inference.

    The value is the evidence lower bound of the best normal approximation to the posterior, for each target present.
    """

    _inference = "variational"


_OBJECTIVES = {each._inference: each for each in Objective.__subclasses__()}


def objective_of(model: VecchiaGP) -> Objective:
    """The one that the model's kind of inference calls for."""
    return _OBJECTIVES[model._choices.objective](model.likelihood, model)
