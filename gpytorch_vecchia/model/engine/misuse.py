"""Habits from `ExactGP` that would mislead here."""

import warnings
from collections.abc import Callable

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..._errors import UnsupportedError
from ...adapter.terms import features_of
from ...numerics.latent import Design, Precision
from ...numerics.latent.structure import is_field
from .module import Model

_ROWS, _COMPANY = 8, 64  # Rows that `forward` is run on again
_WHITE, _DEAD = 0.02, 1e-12  # A location's total coefficient on its neighbours. At the second, no gradient is felt.
_SIGNIFICANT = 5.0  # Standard deviations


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


def refuse_interacting_rows(
    forward: Callable[..., MultivariateNormal], inputs: tuple[Tensor, ...], mean: Tensor, features: Tensor
) -> None:
    """Run `forward` on a few rows, alone and in company. `mean` and `features` are those of all the training rows.

    The company is never all of them, since a mean may rightly add an offset to the training rows alone.
    """
    if (n := len(mean)) < 4:
        return
    count = min(_ROWS, n // 2)
    try:
        alone = forward(*(x[:count] for x in inputs))
        company = forward(*(torch.cat([x[:count], x[count + 1 :: n // _COMPANY + 1]]) for x in inputs))
    except (RuntimeError, ValueError, IndexError):  # It has data for each training row, and says so for test points.
        return
    parts = (
        ("mean", mean, company.mean, alone.mean),
        ("kernel's inputs", features, features, features_of(alone.lazy_covariance_matrix)),
    )
    for name, *tables in parts:
        whole, among, own = (each.double().reshape(len(each), -1) for each in tables)
        tolerance = 0.01 * whole.std(0) + 1e-5 * whole.abs().max()
        if own.shape[1] == whole.shape[1] and bool(((own - among[:count]).abs() > tolerance).any()):
            raise UnsupportedError(
                f"In forward, the {name} of a row can change with the other rows or by chance, so predictions would be "
                "wrong. Unlike ExactGP, it runs on the test points alone. If it standardises them, compute the centre "
                "and scale once from the training data, and keep them as buffers."
            )


def _linkage(design: Design, precision: Precision, k: int) -> float:
    """A component's mean total coefficient of a location on earlier ones."""
    if precision.sparse is None:
        return float((design.roots[k].tril(-1).abs() / design.roots[k].diagonal()).sum(1).mean())
    return float(precision.sparse.values[design.layout.spans[k]].abs().sum(1).mean())


def _scores(design: Design, precision: Precision, b: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The data's pull on each location of a component that is white noise, their earlier neighbours, and a mask."""
    scores = precision.matmul(b[:, None])[design.layout.spans[k], 0]
    if precision.sparse is not None:
        return scores, design.layout.patterns[k].neighbors.long(), design.layout.patterns[k].mask
    points = design.components[k].covariance.features[design.layout.graphs[k].rows]
    neighbors = torch.cdist(points - points[0], points - points[0]).topk(_ROWS + 1, largest=False).indices
    return scores, neighbors, neighbors < torch.arange(len(points), device=points.device)[:, None]


@torch.no_grad()
def refuse_white_noise(model: Model, design: Design, precision: Precision, b: Tensor, is_final: bool = False) -> None:
    """Refuse fields that a training loop has left as white noise, if the data are alike at neighbouring locations.

    Args:
        b: the posterior mean.
        is_final: whether training has ended. Until then, a field is left alone if its gradient may yet free it.
    """
    names = [name for name, each in model.named_parameters() if each.requires_grad and name.endswith("raw_lengthscale")]
    fields = [k for k, each in enumerate(design.components) if is_field(each.signature)]
    fields = [k for k in fields if len(design.layout.graphs[k].rows) > _ROWS]
    if model._vecchia_cache.calls < 2 or not (names and fields):
        return
    limit = _WHITE if is_final else _DEAD
    if any(_linkage(design, precision, k) > limit for k in fields):
        return
    for k in fields:
        scores, neighbors, mask = _scores(design, precision, b, k)
        products = (centred := scores - scores.mean())[:, None] * centred[neighbors] * mask
        if bool(products.sum() > _SIGNIFICANT * products.norm()):
            raise UnsupportedError(
                f"Training has left the kernel as white noise: at its {names[0].replace('raw_', '')}, no point is "
                "correlated with its nearest, although their targets are alike. There the gradient all but vanishes. "
                "Use `fit`, which starts from the data's scale, or scale the inputs, or set the lengthscale in their "
                "units before the loop."
            )
