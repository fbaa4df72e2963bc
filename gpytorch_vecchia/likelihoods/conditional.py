"""p(y | f) for any one-dimensional GPyTorch likelihood, in float64, with its derivatives in f by autograd."""

from typing import Any

import torch
from gpytorch import likelihoods as stock
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Beta,
    Binomial,
    Distribution,
    Gamma,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
)
from torch.nn.functional import logsigmoid

from .._errors import UnsupportedError, first_bad_row
from ..adapter.copies import in_double
from ..adapter.graph import scratch_leaf
from ..adapter.insides import GaussianLikelihoodBase
from ._censoring import Censored
from ._family import Family

_LOG_CONCAVE = (stock.BernoulliLikelihood, stock.PoissonLikelihood, GaussianLikelihoodBase)
_COUNTING_ROWS = (HomoskedasticNoise, FixedGaussianNoise)  # They would take an image's dimensions for batches.
_COUNT_ADVICE = "whole numbers of at least 0. For rates, model the count and add log(exposure) to the mean"
_SUPPORTS = {
    Bernoulli: "0 or 1. Recode labels −1/1 as (y + 1) / 2",
    Binomial: "whole numbers from 0 to the row's trials. Pass counts of successes, not proportions",
    Poisson: _COUNT_ADVICE,
    NegativeBinomial: _COUNT_ADVICE,
    Gamma: "strictly positive. Drop zeros or model them separately",
    LogNormal: "strictly positive. For amounts with zeros, use TweedieLikelihood or HurdleLikelihood",
    Beta: "strictly between 0 and 1. Shrink the ends inwards, as in (y (n − 1) + 0.5) / n",
}


def ordinary(tensor: Tensor) -> Tensor:
    """A tensor that autograd may save, and that has no history if gradients are off."""
    if not tensor.is_inference():
        return tensor if torch.is_grad_enabled() else tensor.detach()
    with torch.inference_mode(False):
        return tensor.detach().clone()


def derivative(value: Tensor, f: Tensor, create_graph: bool, retain_graph: bool | None = None) -> Tensor:
    """The derivative of the sum of `value`, which may not depend on `f` at all."""
    if not value.requires_grad:
        return torch.zeros_like(f)
    return torch.autograd.grad(value, f, torch.ones_like(value), retain_graph, create_graph, materialize_grads=True)[0]


def behaves_as(likelihood: stock.Likelihood, *kinds: Any) -> bool:
    """Whether the likelihood's `forward` is that of one of these classes."""
    return any(type(likelihood).forward is kind.forward for kind in kinds)


def stated(likelihood: stock.Likelihood, name: str) -> Any:
    """The likelihood's member of this name, or None if it has none, or inherited it from before its `forward`."""
    for kind in type(likelihood).__mro__:
        if name in vars(kind):
            return getattr(likelihood, name)
        if "forward" in vars(kind):
            break
    return None


def log_density(given: Distribution, y: Tensor) -> Tensor:
    if isinstance(given, Binomial):  # The stock form has a kink at zero logits, where autograd finds no curvature.
        n = given.total_count
        choices = (n + 1).lgamma() - (y + 1).lgamma() - (n - y + 1).lgamma()
        return choices + y * logsigmoid(given.logits) + (n - y) * logsigmoid(-given.logits)
    return given.log_prob(y)


def check_support(likelihood: stock.Likelihood, given: Distribution, y: Tensor, name: str, row_dim: int = -1) -> None:
    """Refuse targets that the distribution `given` cannot produce."""
    if isinstance(given, Censored):
        given.read(y)
    try:
        good = given.support.check(y)  # type: ignore[union-attr]
    except (NotImplementedError, AttributeError):  # A user's distribution need not declare its support.
        return
    if isinstance(given, Gamma | Beta):
        good = good & (y > 0) & ((y < 1) | isinstance(given, Gamma))
    good = good[..., None] & torch.ones_like(y, dtype=torch.bool) if given.event_shape else good
    good, y = (torch.atleast_1d(each).movedim(row_dim, 0) for each in (good, y.expand(good.shape)))
    if (row := first_bad_row(good)) is not None:
        advice = next((text for kind, text in _SUPPORTS.items() if isinstance(given, kind)), f"in {given.support}")
        advice = getattr(given, "advice", "") or advice
        raise ValueError(
            f"{name} has {y[row][~good[row]][0].item():g} in row {row}, outside the support of "
            f"{type(likelihood).__name__}. Targets must be {advice}."
        )


