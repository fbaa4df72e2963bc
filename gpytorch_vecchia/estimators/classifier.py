"""Gaussian process classification for scikit-learn."""

from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import DirichletClassificationLikelihood
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from .._errors import require_outputs
from ..fitting import FitResult
from ..likelihoods import BernoulliLogitLikelihood, CategoricalLogitLikelihood, ResponseDistribution
from ..reporting import leave_one_out
from .base import Rows, VecchiaEstimator
from .encoding import Encoding, Selection
from .many_classes import best_temperature, stratified_sample
from .models import TableGP

_MOST_COUPLED = 4  # Classes
_MOST_FITTED = 50_000  # Rows times classes
_LEAST_ROWS = 2000
_FEW_CLASSES, _MOST_CLASSES = 20, 256


class VecchiaGPClassifier(ClassifierMixin, VecchiaEstimator):
    """A Gaussian process classifier for large data. Two classes get a logit link and expectation propagation.

    Columns are given by name or position, singly or in a list. Those that are not named are inputs of the kernel.

    Args:
        kernel: a GPyTorch kernel, which is copied. It sees the coordinates and then the unnamed columns, in the units
            that `scale_inputs` gives them. By default it is Matérn 3/2, with a variance, one lengthscale for the
            coordinates and one for each other input.
        coordinates: inputs of the kernel that share one unit, such as easting and northing.
        linear: columns with a slope, or if they are text or categorical, with an effect for each level.
        groups: columns with a random intercept for each level.
        offset: a column that is added to the log odds of the second of two classes.
        multi_class: for three classes or more, ``"softmax"`` with Laplace's approximation, or ``"dirichlet"``, which
            is much cheaper for many classes. ``"auto"`` takes the softmax for up to four.
        scale_inputs: whether the kernel's inputs are centred and divided by their standard deviations, with one
            divisor for all coordinates. ``"auto"`` does so unless the kernel has a `SphericalKernel` in it.
        num_neighbors: how many earlier points each conditions on.
        max_iter: the most iterations of L-BFGS.
        random_state: seeds the solver's probes, and the sample of rows under ``"dirichlet"``.
        verbose: whether to show progress bars.

    Attributes:
        classes_: the labels, in the order of `predict_proba`'s columns.
        model_: the fitted `VecchiaGP`, in evaluation mode. Call it on ``model_inputs(X)``.
        slopes_: by name, the effect of a unit of each linear covariate on the log odds, or a list with each class's.
        temperature_: under ``"dirichlet"``, what the latent means are divided by before the softmax. Otherwise None.
        n_iter_, converged_: as in :class:`~gpytorch_vecchia.FitResult`.
    """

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
        num_neighbors: int = 20,
        max_iter: int = 200,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.kernel, self.multi_class, self.scale_inputs = kernel, multi_class, scale_inputs
        self.coordinates, self.linear, self.groups, self.offset = coordinates, linear, groups, offset
        self.num_neighbors, self.max_iter = num_neighbors, max_iter
        self.random_state, self.verbose = random_state, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the parameters from labels of any type. A weight multiplies its row's log likelihood."""
        if self.multi_class not in ("auto", "softmax", "dirichlet"):
            raise ValueError(f"multi_class must be 'auto', 'softmax' or 'dirichlet', not {self.multi_class!r}.")
        encoding, rows = self._read(X, y, sample_weight, dtype=None)
        check_classification_targets(rows.y)
        classes, labels = np.unique(rows.y, return_inverse=True)
        rows, count, kernels = rows._replace(y=labels), len(classes), [self._covariance(encoding)]
        if count == 1:
            raise ValueError(f"A classifier needs at least two classes, but y has only one class: {classes[0]}.")
        if count > min(_MOST_CLASSES, max(_FEW_CLASSES, len(labels) // 2)):
            raise ValueError(
                f"y has {count:,} classes in {len(labels):,} rows. The limit is {_MOST_CLASSES}, and beyond "
                f"{_FEW_CLASSES} there must be two rows for each class on average. If y holds identifiers, pass the "
                "column of labels instead. If it holds amounts, use VecchiaGPRegressor."
            )
        require_outputs(len(labels), count)
        if count > 2 and encoding.offset:
            raise ValueError(f"An offset shifts the log odds of two classes, but y has {count}. Name it in linear.")
        temperature = None
        if count == 2:
            model = self._model(encoding, rows, BernoulliLogitLikelihood(), kernels, inference="ep")
            result = self._optimise(model)
        elif self.multi_class == "softmax" or (self.multi_class == "auto" and count <= _MOST_COUPLED):
            model = self._model(encoding, rows, CategoricalLogitLikelihood(count), kernels, count)
            result = self._optimise(model)
        else:
            model, result = self._fit_dirichlet(encoding, rows, kernels, count)
            temperature = best_temperature(leave_one_out(model.eval()).mean.numpy(), labels, rows.weights)
        self._keep(X, encoding, model, result)
        self.classes_, self.temperature_ = classes, temperature
        return self

    def _fit_dirichlet(
        self, encoding: Encoding, rows: Rows, kernels: list[Kernel], count: int
    ) -> tuple[TableGP, FitResult]:
        """The learned noise absorbs the labels' overlap. With many rows, the parameters come from a sample."""

        def model_of(rows: Rows) -> TableGP:
            labels = torch.tensor(rows.y, device="cpu")
            likelihood = DirichletClassificationLikelihood(labels, learn_additional_noise=True, dtype=torch.float64)
            return self._model(encoding, rows, likelihood, kernels, count)

        model, chosen = model_of(rows), stratified_sample(rows.y, max(_MOST_FITTED // count, _LEAST_ROWS), self._seed())
        if len(chosen) == len(rows.y):
            return model, self._optimise(model)
        small = model_of(Rows(rows.x[chosen], rows.y[chosen], None if rows.weights is None else rows.weights[chosen]))
        result = self._optimise(small)
        for name, parameter in small.named_parameters():
            model.get_parameter(name).detach().copy_(parameter.detach())
        return model, result

    def predict_proba(self, X: Any) -> np.ndarray:
        """(rows, classes): each class's probability, in the order of `classes_`."""
        x = self.model_inputs(X)
        with torch.no_grad():
            latent = self.model_.eval()(x)
            if self.temperature_ is not None:
                return softmax(latent.mean.numpy() / self.temperature_, axis=1)
            response = ResponseDistribution(self.model_.likelihood, latent)
            if len(self.classes_) > 2:
                return response.probs.numpy()
            second = response.mean.clamp(0, 1).numpy()
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label of each row."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
