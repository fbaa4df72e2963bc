"""p(y | f) for any one-dimensional GPyTorch likelihood, in float64, with its derivatives in f by autograd."""

from typing import Any

import torch
from gpytorch import likelihoods as stock
from torch import Tensor
from torch.distributions import Bernoulli, Beta, Binomial, Distribution, Gamma, NegativeBinomial, Poisson, StudentT
from torch.nn.functional import logsigmoid

from .._errors import first_bad_row
from .._shadow import in_double

_LOG_CONCAVE = (stock.BernoulliLikelihood, stock.PoissonLikelihood, stock._GaussianLikelihoodBase)
_COUNT_ADVICE = "whole numbers of at least 0. For rates, model the count and add log(exposure) to the mean"
_SUPPORTS = {
    Bernoulli: "0 or 1. Recode labels −1/1 as (y + 1) / 2",
    Binomial: "whole numbers from 0 to the row's trials. Pass counts of successes, not proportions",
    Poisson: _COUNT_ADVICE,
    NegativeBinomial: _COUNT_ADVICE,
    Gamma: "strictly positive. Drop zeros or model them separately",
    Beta: "strictly between 0 and 1. Shrink the ends inwards, as in (y (n − 1) + 0.5) / n",
}


def derivative(value: Tensor, f: Tensor, create_graph: bool) -> Tensor:
    """The elementwise derivative of `value`, which may not depend on `f` at all."""
    if not value.requires_grad:
        return torch.zeros_like(f)
    return torch.autograd.grad(value, f, torch.ones_like(value), create_graph=create_graph, materialize_grads=True)[0]


class Conditional:
    """A likelihood with its extra arguments bound."""

    def __init__(self, likelihood: stock.Likelihood, *args: Any, **kwargs: Any) -> None:
        self.likelihood, self._args, self._kwargs = likelihood, args, kwargs
        with torch.inference_mode(False):
            self._in_double = in_double(likelihood)

    def _behaves_as(self, *kinds: type) -> bool:
        return any(type(self.likelihood).forward is kind.forward for kind in kinds)  # type: ignore[attr-defined]

    @property
    def known_log_concave(self) -> bool:
        return self._behaves_as(*_LOG_CONCAVE) or type(self.likelihood).forward.__module__.startswith(__package__)

    def distribution(self, f: Tensor) -> Distribution:
        return self._in_double.forward(f, *self._args, **self._kwargs)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        if self._behaves_as(stock.BernoulliLikelihood):  # The stock form clamps, which flattens the tails.
            return torch.special.log_ndtr((2 * y - 1) * f)
        given = self.distribution(f)
        if isinstance(given, Binomial):  # The stock form has a kink at zero logits, where autograd finds no curvature.
            n = given.total_count
            choices = (n + 1).lgamma() - (y + 1).lgamma() - (n - y + 1).lgamma()
            return choices + y * logsigmoid(given.logits) + (n - y) * logsigmoid(-given.logits)
        return given.log_prob(y)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative of log p in f, and minus the second. They carry gradients unless those are off."""
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            f, y = (tensor.clone() if tensor.is_inference() else tensor for tensor in (f, y))
            f = f if tracked and f.requires_grad else f.detach().requires_grad_()
            score = derivative(self.log_prob(f, y), f, create_graph=True)
            curvature = -derivative(score, f, create_graph=tracked)
        return (score, curvature) if tracked else (score.detach(), curvature.detach())

    def positive_curvature(self, f: Tensor, curvature: Tensor) -> Tensor:
        """The Fisher information for the stock Student-t and Beta, and the positive part of `curvature` otherwise."""
        if self._behaves_as(stock.StudentTLikelihood, stock.BetaLikelihood):
            given = self.distribution(f)
            if isinstance(given, StudentT):
                return (given.df + 1) / ((given.df + 3) * given.scale.square())
            assert isinstance(given, Beta)
            alpha, beta = given.concentration1, given.concentration0
            slope = (alpha + beta - 2) * f.sigmoid() * (-f).sigmoid()
            return slope.square() * (alpha.polygamma(1) + beta.polygamma(1))
        return curvature.clamp_min(0)

    def check_support(self, given: Distribution, y: Tensor, name: str) -> None:
        """Refuse targets that the distribution `given` cannot produce."""
        try:
            good = given.support.check(y)  # type: ignore[union-attr]
        except (NotImplementedError, AttributeError):  # A user's distribution need not declare its support.
            return
        if isinstance(given, Gamma | Beta):
            good = good & (y > 0) & ((y < 1) | isinstance(given, Gamma))
        if (row := first_bad_row(torch.atleast_1d(good).movedim(-1, 0))) is not None:
            advice = next((text for kind, text in _SUPPORTS.items() if isinstance(given, kind)), f"in {given.support}")
            value = torch.atleast_1d(y.expand(good.shape))[..., row].flatten()[0].item()
            raise ValueError(
                f"{name} has {value:g} in row {row}, outside the support of {type(self.likelihood).__name__}. "
                f"Targets must be {advice}."
            )