class Conditional:
    """A likelihood with its extra arguments bound."""

    def __init__(self, likelihood: stock.Likelihood, *args: Any, **kwargs: Any) -> None:
        self.likelihood, self._args, self._kwargs = likelihood, args, kwargs
        with torch.inference_mode(False):
            self._in_double = in_double(likelihood)

    @classmethod
    def at(
        cls, likelihood: stock.Likelihood, inputs: tuple[Tensor, ...], /, *args: Any, **kwargs: Any
    ) -> "Conditional":
        """For the rows with these inputs. As in an ExactGP, a Gaussian likelihood's noise may depend on them."""
        if not inputs or not isinstance(likelihood, GaussianLikelihoodBase):
            return cls(likelihood, *args, **kwargs)
        if type(likelihood.noise_covar) in _COUNTING_ROWS:
            inputs = tuple(x.flatten(1) if x.dim() > 2 else x for x in inputs)
        return cls(likelihood, list(inputs), *args, **kwargs)

    def _behaves_as(self, *kinds: type) -> bool:
        return behaves_as(self.likelihood, *kinds)

    @property
    def is_built_in(self) -> bool:
        """Whether `forward` is GPyTorch's or ours."""
        return type(self.likelihood).forward.__module__.startswith(("gpytorch.", __package__))

    @property
    def known_log_concave(self) -> bool:
        return self._behaves_as(*_LOG_CONCAVE) or stated(self.likelihood, "log_concave") is True

    @property
    def adds_normal_noise(self) -> bool:
        return self._behaves_as(GaussianLikelihoodBase)

    def moments(self, loc: Tensor, spread: Tensor) -> tuple[Tensor, Tensor] | None:
        """The mean and variance of y when f is normal with this mean and variance, if they have a closed form."""
        closed_form = getattr(self._in_double, "_response_moments", None)
        return closed_form(loc, spread) if closed_form and self.is_built_in else None  # A subclass may differ.

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        own = stated(self._in_double, "starting_values")
        return {} if own is None else own(y, mean)

    def distribution(self, f: Tensor) -> Distribution:
        return self._in_double.forward(f, *self._args, **self._kwargs)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        if self._behaves_as(stock.BernoulliLikelihood):  # The stock form clamps, which flattens the tails.
            return torch.special.log_ndtr((2 * y - 1) * f)
        return log_density(self.distribution(f), y)

    def _log_kernel(self, f: Tensor, y: Tensor) -> Tensor:
        """`log_prob`, without terms that are costly and do not depend on f."""
        if self._behaves_as(stock.BernoulliLikelihood):
            return self.log_prob(f, y)
        given = self.distribution(f)
        return given.log_kernel(y) if isinstance(given, Family) else log_density(given, y)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative of log p in f, and minus the second. They carry gradients unless those are off."""
        tracked, f, y = torch.is_grad_enabled(), ordinary(f), ordinary(y)
        with torch.inference_mode(False), torch.enable_grad():
            f = f if tracked and f.requires_grad else scratch_leaf(f)
            score = derivative(self._log_kernel(f, y), f, create_graph=True)
            curvature = -derivative(score, f, create_graph=tracked)
        return (score, curvature) if tracked else (score.detach(), curvature.detach())

    def positive_curvature(self, f: Tensor, curvature: Tensor) -> Tensor:
        """The likelihood's own, the Fisher information of the stock Student-t and Beta, or else the positive part."""
        if (own := stated(self._in_double, "positive_curvature")) is not None:
            return own(f, curvature)
        if self._behaves_as(stock.StudentTLikelihood, stock.BetaLikelihood):
            given = self.distribution(f)
            if isinstance(given, StudentT):
                return (given.df + 1) / ((given.df + 3) * given.scale.square())
            assert isinstance(given, Beta)
            alpha, beta = given.concentration1, given.concentration0
            slope = (alpha + beta - 2) * f.sigmoid() * (-f).sigmoid()
            return slope.square() * (alpha.polygamma(1) + beta.polygamma(1))
        return curvature.clamp_min(0)

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
        """The targets as noisy values of f, for the families where they are."""
        if (own := stated(self._in_double, "on_latent_scale")) is not None:
            return own(y)
        given = self.distribution(torch.ones_like(y))
        if isinstance(given, Normal | StudentT) and bool((given.loc == 1).all()):
            return y
        return y.log() if isinstance(given, Gamma) and bool((given.mean.log() - 1).abs().max() < 1e-9) else None

    @torch.no_grad()
    def reference(self, y: Tensor, name: str) -> Distribution:
        """The distribution at f = 0, or an error if it does not give one response for each entry of the vector y."""
        likelihood = self.likelihood
        if isinstance(likelihood, stock.FixedNoiseGaussianLikelihood) and likelihood.noise.shape != y.shape:
            raise ValueError(
                f"The likelihood's noise has shape {tuple(likelihood.noise.shape)}, but {name} has length "
                f"{len(y)}. Pass one variance for each row."
            )
        try:
            given = self.distribution(torch.zeros_like(y))
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"The likelihood fails on a vector of {len(y)} latent values ({error}). It must be "
                "one-dimensional, unbatched, and on the data's device."
            ) from error
        if given.batch_shape != y.shape or given.event_shape:
            raise UnsupportedError(
                f"The likelihood gives batch shape {tuple(given.batch_shape)} for {len(y)} latent values. Batched "
                "likelihoods are not supported, and for a multi-output one the model's `forward` must return a "
                "MultitaskMultivariateNormal."
            )
        return given

    def check_support(self, given: Distribution, y: Tensor, name: str) -> None:
        check_support(self.likelihood, given, y, name)
