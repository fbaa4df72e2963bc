"""Gaussian process regression for scikit-learn, with any family of responses."""

import math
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
from ..analysis.reporting.totals import Summed
from ..likelihoods.dispersed import DispersedLikelihood, of_mean
from ..likelihoods.families import family_of
from ..likelihoods.row_data import for_new_rows
from ..model.engine import Engine
from .answers import is_link
from .base import Rows, VecchiaEstimator
from .distribution import PredictiveDistribution
from .encoding import Placed
from .layout import location_and_scale
from .means import Response
from .parameters import TWO_PARTS
from .readers import Numbers, Reader
from .roles import Selection, positions
from .tables import as_column, numbers
from .terms import Levels

_LEAST_NOISE = 1e-6  # Of the targets' variance, for a row of the median weight
_STANDARDISED: dict[str, Any] = {  # Under a log link, the constant absorbs the unit.
    "gaussian": GaussianLikelihood,
    "student_t": StudentTLikelihood,
    "censored_gaussian": likelihoods.CensoredGaussianLikelihood,
}
_FAMILIES: dict[str, Callable[[], Likelihood]] = {
    **_STANDARDISED,
    "poisson": likelihoods.PoissonLogLinkLikelihood,
    "negative_binomial": likelihoods.NegativeBinomialLogLinkLikelihood,
    "negative_binomial_1": likelihoods.NegativeBinomial1Likelihood,
    "beta": likelihoods.BetaLogitLikelihood,
    "gamma": likelihoods.GammaLikelihood,
    "lognormal": likelihoods.LogNormalLikelihood,
    "tweedie": likelihoods.TweedieLikelihood,
    "binomial": likelihoods.BinomialLogitLikelihood,
    "beta_binomial": lambda: likelihoods.BetaBinomialLikelihood(1),
    "weibull": likelihoods.WeibullLikelihood,
    "hurdle_gamma": lambda: likelihoods.HurdleLikelihood(_likelihood("gamma")),
    "hurdle_lognormal": lambda: likelihoods.HurdleLikelihood(_likelihood("lognormal")),
    "hurdle_poisson": lambda: likelihoods.HurdleLikelihood(_likelihood("poisson")),
    "hurdle_negative_binomial": lambda: likelihoods.HurdleLikelihood(_likelihood("negative_binomial")),
    "zero_inflated_poisson": lambda: likelihoods.ZeroInflatedLikelihood(_likelihood("poisson")),
    "zero_inflated_negative_binomial": lambda: likelihoods.ZeroInflatedLikelihood(_likelihood("negative_binomial")),
}


def _likelihood(family: str | Likelihood, least_noise: float = _LEAST_NOISE) -> Likelihood:
    if isinstance(family, Likelihood):
        return deepcopy(family)
    if not isinstance(family, str) or family not in _FAMILIES:
        raise ValueError(f"family must be a likelihood instance or one of {list(_FAMILIES)}, not {family!r}.")
    if family in _STANDARDISED:
        return _STANDARDISED[family](noise_constraint=GreaterThan(least_noise))
    return _FAMILIES[family]()


def _residual_scale(rows: Rows, main: Placed) -> float:
    """Of the targets about their fixed effects, so that no prior or bound depends on those. A perfect fit has none."""
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights / rows.weights.mean()
    table = np.column_stack([rows.y - rows.x[:, main.offsets].sum(1), rows.x[:, main.slopes]])
    whole = float(location_and_scale(table[:, 0], weights)[1])
    levels = [own["by"][0] for term, own in main.pairs if isinstance(term, Levels)]
    if main.predictor.intercept:
        codes = rows.x[:, levels[0]].astype(int) if levels else np.zeros(len(table), int)
        means = np.column_stack([np.bincount(codes, weights * each) for each in table.T])
        table = table - (means / np.bincount(codes, weights)[:, None])[codes]
    targets, design = np.split(table * np.sqrt(weights)[:, None], [1], 1)
    left = float(np.sqrt(np.mean((targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]) ** 2)))
    return left if left > 1e-10 * whole else whole


def _output_names(model: Any) -> list[str]:
    if isinstance(likelihood := of_mean(model.likelihood), TWO_PARTS):
        return ["presence", "amount"] if isinstance(likelihood, likelihoods.HurdleLikelihood) else ["zero", "count"]
    count = model.mean_module.raw_constant.numel()
    return [f"f{k}" for k in range(count)] if count > 1 else ["mean"]


def _row_data(readers: dict[str, Reader], frame: Any) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(reader(frame)[:, 0]) for name, reader in readers.items()}


