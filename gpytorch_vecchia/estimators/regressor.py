"""Gaussian process regression for scikit-learn, with any family of responses."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, StudentTLikelihood
from sklearn.base import RegressorMixin

from .. import likelihoods
from .base import VecchiaEstimator
from .encoding import Selection, location_and_scale

_LEAST_NOISE = 1e-6  # Of the targets' variance
_FAMILIES: dict[str, Callable[[], Likelihood]] = {
    "gaussian": lambda: GaussianLikelihood(noise_constraint=GreaterThan(_LEAST_NOISE)),
    "student_t": lambda: StudentTLikelihood(noise_constraint=GreaterThan(_LEAST_NOISE)),
    "poisson": likelihoods.PoissonLogLinkLikelihood,
    "negative_binomial": likelihoods.NegativeBinomialLogLinkLikelihood,
    "gamma": likelihoods.GammaLikelihood,
    "lognormal": likelihoods.LogNormalLikelihood,
    "tweedie": likelihoods.TweedieLikelihood,
    "hurdle_gamma": lambda: likelihoods.HurdleLikelihood(_likelihood("gamma")),
    "hurdle_lognormal": lambda: likelihoods.HurdleLikelihood(_likelihood("lognormal")),
    "hurdle_poisson": lambda: likelihoods.HurdleLikelihood(_likelihood("poisson")),
    "hurdle_negative_binomial": lambda: likelihoods.HurdleLikelihood(_likelihood("negative_binomial")),
    "zero_inflated_poisson": lambda: likelihoods.ZeroInflatedLikelihood(_likelihood("poisson")),
    "zero_inflated_negative_binomial": lambda: likelihoods.ZeroInflatedLikelihood(_likelihood("negative_binomial")),
}
_STANDARDISED = ("gaussian", "student_t")  # The others have a log link, whose constant absorbs the targets' unit.


def _likelihood(family: str | Likelihood) -> Likelihood:
    if isinstance(family, Likelihood):
        return deepcopy(family)
    if not isinstance(family, str) or family not in _FAMILIES:
        raise ValueError(f"family must be a likelihood instance or one of {list(_FAMILIES)}, not {family!r}.")
    return _FAMILIES[family]()


class VecchiaGPRegressor(RegressorMixin, VecchiaEstimator):
    """A Gaussian process regressor for large data: measurements, counts, or amounts with or without zeros.

    The arguments and attributes that are not listed here are those of :class:`VecchiaGPClassifier`.

    Args:
        family: ``"gaussian"`` or ``"student_t"``, for which the targets are standardised. With a log link,
            ``"poisson"``, ``"negative_binomial"``, ``"gamma"``, ``"lognormal"`` or ``"tweedie"``. With a second latent
            function for the zeros, ``"hurdle_gamma"``, ``"hurdle_lognormal"``, ``"hurdle_poisson"``,
            ``"hurdle_negative_binomial"``, ``"zero_inflated_poisson"`` or ``"zero_inflated_negative_binomial"``. Or a
            likelihood, which is copied and sees the targets as they are.
        offset: a column that is added to the latent function: the logarithm of the exposure under a log link, and
            otherwise in the targets' units. It leaves the zero part of a two-part family alone.

    Attributes:
        slopes_: by name, the effect of a unit of each linear covariate on the targets, or on their logarithm under a
            log link. A two-part family has a pair, with the zero part's first.
        y_mean_, y_scale_: `model_` describes ``(y - y_mean_) / y_scale_``.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        family: str | Likelihood = "gaussian",
        coordinates: Selection = None,
        linear: Selection = None,
        groups: Selection = None,
        offset: int | str | None = None,
        inference: str = "auto",
        scale_inputs: bool | str = "auto",
        num_neighbors: int = 20,
        max_iter: int = 200,
        random_state: Any = 0,
        verbose: bool = False,
        device: str | torch.device = "cpu",
    ) -> None:
        self.kernel, self.family, self.inference, self.scale_inputs = kernel, family, inference, scale_inputs
        self.coordinates, self.linear, self.groups, self.offset = coordinates, linear, groups, offset
        self.num_neighbors, self.max_iter = num_neighbors, max_iter
        self.random_state, self.verbose, self.device = random_state, verbose, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the parameters. A weight multiplies its row's log likelihood, so a weight of two is a repeated row."""
        likelihood, centre, scale = _likelihood(self.family), 0.0, 1.0
        encoding, rows = self._read(X, y, sample_weight, dtype=np.float64)
        if self.family in _STANDARDISED:
            offset = rows.x[:, -1] if encoding.offset else 0
            centre, scale = map(float, location_and_scale(rows.y - offset, rows.weights))
            if not scale:  # Constant targets would drive the noise to its bound.
                scale, likelihood.noise = 1.0, 2 * _LEAST_NOISE
                likelihood.requires_grad_(False)
            rows = rows._replace(y=(rows.y - centre) / scale)
            if encoding.offset:
                rows.x[:, -1] /= scale
                encoding.scale[-1] = scale
        outputs = getattr(likelihood, "num_outputs", None) or 1
        kernels = [self._covariance(encoding, unit_variance=isinstance(self.family, str)) for _ in range(outputs)]
        model = self._model(encoding, rows, likelihood, kernels, outputs)
        self._keep(X, encoding, model, self._optimise(model), scale)
        self.y_mean_, self.y_scale_ = centre, scale
        return self

    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The mean of a new observation at each row, and with `return_std` its standard deviation.

        That includes both the latent function's uncertainty and the family's noise, for an observation of weight one.
        """
        x = self.model_inputs(X)
        likelihood = self.model_.likelihood
        with torch.no_grad():
            latent = self.model_.eval()(x)
            if type(likelihood) in (GaussianLikelihood, StudentTLikelihood) and not return_std:  # It needs no variance.
                return self.y_mean_ + self.y_scale_ * latent.mean.cpu().numpy()
            response = likelihoods.ResponseDistribution(likelihood, latent)
            mean = self.y_mean_ + self.y_scale_ * response.mean.cpu().numpy()
            return (mean, self.y_scale_ * response.stddev.cpu().numpy()) if return_std else mean
