"""Fitted models of the same targets, side by side."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from ..._entry import entry_point
from ..._progress import bar_if_slow
from ...likelihoods import ResponseDistribution
from ...likelihoods.families import family_of
from ...likelihoods.families.columns import ColumnDistribution
from ...likelihoods.row_data import times_counted
from ...likelihoods.support import has_mass
from ...model.composite import engine_of
from ...model.engine import Engine, detached, outputs_of, working_copy
from ...model.gp import VecchiaGP
from ...model.objective import Objective, objective_of
from ...numerics.inference import Observations, advised_kind
from ..fitting.unrestricted import NO_MAXIMUM
from ..uncertainty.posterior import posterior_of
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


def _require_same_rows(fits: dict[Any, Fitted]) -> None:
    (name, first), *others = fits.items()
    for other, fit in others:
        targets = [each.targets.cpu().double().reshape(len(each.targets), -1) for each in (first, fit)]
        slack = 1e-6 * float(targets[0].nan_to_num().abs().mean())
        if targets[0].shape != targets[1].shape:
            cause = f"have {len(targets[0]):,} and {len(targets[1]):,} rows. A formula may have dropped incomplete ones"
        elif not torch.allclose(targets[0], targets[1], rtol=1e-6, atol=slack, equal_nan=True):
            cause = "have different targets, or have them in another order"
        else:
            continue
        raise ValueError(f"Only models of the same data can be compared, but {name!r} and {other!r} {cause}.")


def _require_same_blocks(fits: dict[Any, Fitted]) -> None:
    """Blocks count as independent, so the likelihood depends on their size."""
    sizes = {name: engine_of(each.model).independent_size() for name, each in fits.items()}
    if len(set(sizes.values())) > 1:
        raise ValueError(
            f"The models' likelihoods cannot be compared, since their rows are in blocks of different sizes: {sizes}. "
            "Give them the same block_size, or compare their scores under leave_one_out."
        )


class _Scores(NamedTuple):
    """One model's.

    Attributes:
        error: the Monte Carlo error of the log likelihood.
        rows: each row's left-out score.
        counts: (n, 2), the least and the most times that a factor of each row's likelihood counts.
    """

    log_likelihood: float
    parameters: int
    error: float
    rows: Tensor
    counts: Tensor


def _observations(model: VecchiaGP) -> Observations:
    pilot = engine_of(model).pilot()
    return pilot.observations(outputs_of(pilot.whole_prior()))


def _are_probabilities(rows: Observations) -> Tensor:
    """For each target, whether its likelihood is a probability and not a density."""
    given, y = (
        rows.family.of_response.distribution(rows.targets.new_zeros(len(rows.targets), *filter(None, [rows.outputs]))),
        rows.targets,
    )
    if isinstance(given, ColumnDistribution):
        return torch.stack([has_mass(*each) for each in zip(given.columns, y.unbind(1), strict=True)], 1).cpu()
    return has_mass(given, y).reshape(len(y), -1).cpu()


def _require_same_measure(rows: dict[Any, Observations]) -> None:
    (name, first), *others = ((name, _are_probabilities(each)) for name, each in rows.items())
    for other, own in others:
        if own.shape == first.shape and (count := int((own != first).any(1).sum())):
            raise ValueError(
                f"{name!r} and {other!r} cannot be compared: in {count:,} rows, one gives the target a probability and "
                "the other a density, which depends on its unit. Compare families for counts with each other, and "
                "those for amounts only if they agree about zeros and censoring."
            )


def _common_kind(fits: dict[Any, Fitted], rows: dict[Any, Observations]) -> str:
    """Each approximation errs in its own way, which must not pass for a difference between models."""
    inexact = [name for name in fits if not rows[name].is_gaussian]
    kinds = {fits[name].model._choices.kind(rows[name]).name for name in inexact} or {"laplace"}
    if len(kinds) == 1:
        return kinds.pop()
    return "ep" if kinds | {advised_kind(rows[name]).name for name in inexact} == {"laplace", "ep"} else "variational"


def _scores(fit: Fitted, kind: str | None) -> _Scores:
    """Under another `kind` of inference, the likelihood is maximised again."""
    model, data = fit.model, Engine(fit.model).data
    if kind is not None:
        model = working_copy(model, detached)
        model._choices = model._choices.with_inference(kind)
    posterior = posterior_of(objective_of(model))
    total, parameters = posterior.likelihood if kind is None else posterior.maximum(again=True)
    with torch.no_grad():
        latent = left_out(model, mean_uncertainty=True)
        f, options = latent.mean.double(), {}
        counts, times = f.new_ones(data.size, 1), f.new_ones(data.size)
        if data.weights is not None:
            options["sample_weight"] = weights = data.weights.to(f)
            family = family_of(model.likelihood, f.shape[1] if f.dim() > 1 else None, f)
            counts = family.weighted(weights)[1].view(data.size, -1)
            times = times_counted(model.likelihood, latent, weights)
        prediction = ResponseDistribution(model.likelihood, latent, **options)
        targets = data.targets.to(prediction.mean).reshape(prediction.batch_shape + prediction.event_shape)
        scores = prediction.log_prob(targets)
        missing = targets.isnan().any(-1) if prediction.event_shape else targets.isnan()
        scores, times = scores.masked_fill(missing, 0).reshape(data.size, -1).sum(1).cpu().double(), times.cpu()
    likelihood = float(total.value) - float((times * fit.log_scales).sum())
    scores = (times * (scores - fit.log_scales)).masked_fill(times == 0, 0)
    extremes = torch.stack(counts.aminmax(dim=1), 1).cpu()
    return _Scores(likelihood, parameters, total.diagnostics.standard_error, scores, extremes)


def _require_same_counts(scores: dict[Any, _Scores]) -> None:
    """Weights that divide a noise are part of a model, but those that count copies are part of the data."""
    (name, first), *others = scores.items()
    for other, each in others:
        if not torch.allclose(first.counts, each.counts, rtol=1e-6, atol=0):
            raise ValueError(
                f"Only models of the same data can be compared, but {name!r} and {other!r} weight their rows "
                "differently. Their weights differ, or count copies of a row in one family and not in the other."
            )


@entry_point
def compare(models: Mapping[Any, Any] | Sequence[Any]) -> "pd.DataFrame":
    """A table of fitted estimators, models or objectives by AIC and leave-one-out, with the latter's best first.

    They must have the same targets, and any blocks the same size. Give them by name in a dictionary, or in a list
    to have them numbered. If their kinds of inference differ, all are judged under one that serves them all. A family
    that gives a target a probability cannot be set beside one that gives it a density.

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
    _require_same_blocks(fits)
    with torch.no_grad():
        rows = {name: _observations(fit.model) for name, fit in fits.items()}
        _require_same_measure(rows)
    kind, results = _common_kind(fits, rows), {}
    for name, fit in bar_if_slow(
        engine_of(fits[next(iter(fits))].model).is_first_rank, iterable=fits.items(), desc="Comparing"
    ):
        is_own = rows[name].is_gaussian or fit.model._choices.kind(rows[name]).name == kind
        results[name] = _scores(fit, None if is_own else kind)
    _require_same_counts(results)
    for name, each in results.items():
        if math.isnan(each.log_likelihood):
            raise ValueError(f"Model {name!r} cannot be compared. {NO_MAXIMUM}")
    likelihoods, counts, errors, scores, _ = zip(*results.values(), strict=True)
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
