"""A model that takes the place of BoTorch's `SingleTaskGP`. No other module imports BoTorch when it is loaded."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.outcome import Standardize
from botorch.models.utils import gpt_posterior_settings, validate_input_scaling
from botorch.models.utils.gpytorch_modules import (
    get_covar_module_with_dim_scaled_prior,
    get_gaussian_likelihood_with_lognormal_prior,
)
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood, LikelihoodList
from gpytorch.means import ConstantMean, Mean
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ._errors import UnsupportedError
from .adapter.copies import independent
from .adapter.insides import GaussianLikelihoodBase
from .adapter.members import member_of
from .model.gp import VecchiaGP
from .model.new_rows import members_of, row_data_of
from .numerics.inference import Observations

__all__ = ["SingleTaskVecchiaGP"]

_NEIGHBORS = 40  # BoTorch's kernels are smooth and its spaces have many dimensions, so they need more than maps do.


class _Noises(LikelihoodList):
    """A Gaussian likelihood for each output. GPyTorch and BoTorch take it for one with a batch."""

    @property
    def noise(self) -> Tensor:
        return torch.stack([member.noise for member in self.likelihoods], -2)


GaussianLikelihoodBase.register(_Noises)


class _Posterior(GPyTorchPosterior):
    """Its draws are the `latent` distribution's, scaled. The scaled covariance itself would be factorised densely."""

    def __init__(self, distribution: MultivariateNormal, latent: MultivariateNormal, untransform: Callable) -> None:
        super().__init__(distribution)
        self._latent, self._untransform = latent, untransform

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._untransform(GPyTorchPosterior(self._latent).rsample(sample_shape))[0]


def _has_normal_noise(likelihood: Likelihood) -> bool:
    return all(isinstance(member, GaussianLikelihoodBase) for member in members_of(likelihood))


def _joined(members: list[Likelihood]) -> Likelihood:
    if len(members) == 1:
        return members[0]
    return (_Noises if all(map(_has_normal_noise, members)) else LikelihoodList)(*members)