class VecchiaGPRegressor(RegressorMixin, VecchiaEstimator):
    """A Gaussian process regressor for large data: measurements, counts, or amounts with or without zeros.

    The arguments and attributes that are not listed here are those of :class:`VecchiaGPClassifier`.

    Args:
        family: ``"gaussian"`` or ``"student_t"``, for which the targets are standardised. With a log link,
            ``"poisson"``, ``"negative_binomial"``, ``"negative_binomial_1"``, ``"gamma"``, ``"lognormal"`` or
            ``"tweedie"``. For proportions, with a logit link, ``"beta"``. With a second latent function for the zeros,
            ``"hurdle_gamma"``, ``"hurdle_lognormal"``, ``"hurdle_poisson"``,
            ``"hurdle_negative_binomial"``, ``"zero_inflated_poisson"`` or ``"zero_inflated_negative_binomial"``. With
            `trials`, ``"binomial"`` or ``"beta_binomial"``. With `censored`, ``"censored_gaussian"`` or
            ``"weibull"``. Or a likelihood, which is copied and sees the targets as they are.
        offset: a column that is added to the latent function: the logarithm of the exposure under a log link, and
            otherwise in the targets' units. It leaves the zero part of a two-part family alone.
        zero_formula: the terms of a two-part family's zero part, such as ``"~ depth"``. By default, the formula's.
        trials: the column with each row's number of trials. Later tables need it too.
        censored: a column that is 1 where the true value is above the target, −1 where it is below, and else 0.
        dispersion_formula: terms, such as ``"~ s(time)"``, for the logarithm of the noise's standard deviation, or of
            the family's dispersion or concentration. That is then one more latent function, after the others.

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
        num_neighbors: int | str = "auto",
        max_iter: int = 200,
        random_state: Any = 0,
        verbose: bool = False,
        device: str | torch.device = "cpu",
        formula: str | None = None,
        adjacency: Any = None,
        block_size: int | None = None,
        zero_formula: str | None = None,
        trials: int | str | None = None,
        censored: int | str | None = None,
        reml: bool = True,
        priors: dict[str, Any] | None = None,
        dispersion_formula: str | None = None,
    ) -> None:
        self.kernel, self.family, self.inference, self.scale_inputs = kernel, family, inference, scale_inputs
        self.coordinates, self.linear, self.groups, self.offset = coordinates, linear, groups, offset
        self.num_neighbors, self.max_iter = num_neighbors, max_iter
        self.random_state, self.verbose, self.device = random_state, verbose, device
        self.formula, self.adjacency, self.block_size = formula, adjacency, block_size
        self.zero_formula, self.trials, self.censored, self.reml = zero_formula, trials, censored, reml
        self.priors, self.dispersion_formula = priors, dispersion_formula

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the parameters.

        As in R's `lm` and `glm`, a weight divides the row's noise or dispersion, so that the fitted one is that of a
        weight of one. In a family that has neither, it counts copies of the row.
        """
        table, encoding = self._read(X, y, sample_weight, trials=self.trials, censored=self.censored)
        least_noise = _LEAST_NOISE * (1.0 if table.weights is None else float(np.median(table.weights)))
        likelihood, centre, scale = _likelihood(self.family, least_noise), 0.0, 1.0
        if self.family in ("binomial", "beta_binomial") and self.trials is None:
            raise ValueError(f"family={self.family!r} needs trials=. For zeros and ones, use VecchiaGPClassifier.")
        for name, values in _row_data(table.row_data, table.frame).items():
            if name not in getattr(likelihood, "row_data", ()):
                raise ValueError(f"{name} was given, but family={self.family!r} has no use for it.")
            setattr(likelihood, name, likelihood.row_data[name].read(values))
        rows, main = Rows(encoding.take_training_rows(), numbers(table.y), table.weights), encoding.placed[0]
        if isinstance(self.family, str) and self.family in _STANDARDISED:
            centre, scale = map(float, location_and_scale(rows.y - rows.x[:, main.offsets].sum(1), rows.weights))
            centre, scale = centre * main.predictor.intercept, _residual_scale(rows, main) if scale else 0.0
            if not scale:  # Constant targets would drive the noise to its bound.
                scale, likelihood.noise = 1.0, 2 * least_noise
                likelihood.requires_grad_(False)
            rows = rows._replace(y=(rows.y - centre) / scale)
            rows.x[:, main.offsets] /= scale
            encoding.scale[main.offsets] = scale
        outputs = getattr(likelihood, "num_outputs", None) or 1
        if self.zero_formula is not None and outputs != 2:
            raise ValueError(f"zero_formula needs a hurdle or zero-inflated family, not {self.family!r}.")
        predictors = [1, 0] if self.zero_formula is not None else [0] * outputs
        kernels = [self._covariance(encoding, rows.x, isinstance(self.family, str), k) for k in predictors]
        if self.dispersion_formula is not None:
            if isinstance(likelihood, TWO_PARTS) and rows.weights is not None:
                raise ValueError("A family of two parts takes either sample_weight or a dispersion_formula, not both.")
            likelihood = DispersedLikelihood(likelihood)
            kernels.append(self._covariance(encoding, rows.x, predictor=-1))
        model = self._model(encoding, rows, likelihood, kernels, outputs)
        if self.dispersion_formula is not None:
            model.start_dispersion(Engine(model).data.inputs[0], likelihood.start_for(rows.weights), -math.log(scale))
        outcome = self._optimise(model, encoding, _output_names(model), centre, scale)
        self._keep(X, table, encoding, model, outcome, centre, scale)
        self.y_mean_, self.y_scale_, self._trials = centre, scale, table.row_data.get("trials")
        return self

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R² of `predict`. Without `y`, the formula's response is taken from X.

        With `censored`, it is the mean log predictive probability instead, in which a censored row counts by its tail.
        """
        targets = self._targets(X, y)
        if self.censored is None:
            return super().score(X, targets, sample_weight)
        frame, values = self._frame(X), numbers(as_column(targets, "y"))
        key = frame.columns[positions(self.censored, list(frame.columns), "censored")[0]]
        sides = _row_data({"censored": Numbers.of(frame, key)}, frame)["censored"].to(self.device)
        scores = self._distribution(frame, (), censored=sides).log_prob(values)
        return float(np.average(scores + math.log(self.y_scale_) * (sides != 0).cpu().numpy(), weights=sample_weight))

    def _distribution(self, frame: Any, exclude: Any, **further: torch.Tensor) -> PredictiveDistribution:
        arguments = self._likelihood_arguments(frame) | further
        return PredictiveDistribution(self._latents(frame, exclude), self.model_.likelihood, arguments, *self._units())

    def _as_targets(self, values: np.ndarray) -> np.ndarray:
        return self.y_mean_ + self.y_scale_ * values

    def _mean_response(self) -> Response:
        """With trials, it is the probability."""

        def mean(f: torch.Tensor) -> torch.Tensor:
            outputs, f = (f.shape[1], f) if f.shape[1] > 1 else (None, f[:, 0])
            own = {} if self._trials is None else {"trials": f.new_ones(len(f))}
            likelihood = for_new_rows(self.model_.likelihood, f, outputs, (), own, mean_only=True)
            return self.y_mean_ + self.y_scale_ * family_of(likelihood, outputs, f, (), **own).response_mean(f)[:, None]

        is_identity = isinstance(of_mean(self.model_.likelihood), tuple(_STANDARDISED.values()))
        is_share = self._trials is not None or isinstance(
            of_mean(self.model_.likelihood), likelihoods.BetaLogitLikelihood
        )
        return Response(mean, ["mean"], (-math.inf if is_identity else 0, 1 if is_share else math.inf))

    def _likelihood_arguments(self, frame: Any) -> dict[str, torch.Tensor]:
        own = _row_data({} if self._trials is None else {"trials": self._trials}, frame)
        return {name: values.to(self.device) for name, values in own.items()}

    def _units(self) -> tuple[float, float]:
        return self.y_mean_, self.y_scale_

    def _outputs(self) -> list[str]:
        return _output_names(self.model_)

    def _summed(self, function: Callable[[torch.Tensor], Any] | None) -> Summed | None:
        """Targets are standardised only where their mean is f."""
        own = super()._summed(function)
        if self._units() == (0, 1):
            return own

        def in_units(f: torch.Tensor, likelihood: Likelihood) -> Any:
            mean = self.y_mean_ + self.y_scale_ * (f if f.dim() == 2 else f[..., 0])
            if own is None:
                return mean
            return own(
                mean if f.dim() == 2 else torch.stack([mean, f[..., 1] + math.log(self.y_scale_)], 2), likelihood
            )

        return in_units

    def predict(
        self, X: Any, return_std: bool = False, *, scale: str = "response", exclude: Any = ()
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The mean of a new observation at each row, and with `return_std` its standard deviation.

        That includes the uncertainty of the latent function and of the fixed effects, and the family's noise for an
        observation of weight one.

        Args:
            scale: ``"link"`` gives the latent function instead, without noise. Several have a column each.
            exclude: terms to leave out, by their names as `effect` takes them. X needs no column that only they read.
        """
        frame = self._frame(X)
        if is_link(scale):
            return self._on_link_scale(frame, return_std, exclude)
        if type(of_mean(self.model_.likelihood)) in (GaussianLikelihood, StudentTLikelihood) and not return_std:
            return self._on_link_scale(frame, False, exclude).reshape(len(frame), -1)[:, 0]
        response = self._distribution(frame, exclude)
        return (response.mean, response.stddev) if return_std else response.mean

    def predict_distribution(self, X: Any, *, exclude: Any = ()) -> PredictiveDistribution:
        """That of a new observation at each row, with ``interval``, ``quantile``, ``cdf``, ``sf`` and ``log_prob``."""
        return self._distribution(self._frame(X), exclude)
