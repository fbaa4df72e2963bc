"""Gaussian process classification for scikit-learn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import DirichletClassificationLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from .._errors import require_outputs
from ..analysis.reporting.comparison import Fitted
from ..analysis.reporting.totals import Summed
from ..likelihoods import BernoulliLogitLikelihood, CategoricalLogitLikelihood, OrdinalLikelihood
from .answers import is_link
from .base import Rows, VecchiaEstimator
from .class_weights import class_factors, class_weights
from .distribution import Latents, PredictiveDistribution
from .encoding import Encoding
from .intake import class_labels
from .many_classes import calibration, held_out_means, stratified_sample
from .means import Response
from .models import TableGP
from .refits import Outcome
from .roles import Selection
from .terms import Levels

_MOST_COUPLED = 4  # Classes
_MOST_FITTED = 125_000  # Rows times classes
_LEAST_ROWS = 2000
_FEW_CLASSES, _MOST_CLASSES = 20, 256


def _ranks(y: Any, classes: np.ndarray) -> np.ndarray:
    """Each class's place in the order of an ordered categorical, or of numbers."""
    if getattr(y.dtype, "ordered", False):
        return y.dtype.categories.get_indexer(classes).argsort().argsort()
    if classes.dtype.kind not in "iuf":
        raise ValueError(f"multi_class='ordinal' needs an order, so make {y.name!r} numbers or an ordered categorical.")
    return np.arange(len(classes))


