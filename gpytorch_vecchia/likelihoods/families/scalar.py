"""p(y | f) for any one-dimensional GPyTorch likelihood, in float64, with its derivatives in f by autograd."""

from typing import Any

import torch
from gpytorch import likelihoods as stock
from torch import Tensor
from torch.distributions import Beta, Distribution, Gamma, Normal, StudentT

from ..._errors import UnsupportedError
from ...adapter.graph import scratch_leaf
from ...adapter.insides import GaussianLikelihoodBase
from .._distribution import ScalarDistribution, log_density
from ..derivatives import derivative, ordinary
from ..support import check_support, filled
from .base import Factor, Family
from .declared import Declarations, behaves_as, is_built_in, stated

_LOG_CONCAVE = (stock.BernoulliLikelihood, stock.PoissonLikelihood, GaussianLikelihoodBase)


class ScalarFamily(Family):
    """A likelihood of one latent value a row. Its methods work entry by entry, on f and y of any shape."""

    separate = factorises = True

    def __init__(self, likelihood: stock.Likelihood, /, *args: Any, **kwargs: Any) -> None:
        super().__init__(likelihood, None, *args, **kwargs)
        self.known_log_concave = behaves_as(likelihood, *_LOG_CONCAVE) or stated(likelihood, "log_concave") is True
        self.adds_normal_noise = behaves_as(likelihood, GaussianLikelihoodBase)

    def distribution(self, f: Tensor) -> Distribution:
        if self.weights is None or not behaves_as(self.likelihood, stock.BetaLikelihood):
            return super().distribution(f)
        scale = self._in_double.scale * self.weights  # It keeps the mode at sigmoid(f), and not the mean.
        return Beta(f.sigmoid() * scale + 1, (-f).sigmoid() * scale + 1, validate_args=False)

    def factors(self, y: Tensor) -> list[Factor]:
        return [Factor(self, None, y, torch.ones_like(y, dtype=torch.bool))]

    def response_moments(self, loc: Tensor, spread: Tensor) -> tuple[Tensor, Tensor] | None:
        own = self._in_double
        if not (isinstance(own, Declarations) and is_built_in(own)):
            return None
        if self.weights is None:
            return own.response_moments(loc, spread)
        is_ours = own.response_moments.__module__.startswith("gpytorch_vecchia.")
        return own.response_moments(loc, spread, self.weights) if is_ours else None

    def starting_values(self, y: Tensor, mean: Tensor) -> dict[str, Tensor]:
        own = stated(self._in_double, "starting_values")
        return {} if own is None else own(y, mean)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        if behaves_as(self.likelihood, stock.BernoulliLikelihood):  # Its `forward` clamps, which flattens the tails.
            return torch.special.log_ndtr((2 * y - 1) * f)
        return log_density(self.distribution(f), y)

    def _log_kernel(self, f: Tensor, y: Tensor) -> Tensor:
        """`log_prob`, without terms that are costly and do not depend on f."""
        if behaves_as(self.likelihood, stock.BernoulliLikelihood):
            return self.log_prob(f, y)
        given = self.distribution(f)
        return given.log_kernel(y) if isinstance(given, ScalarDistribution) else log_density(given, y)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        tracked, f, y = torch.is_grad_enabled(), ordinary(f), ordinary(y)
        with torch.inference_mode(False), torch.enable_grad():
            f = f if tracked and f.requires_grad else scratch_leaf(f)
            score = derivative(self._log_kernel(f, y), f, create_graph=True)
            curvature = -derivative(score, f, create_graph=tracked)
        return (score, curvature) if tracked else (score.detach(), curvature.detach())

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        """The likelihood's own rule, the Fisher information of the stock Student-t and Beta, or the positive part."""
        if (own := stated(self._in_double, "positive_curvature")) is not None:
            return own(f, curvature)
        if behaves_as(self.likelihood, stock.StudentTLikelihood, stock.BetaLikelihood):
            given = self.distribution(f)
            if isinstance(given, StudentT):
                return (given.df + 1) / ((given.df + 3) * given.scale.square())
            assert isinstance(given, Beta)
            alpha, beta = given.concentration1, given.concentration0
            slope = (alpha + beta - 2) * f.sigmoid() * (-f).sigmoid()
            return slope.square() * (alpha.polygamma(1) + beta.polygamma(1))
        return curvature.clamp_min(0)

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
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
                "likelihoods need a batch of data sets, and for a multi-output one the model's `forward` must return a "
                "MultitaskMultivariateNormal."
            )
        return given

    def checked(self, y: Tensor, name: str) -> Tensor:
        if y.dim() > 1:
            raise UnsupportedError(
                f"{name} has shape {tuple(y.shape)}, as for a multi-output model, but the model has one output. Its "
                "`forward` must return a MultitaskMultivariateNormal."
            )
        given = self.reference(y, name)
        check_support(self.likelihood, given, filled(y, given), name)
        return y
