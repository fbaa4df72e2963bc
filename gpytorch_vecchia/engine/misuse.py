"""Warnings about habits from `ExactGP` that would mislead here."""

import warnings
from collections.abc import Callable

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.utils.warnings import GPInputWarning
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..adapter.terms import features_of

_ROWS = 8  # That `forward` is run on again


class TrainingPrior(MultivariateNormal):
    """What a model gives in training mode. A Gaussian likelihood's marginal is of the same class."""

    def log_prob(self, value: Tensor) -> Tensor:
        warnings.warn(
            "This log density is GPyTorch's exact one, which works on the n × n kernel matrix and ignores Vecchia's "
            "approximation. Use LaplaceMarginalLogLikelihood in place of ExactMarginalLogLikelihood, pass it to "
            "SumMarginalLogLikelihood as mll_cls, or under Pyro call its pyro_factor.",
            PerformanceWarning,
            stacklevel=2,
        )
        return super().log_prob(value)


class MultitaskTrainingPrior(TrainingPrior, MultitaskMultivariateNormal):
    pass


TRAINING_PRIORS = {MultivariateNormal: TrainingPrior, MultitaskMultivariateNormal: MultitaskTrainingPrior}


def warn_if_rows_interact(
    forward: Callable[..., MultivariateNormal], inputs: tuple[Tensor, ...], mean: Tensor, features: Tensor
) -> None:
    """Compare the `mean` and `features` of all the training rows with those that a few get on their own."""
    if len(mean) < 4:
        return
    count = min(_ROWS, len(mean) // 2)
    try:
        prior = forward(*(x[:count] for x in inputs))
        parts = ("mean", mean, prior.mean), ("kernel's inputs", features, features_of(prior.lazy_covariance_matrix))
    except (RuntimeError, ValueError, IndexError):  # It has data for each training row, and says so for test points.
        return
    for name, whole, own in parts:
        whole, own = whole.double().reshape(len(whole), -1), own.double().reshape(count, -1)
        tolerance = 0.01 * whole.std(0) + 1e-5 * whole.abs().max()
        if own.shape[1] == whole.shape[1] and not bool(((own - whole[:count]).abs() <= tolerance).all()):
            warnings.warn(
                f"In forward, the {name} of a row can change with the other rows or by chance, so these "
                "predictions are wrong. Unlike ExactGP, it runs on the test points alone. If it standardises them, "
                "compute the centre and scale once from the training data, and keep them as buffers.",
                GPInputWarning,
                stacklevel=2,
            )
            return