class VecchiaGPClassifier(ClassifierMixin, VecchiaEstimator):
    """A Gaussian process classifier for large data.

    Columns are given by name or position, singly or in a list. Those that are not named are inputs of the kernel,
    and may hold text, dates or missing values. Or else a `formula` names all that the model sees.

    Args:
        kernel: a GPyTorch kernel, which is copied. It sees the coordinates and then the unnamed columns, in the units
            that `scale_inputs` gives them. By default it is Matérn 3/2, with a variance, one lengthscale for the
            coordinates and one for each other input.
        coordinates: inputs of the kernel that share one unit, such as easting and northing.
        linear: columns with a slope, or if they are text or categorical, with an effect for each level.
        groups: columns with a random intercept for each level.
        offset: a column that is added to the log odds of the second of two classes.
        multi_class: for three classes or more, ``"softmax"``, or ``"dirichlet"``, which
            is much cheaper for many classes. ``"auto"`` takes the softmax for up to four, and wherever there
            are fixed effects, whose slopes are then log odds ratios. ``"ordinal"`` is for
            ordered classes, which share one latent function.
        scale_inputs: whether the kernel's inputs are centred and divided by their standard deviations, with one
            divisor for all coordinates. ``"auto"`` does so unless the kernel has a `SphericalKernel` in it.
        num_neighbors: how many earlier points each conditions on. ``"auto"`` is 20, or more where that measurably
            does not suffice.
        max_iter: the most iterations of L-BFGS.
        random_state: seeds the solver's probes, and the sample of rows under ``"dirichlet"``.
        verbose: whether to show progress bars.
        inference: ``"laplace"``, ``"ep"`` or ``"variational"``. ``"auto"`` takes the cheapest that is right for the
            family however little each row says. `model_.inference` tells which.
        class_weight: ``"balanced"``, or a dictionary from labels to weights. The fit is the same, and each class's
            predicted probability is multiplied by its weight, as if the class were that much more common.
        device: where to fit and predict, such as ``"cuda"``. Results are NumPy arrays in any case.
        formula: such as ``"y ~ a + s(b) + (1 | g) + field(X, Y)"``, in place of the kernel and the columns' roles.
            With a left-hand side, `fit` needs no y. It is code, so never take one from a stranger.
        adjacency: for a term ``areal(...)``, each area's neighbours as a mapping or lists, or a matrix or data frame.
        block_size: as for :class:`~gpytorch_vecchia.VecchiaGP`.
        reml: whether the fixed effects are integrated out when the other parameters are estimated. The log likelihood,
            AIC and `compare` are those of maximum likelihood in either case. ``"dirichlet"`` ignores it, and
            so does a family of two parts whose only fixed effects are its intercepts.
        priors: a dictionary from a row's name in `summary` to a GPyTorch prior on it in the data's units, or to a
            number at which it is held. A prior on a fixed effect turns `reml` off.

    Attributes:
        classes_: the labels, in the order of `predict_proba`'s columns.
        model_: the fitted `VecchiaGP`, in evaluation mode. Call it on ``model_inputs(X)``.
        slopes_: by name, the effect of a unit of each linear covariate on the log odds, or a list with each class's.
        intercept_: the same where all those covariates are zero.
        n_dropped_: how many rows a formula left out for missing values.
        temperature_, biases_: under ``"dirichlet"``, the probabilities are the softmax of the latent means over the
            first plus the second. Otherwise they are None and zeros.
        class_weight_: each class's weight, or None.
        n_iter_, converged_: as in :class:`~gpytorch_vecchia.FitResult`.
    """

    _ranks: np.ndarray | None  # Of ordered classes

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        coordinates: Selection = None,
        linear: Selection = None,
        groups: Selection = None,
        offset: int | str | None = None,
        multi_class: str = "auto",
        scale_inputs: bool | str = "auto",
        num_neighbors: int | str = "auto",
        max_iter: int = 200,
        random_state: Any = 0,
        verbose: bool = False,
        inference: str = "auto",
        class_weight: Any = None,
        device: str | torch.device = "cpu",
        formula: str | None = None,
        adjacency: Any = None,
        block_size: int | None = None,
        reml: bool = True,
        priors: dict[str, Any] | None = None,
    ) -> None:
        self.kernel, self.multi_class, self.scale_inputs = kernel, multi_class, scale_inputs
        self.coordinates, self.linear, self.groups, self.offset = coordinates, linear, groups, offset
        self.num_neighbors, self.max_iter = num_neighbors, max_iter
        self.random_state, self.verbose, self.device = random_state, verbose, device
        self.inference, self.class_weight, self.priors = inference, class_weight, priors
        self.formula, self.adjacency, self.block_size, self.reml = formula, adjacency, block_size, reml

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the parameters from labels of any type.

        A weight counts copies of its row. Weights that follow the labels, such as balanced ones, make each class that
        much more common instead: the rows count as a sample of a population, which the model describes.
        """
        if self.multi_class not in ("auto", "softmax", "dirichlet", "ordinal"):
            raise ValueError(
                f"multi_class must be 'auto', 'softmax', 'dirichlet' or 'ordinal', not {self.multi_class!r}."
            )
        table, encoding = self._read(X, y, sample_weight)
        rows = Rows(encoding.take_training_rows(), class_labels(table.y), table.weights)
        check_classification_targets(rows.y)
        classes, labels = np.unique(rows.y, return_inverse=True)
        rows, count, kernels = rows._replace(y=labels), len(classes), [self._covariance(encoding, rows.x)]
        if count == 1:
            raise ValueError(f"A classifier needs at least two classes, but y has only one class: {classes[0]}.")
        if count > min(_MOST_CLASSES, max(_FEW_CLASSES, len(labels) // 2)):
            raise ValueError(
                f"y has {count:,} classes in {len(labels):,} rows. The limit is {_MOST_CLASSES}, and beyond "
                f"{_FEW_CLASSES} there must be two rows for each class on average. If y holds identifiers, pass the "
                "column of labels instead. If it holds amounts, use VecchiaGPRegressor."
            )
        ranks = _ranks(table.y, classes) if self.multi_class == "ordinal" and count > 2 else None
        if count > 2 and ranks is None and encoding.placed[0].offsets:
            raise ValueError(f"An offset shifts the log odds of two classes, but y has {count}. Name it in linear.")
        main = encoding.placed[0]
        has_slopes = main.slopes.stop > main.slopes.start or any(isinstance(t, Levels) for t in main.predictor.terms)
        has_odds = count <= _MOST_COUPLED or has_slopes or not main.predictor.terms
        temperature, biases, names = None, np.zeros(count), list(map(str, classes))
        tilt, weights = class_weights(self.class_weight, classes, labels, rows.weights), rows.weights
        factors = class_factors(rows.x, labels, weights, self._seed()) if table.predictors[0].terms else None
        if factors is not None:
            rows = rows._replace(weights=np.where(np.isclose(own := weights / factors[labels], 1), 1, own))
        if ranks is not None:
            if factors is not None:
                raise ValueError(
                    "sample_weight follows the class, and ordered classes have no intercepts of their own to take that "
                    "up. To favour some classes, pass class_weight instead, such as class_weight='balanced'."
                )
            model = self._model(encoding, rows._replace(y=ranks[labels]), OrdinalLikelihood(count), kernels)
            result = self._optimise(model, encoding, names[-1:])
        elif count == 2 or self.multi_class == "softmax" or (self.multi_class == "auto" and has_odds):
            require_outputs(len(labels), count)  # For the intercepts' columns
            model = self._logit_model(encoding, rows, kernels, count, factors)
            result = self._optimise(model, encoding, names[-1:] if count == 2 else names)
        else:
            model, result = self._fit_dirichlet(encoding, rows, kernels, names)
            # Many more than the fit's would only magnify the errors of the training rows' noisy means.
            model.prediction_options = replace(model.prediction_options, num_neighbors=2 * model.num_neighbors)
            temperature, biases = calibration(held_out_means(model.eval(), labels, self._seed()), labels, weights)
        self._keep(X, table, encoding, model, result)
        self.classes_, self.temperature_, self._ranks = classes, temperature, ranks
        self.biases_, self.class_weight_ = biases, tilt
        return self

    def _logit_model(
        self, encoding: Encoding, rows: Rows, kernels: list[Kernel], count: int, factors: np.ndarray | None
    ) -> TableGP:
        """Where each sampled row stands for its class's factor of rows, the sample's log odds are lower by its log."""
        shift = np.zeros(0)
        if factors is not None:
            logs = np.log(factors)
            shift = logs[:1] - logs[1:] if count == 2 else logs.mean() - logs
            rows = rows._replace(x=encoding.mark_as_training(rows.x))
        likelihood = BernoulliLogitLikelihood() if count == 2 else CategoricalLogitLikelihood(count)
        model = self._model(encoding, rows, likelihood, kernels, 1 if count == 2 else count)
        model.training_shift = tuple(shift.tolist())
        return model

    def _fit_dirichlet(
        self, encoding: Encoding, rows: Rows, kernels: list[Kernel], names: list[str]
    ) -> tuple[TableGP, Outcome]:
        """The learned noise absorbs the labels' overlap. With many rows, the parameters come from a sample.

        Without slopes, each class's constant is held at its targets' mean. Estimates would cost a solve for each class.
        """
        count = len(names)

        def model_of(rows: Rows) -> TableGP:
            labels = torch.tensor(rows.y, device="cpu")
            likelihood = DirichletClassificationLikelihood(labels, learn_additional_noise=True, dtype=torch.float64)
            likelihood.second_noise_covar = HomoskedasticNoise()  # One for all classes
            model = self._model(encoding, rows, likelihood, kernels, count)
            model.reml = False  # It is no likelihood of the labels.
            if model.slopes is None and any(model.intercepts):
                means = np.average(likelihood.transformed_targets.cpu().numpy(), 1, rows.weights)
                model.mean_module.requires_grad_(False).raw_constant.copy_(torch.from_numpy(means))
            return model

        model, chosen = model_of(rows), stratified_sample(rows.y, max(_MOST_FITTED // count, _LEAST_ROWS), self._seed())
        if len(chosen) == len(rows.y):
            return model, self._optimise(model, encoding, names)
        small = model_of(Rows(rows.x[chosen], rows.y[chosen], None if rows.weights is None else rows.weights[chosen]))
        result = self._optimise(small, encoding, names)
        for name, parameter in small.named_parameters():
            model.get_parameter(name).requires_grad_(parameter.requires_grad).detach().copy_(parameter.detach())
        model._choices, model.held, model.stated = small._choices, small.held, small.stated
        return model, result._replace(evidence=None)

    def _outputs(self) -> list[str]:
        has_one = self.model_.mean_module.raw_constant.numel() == 1
        return [str(label) for label in (self.classes_[-1:] if has_one else self.classes_)]

    def _require_likelihood(self, task: str) -> None:
        if self.temperature_ is not None:
            raise ValueError(
                f"{task} needs a likelihood of the labels, and multi_class='dirichlet' is a regression on transformed "
                "ones. Fit with multi_class='softmax'."
            )

    def _summed(self, function: Callable[[torch.Tensor], Any] | None) -> Summed | None:
        """The mean of ordered classes would be a grade, so they get their probabilities instead."""
        if function is not None:
            return super()._summed(function)
        self._require_likelihood("Adding up probabilities")
        if (ranks := self._ranks) is None:
            return None
        return lambda f, likelihood: likelihood.forward(f[..., None]).log_prob(f.new_tensor(ranks)).exp()

    def _as_targets(self, values: np.ndarray) -> np.ndarray:
        return (self.classes_ if self._ranks is None else self.classes_[self._ranks.argsort()])[values.astype(int)]

    def _mean_response(self) -> Response:
        self._require_likelihood("A mean on the scale of probabilities")
        if len(self.classes_) == 2:
            return Response(torch.sigmoid, [str(self.classes_[1])], (0, 1))
        summed, names = self._summed(None), list(map(str, self.classes_))
        return Response(
            lambda f: f.softmax(1) if summed is None else summed(f[:, 0], self.model_.likelihood), names, (0, 1)
        )

    def _compared(self) -> Fitted:
        fitted = super()._compared()
        self._require_likelihood("Comparing models")
        if self._ranks is None:
            return fitted
        return fitted._replace(targets=torch.from_numpy(self._ranks.argsort())[fitted.targets.long()])

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The accuracy of `predict`. Without `y`, the formula's response is taken from X."""
        return super().score(X, self._targets(X, y), sample_weight)

    def predict_proba(self, X: Any, *, exclude: Any = ()) -> np.ndarray:
        """(rows, classes): each class's probability, in the order of `classes_`, tilted by any `class_weight`.

        Args:
            exclude: terms to leave out, by their names as `effect` takes them. X needs no column that only they read.
        """
        probabilities = self._probabilities(self._latents(self._frame(X), exclude))
        if self.class_weight_ is None:
            return probabilities
        tilted = np.maximum(probabilities, 1e-300) * self.class_weight_
        return tilted / tilted.sum(1, keepdims=True)

    def _probabilities(self, latents: Latents) -> np.ndarray:
        if (temperature := self.temperature_) is not None:
            return latents.average(lambda f: (f.mean / temperature + f.mean.new_tensor(self.biases_)).softmax(1), False)
        response = PredictiveDistribution(latents, self.model_.likelihood, {})
        if len(self.classes_) > 2:
            return response._probs[:, slice(None) if self._ranks is None else self._ranks]
        second = response.mean.clip(0, 1)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any, return_std: bool = False, *, scale: str = "response", exclude: Any = ()) -> Any:
        """The most probable label of each row.

        Args:
            scale: ``"link"`` gives the latent function instead, which for two classes is the log odds of the second.
                `return_std` then adds its standard deviation.
            exclude: as for `predict_proba`.
        """
        if is_link(scale):
            return self._on_link_scale(self._frame(X), return_std, exclude)
        if return_std:
            raise ValueError("A label has no standard deviation. Pass scale='link', or use predict_proba.")
        best = self.predict_proba(X, exclude=exclude).argmax(1)
        return self.classes_[best]