class SingleTaskVecchiaGP(GPyTorchModel, VecchiaGP, FantasizeMixin):
    """`SingleTaskGP` for many points and any likelihood, with its arguments and defaults.

    Fit it with `fit_gpytorch_mll`, under `ExactMarginalLogLikelihood` or `LaplaceMarginalLogLikelihood`.
    Its posterior is that of the latent function, so a classifier's calls a point feasible where a sample is positive.

    Args:
        train_X: (..., n, d). A batch of data sets can be fitted and can predict, but cannot be conditioned.
        train_Y: (..., n, m). Several outputs are independent.
        train_Yvar: (..., n, m), the known variances of the noise.
        likelihood: any that a :class:`~gpytorch_vecchia.VecchiaGP` takes, with one latent function for each output.
        outcome_transform: by default `Standardize` under Gaussian noise, and otherwise none.
        options: those of `VecchiaGP`. The neighbours start from 40. By default, `LaplaceMarginalLogLikelihood` goes
            over at once to the kind of inference that the estimators would take.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: Any = DEFAULT,
        input_transform: Any = None,
        **options: Any,
    ) -> None:
        self._validate_tensor_args(X=train_X, Y=train_Y, Yvar=train_Yvar)
        data_batch = train_X.shape[:-2]
        outputs, is_normal = train_Y.shape[-1], likelihood is None or _has_normal_noise(likelihood)
        if outcome_transform is DEFAULT:
            outcome_transform = Standardize(outputs, batch_shape=data_batch) if is_normal else None
        with torch.no_grad():
            seen = self.transform_inputs(train_X, input_transform)
        if outcome_transform is not None:
            train_Y, train_Yvar = outcome_transform.train()(train_Y, train_Yvar, X=seen)
        validate_input_scaling(seen, train_Y, train_Yvar, check_nans_only=covar_module is not None or not is_normal)
        if likelihood is None:
            members = [
                get_gaussian_likelihood_with_lognormal_prior(data_batch)
                if train_Yvar is None
                else FixedNoiseGaussianLikelihood(train_Yvar[..., k])
                for k in range(outputs)
            ]
            likelihood = _joined(members)
        VecchiaGP.__init__(self, train_X, train_Y, likelihood, **options)
        if self._choices.chooses_neighbors:
            self._choices = replace(self._choices, num_neighbors=_NEIGHBORS)
        if "inference" not in options:
            first = (0,) * len(data_batch)
            own = member_of(likelihood, data_batch, first), (train_X[first],), train_Y[first].squeeze(-1)
            self._choices = self._choices.with_advice(Observations(*own, "train_Y", outputs if outputs > 1 else None))
        batch = torch.Size([*data_batch, *[outputs] * (outputs > 1)])
        self._num_outputs, self._supports_cache_root = outputs, outputs == 1
        self.mean_module = ConstantMean(batch_shape=batch) if mean_module is None else mean_module
        default = get_covar_module_with_dim_scaled_prior
        self.covar_module = default(seen.shape[-1], batch_shape=batch) if covar_module is None else covar_module
        for name, transform in (("outcome_transform", outcome_transform), ("input_transform", input_transform)):
            if transform is not None:
                setattr(self, name, transform)
        self.to(train_X)

    def forward(self, x: Tensor) -> MultivariateNormal:
        if not self._has_transformed_inputs:  # In evaluation mode, BoTorch has transformed all inputs already.
            x = self.transform_inputs(x)
        x = x.unsqueeze(-3) if self._num_outputs > 1 and x.dim() > 2 else x
        prior = MultivariateNormal(self.mean_module(x), self.covar_module(x))
        return prior if self._num_outputs == 1 else MultitaskMultivariateNormal.from_batch_mvn(prior)

    def _become_member(self) -> None:
        if hasattr(self, "input_transform"):  # It has learned from the whole batch.
            self.input_transform.eval()

    def _noise(self, observation_noise: bool | Tensor) -> Tensor:
        """(..., 1, m), on the transformed scale. Known variances are averaged, as BoTorch does."""
        if isinstance(observation_noise, Tensor):
            return observation_noise
        if not _has_normal_noise(self.likelihood):
            raise UnsupportedError(
                f"observation_noise needs Gaussian noise, not a {type(self.likelihood).__name__}. For the response, "
                "call model.likelihood on samples of the posterior."
            )
        return torch.stack([member.noise.mean(-1, keepdim=True) for member in members_of(self.likelihood)], -1).detach()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """As BoTorch's. A fantasy model's has the fantasies' batch."""
        X, transform = self.eval().transform_inputs(X), getattr(self, "outcome_transform", None)
        with gpt_posterior_settings():
            latent = self(X)
        if observation_noise is not False:
            noise = DiagLinearOperator(
                self._noise(observation_noise)
                .expand(*latent.mean.shape[: len(latent.batch_shape) + 1], self._num_outputs)
                .flatten(-2)
            )
            latent = type(latent)(latent.mean, latent.lazy_covariance_matrix + noise)
        if output_indices is not None and self._num_outputs > 1:
            rows = (
                torch.arange(latent.event_shape.numel(), device=X.device)
                .view(-1, self._num_outputs)[:, output_indices]
                .flatten()
            )
            mean, covariance = latent.mean[..., output_indices], latent.covariance_matrix[..., rows[:, None], rows]
            several = len(output_indices) > 1
            latent = (
                MultitaskMultivariateNormal(mean, covariance)
                if several
                else MultivariateNormal(mean[..., 0], covariance)
            )
            transform = transform and transform.subset_output(output_indices)
        posterior = GPyTorchPosterior(latent)
        if transform is not None:
            posterior = transform.untransform_posterior(posterior, X=X)
        if transform is not None and isinstance(posterior, GPyTorchPosterior):
            posterior = _Posterior(posterior.distribution, latent, partial(transform.untransform, X=X))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """As BoTorch's, where `noise` is on the transformed scale. Other keywords are `get_fantasy_model`'s."""
        seen = self.eval().transform_inputs(X)
        if hasattr(self, "outcome_transform"):
            Y, _ = self.outcome_transform(Y, X=seen)
        if noise is not None:
            kwargs["noise"] = list(noise.unbind(-1))
        twin = self.get_fantasy_model(
            seen, Y.squeeze(-1) if self._num_outputs == 1 and Y.dim() >= X.dim() else Y, **kwargs
        )
        if self._has_transformed_inputs:
            batch = torch.broadcast_shapes(self._original_train_inputs.shape[:-2], X.shape[:-2])
            both = [each.detach().expand(*batch, -1, -1) for each in (self._original_train_inputs, X)]
            twin._original_train_inputs = torch.cat(both, -2)
        return twin

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **kwargs: Any) -> Self:
        """As BoTorch's. Without `observation_noise`, known noise takes its average."""
        if observation_noise is None and "noise" in (keyword for keyword, _, _ in row_data_of(self.likelihood)):
            observation_noise = self._noise(True)
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy with only these outputs."""
        twin, count = deepcopy(self), self._num_outputs
        if (places := [range(count)[k] for k in idcs]) == list(range(count)):
            return twin
        if self._fantasy is not None or self._data_batch():
            raise UnsupportedError("subset_output serves neither a fantasy nor a batch of data sets.")
        index = (places if len(places) > 1 else places[0],)
        for name in ("mean_module", "covar_module"):
            part = member_of(getattr(twin, name), torch.Size([count]), index, 0, lambda x: nn.Parameter(x.detach()))
            setattr(twin, name, independent(part))
        if isinstance(twin.likelihood, LikelihoodList):
            twin.likelihood = _joined([twin.likelihood.likelihoods[k] for k in places])
        if hasattr(twin, "outcome_transform"):
            twin.outcome_transform = twin.outcome_transform.subset_output(places)
        assert twin.train_targets is not None
        twin._num_outputs, twin._supports_cache_root = len(places), len(places) == 1
        twin.set_train_data(twin.train_inputs, twin.train_targets[:, places], strict=False)
        return twin

    def _extract_targets_and_noise(self) -> tuple[Tensor, Tensor | None]:
        known = [
            each.noise_covar.noise
            for each in members_of(self.likelihood)
            if isinstance(each, FixedNoiseGaussianLikelihood)
        ]
        assert self.train_targets is not None
        targets = self.train_targets if self._num_outputs > 1 else self.train_targets[..., None]
        return targets, torch.stack(known, -1) if known else None

    def _restore_targets_and_noise(self, Y: Tensor, Yvar: Tensor | None, strict: bool) -> None:
        for member, noise in zip(members_of(self.likelihood), () if Yvar is None else Yvar.unbind(-1), strict=False):
            member.noise_covar.noise = noise
        self.set_train_data(targets=Y, strict=strict)
