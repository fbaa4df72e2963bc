"""Fitted models of the same targets, side by side."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from .._entry import entry_point
from ..engine import Engine
from ..fitting.problem import on_copy
from ..likelihoods import ResponseDistribution
from ..model import VecchiaGP
from ..objective import Objective, objective_of
from .estimates import likelihood_and_size
from .leave_one_out import left_out

if TYPE_CHECKING:
    import pandas as pd


class Fitted(NamedTuple):
    """A model, with what takes it to the targets' own units.

    Attributes:
        targets: as the user gave them, or numbered if they are classes.
        log_scales: what each row's log density exceeds that of its own target by.
    """

    model: VecchiaGP
    targets: Tensor
    log_scales: Tensor | float = 0.0


@runtime_checkable
class Estimator(Protocol):
    def _compared(self) -> Fitted: ...


def _as_fitted(item: Any, name: Any) -> Fitted:
    if isinstance(item, Estimator):
        return item._compared()
    if not isinstance(model := item.model if isinstance(item, Objective) else item, VecchiaGP):
        raise TypeError(
            f"compare takes fitted estimators, models or objectives, but {name!r} is a {type(item).__name__}."
        )
    return Fitted(model, Engine(model).data.targets)


def _row_weights(model: VecchiaGP) -> Tensor:
    data = Engine(model).data
    return (
        torch.ones(data.size, dtype=torch.float64, device="cpu")
        if data.weights is None
        else data.weights.cpu().double()
    )


def _require_same_rows(fits: dict[Any, Fitted]) -> None:
    (name, first), *others = fits.items()
    for other, fit in others:
        targets = [each.targets.cpu().double().reshape(len(each.targets), -1) for each in (first, fit)]
        slack = 1e-6 * float(targets[0].nan_to_num().abs().mean())
        if targets[0].shape != targets[1].shape:
            cause = f"have {len(targets[0]):,} and {len(targets[1]):,} rows. A formula may have dropped incomplete ones"
        elif not torch.allclose(targets[0], targets[1], rtol=1e-6, atol=slack, equal_nan=True):
            cause = "have different targets, or have them in another order"
        elif not torch.equal(_row_weights(first.model), _row_weights(fit.model)):
            cause = "weight their rows differently"
        else:
            continue
        raise ValueError(f"Only models of the same data can be compared, but {name!r} and {other!r} {cause}.")


def _scores(fit: Fitted) -> tuple[float, int, float, Tensor]:
    """The log likelihood, the number of parameters, the former's Monte Carlo error, and each row's left-out score."""
    model, weights = fit.model, _row_weights(fit.model)
    total, count = on_copy(objective_of(model), likelihood_and_size, training=False)
    with torch.no_grad():
        prediction = ResponseDistribution(model.likelihood, left_out(model, mean_uncertainty=True))
        targets = (
            Engine(model).data.targets.to(prediction.mean).reshape(prediction.batch_shape + prediction.event_shape)
        )
        scores = prediction.log_prob(targets)
        missing = targets.isnan().any(-1) if prediction.event_shape else targets.isnan()
        scores = scores.masked_fill(missing, 0).reshape(len(weights), -1).sum(1).cpu().double()
    shift = float((weights * fit.log_scales).sum())
    scores = (weights * (scores - fit.log_scales)).masked_fill(weights == 0, 0)
    return float(total.value) - shift, count, total.diagnostics.standard_error, scores


@entry_point
def compare(models: Mapping[Any, Any] | Sequence[Any]) -> "pd.DataFrame":
    """A table of fitted estimators, models or objectives by AIC and leave-one-out, with the latter's best first.

    They must have the same targets. Give them by name in a dictionary, or in a list to have them numbered.

    Returns:
        A data frame with a row for each. ``delta_aic`` is the excess over the least AIC, and ``delta_aic_error`` its
        Monte Carlo error. ``loo`` is the summed log density of each row given the others, ``delta_loo`` its shortfall
        from the best, and ``delta_loo_error`` the standard error of that, from the rows' differences.
    """
    import pandas as pd

    if not isinstance(models, Mapping | list | tuple) or not len(models):
        raise TypeError("compare takes a dictionary or a list of fitted models, such as compare({'a': a, 'b': b}).")
    named = models.items() if isinstance(models, Mapping) else enumerate(models)
    fits = {name: _as_fitted(item, name) for name, item in named}
    _require_same_rows(fits)
    likelihoods, counts, errors, scores = zip(*map(_scores, fits.values()), strict=True)
    aic = [2 * count - 2 * likelihood for count, likelihood in zip(counts, likelihoods, strict=True)]
    least, best = aic.index(min(aic)), max(scores, key=lambda each: float(each.sum()))
    columns = {
        "parameters": counts,
        "log_likelihood": likelihoods,
        "aic": aic,
        "delta_aic": [each - aic[least] for each in aic],
        "delta_aic_error": [2 * math.hypot(each, errors[least]) * (k != least) for k, each in enumerate(errors)],
        "loo": [float(each.sum()) for each in scores],
        "delta_loo": [float((best - each).sum()) for each in scores],
        "delta_loo_error": [float((best - each).std()) * len(best) ** 0.5 for each in scores],
    }
    return pd.DataFrame(columns, pd.Index(list(fits), name="model", tupleize_cols=False)).sort_values(
        "delta_loo", kind="stable"
    )
