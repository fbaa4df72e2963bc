"""A likelihood whose noise, dispersion or concentration is a further latent function."""

import math
from statistics import median
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT

from ._base import OwnLikelihood
from .dispersion import weighting
from .families.general import General
from .zeros import WithZeros, ZeroTruncated


def _weighted(given: Distribution, weights: Tensor) -> Distribution:
    if isinstance(given, WithZeros):
        return WithZeros(given.logits, _weighted(given.base, weights))
    if isinstance(given, ZeroTruncated):
        return ZeroTruncated(_weighted(given.counts, weights))
    if (rule := weighting(given)) is None:
        raise ValueError(f"The dispersion of {type(given).__name__} is not known, so it cannot follow a formula.")
    return rule(weights)


class _Orthogonal(General):
    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        """A mean and its dispersion share little or no information, so each keeps its own curvature."""
        if self.outputs > 2 or isinstance(self._reference(y), Normal | StudentT):
            return super().positive_curvature(f, y, curvature)
        return curvature.diagonal(0, -2, -1).clamp_min(0).diag_embed()


class DispersedLikelihood(OwnLikelihood):
    """The outputs are those of `inner`, and then the logarithm of its noise's sd, its dispersion or its concentration.

    That parameter of `inner` is held at one.
    """

    family_type = _Orthogonal

    def __init__(self, inner: Likelihood) -> None:
        super().__init__()
        owner = getattr(inner, "wrapped", inner)
        powers = {"noise": -2.0, "dispersion": -1.0, "concentration": 1 / getattr(owner, "concentration_power", 1)}
        found = [(path, p) for path, p in owner.named_parameters() if path.rpartition("raw_")[2] in powers]
        if len(found) != 1 or found[0][1].numel() != 1:
            raise ValueError(
                f"dispersion_formula needs a family with a noise, dispersion or concentration, which "
                f"{type(owner).__name__} lacks. For counts, use a negative binomial, and for trials a beta binomial."
            )
        self.inner, self.num_outputs = inner.double(), (getattr(inner, "num_outputs", None) or 1) + 1
        parameter, name = found[0][1], found[0][0].rpartition("raw_")[2]
        self._path, self._power = next(key for key, p in self.named_parameters() if p is parameter), powers[name]
        setattr(owner, name, torch.ones_like(parameter))
        parameter.requires_grad_(False)

    @property
    def replaced(self) -> Tensor:
        """The parameter that is held."""
        return dict(self.named_parameters())[self._path]

    def start_for(self, weights: Any) -> float:
        """The last output at which a row of the usual one of these `weights` has the parameter one."""
        return 0.0 if weights is None else -math.log(median(weights)) / self._power

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Distribution:
        f = function_samples[..., 0] if self.num_outputs == 2 else function_samples[..., :-1]
        return _weighted(self.inner.forward(f, *args, **kwargs), (self._power * function_samples[..., -1]).exp())


def of_mean(likelihood: Likelihood) -> Likelihood:
    """The likelihood without any formula for its dispersion."""
    return likelihood.inner if isinstance(likelihood, DispersedLikelihood) else likelihood
