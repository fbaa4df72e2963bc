"""Randomised quantile residuals."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MultivariateNormal, Normal

from ..._entry import entry_point
from ..._errors import UnsupportedError
from ...likelihoods.bounds import probability_bounds
from ...likelihoods.families.columns import ColumnDistribution, side_by_side
from ...likelihoods.support import filled
from ...model.engine import Engine
from ...model.gp import VecchiaGP, evaluating
from ...model.prediction import Randomness
from . import pictures
from .checks import simulated_checks

_TAIL = 2.0**-53  # The least that a float64 probability can fall short of one


@entry_point
@torch.no_grad()
def quantile_residuals(model: VecchiaGP, *, seed: int | None = None) -> Tensor:
    """Residuals of the training rows that are standard normal if the model is true, whatever its likelihood.

    Each is Φ⁻¹(u), with u uniform between P(Y < y | f) and P(Y ≤ y | f), or over the range that censoring leaves open.
    f is one joint draw from the posterior, since the posterior mean fits the data too well. Residuals stop at ±8.2.

    Args:
        seed: makes the result repeatable, and leaves torch's generator alone. With None, that generator is used.

    Returns:
        A tensor in the shape of the targets, with NaN where they are missing or have weight zero.
    """
    return _with_latent(model, seed)[0]


@entry_point
@torch.no_grad()
def plot_residuals(model: VecchiaGP, against: Any = None, *, seed: int | None = None, ax: Any = None) -> Any:
    """Draw :func:`quantile_residuals` against normal quantiles and against a covariate. It needs Matplotlib.

    The first panel also sets the number of zeros, and Pearson's dispersion, beside those of simulated responses.

    Args:
        against: a value for each training row. By default it is the draw of f that the residuals go with.
        ax: two Matplotlib axes to draw on.

    Returns:
        An array of the two axes.
    """
    residuals, f = (each.cpu().numpy() for each in _with_latent(model, seed))
    name = "Draw of the latent function" if against is None else str(getattr(against, "name", None) or "")
    if against is not None:
        values = against.detach().cpu().numpy() if isinstance(against, Tensor) else np.asarray(against)
        if values.shape not in ((len(f),), (len(f), 1)):
            raise ValueError(
                f"against must have a value for each of {len(f):,} training rows, not shape {values.shape}."
            )
        f = np.broadcast_to(values.reshape(-1, *[1] * (f.ndim - 1)), f.shape)
    checks = simulated_checks(evaluating(model), seed)
    present = ~np.isnan(residuals) & (f == f)
    return pictures.residuals(residuals[present], f[present], name, checks, ax)


def _with_latent(model: VecchiaGP, seed: int | None) -> tuple[Tensor, ...]:
    """The residuals, and each one's latent value. A response with several latent values gets the last."""
    both = evaluating(model).by_row("drawing residuals", partial(_residuals, seed))
    return tuple(each.contiguous() for each in both.unbind(-1))


def _residuals(seed: int | None, engine: Engine, stream: int) -> Tensor:
    model, inputs, targets = engine.model, engine.data.inputs, engine.data.targets
    random, posterior = Randomness(seed, targets.device, stream), engine.predictor({}).posterior
    centre = posterior.sites.centre
    outputs = None if centre.dim() == 1 else centre.shape[1]
    rows = engine.observations(outputs)
    if outputs not in (None, 1) and isinstance(rows.family.of_response.distribution(centre), Categorical):
        raise UnsupportedError(
            f"The classes of {type(model.likelihood).__name__} have no order, so they have no quantile residuals. "
            "Check the class probabilities of `leave_one_out(model)` instead."
        )
    f = centre + posterior.design.matmul(posterior.sample(1, random)).reshape(centre.shape)
    lower, upper = _bounds(rows.family.distribution(f), rows.targets)
    u = (lower + (upper - lower) * random.uniform(*lower.shape)).clamp(_TAIL, 1 - _TAIL)
    absent = rows.targets.isnan() | ~rows.counted.view(-1, *[1] * (rows.targets.dim() - 1))
    residuals = torch.special.ndtri(u).masked_fill(absent, torch.nan)
    own = f if f.numel() == u.numel() else f.reshape(len(f), -1)[:, -1:].expand(-1, u.numel() // len(f))
    return torch.stack([each.reshape(targets.shape) for each in (residuals, own)], -1).to(inputs[0].dtype)


def _bounds(given: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    """P(Y < y) and P(Y ≤ y) for each response by itself."""
    if isinstance(given, ColumnDistribution):
        lower, upper = zip(*map(_bounds, given.columns, y.unbind(-1)), strict=True)
        return side_by_side(lower), side_by_side(upper)
    if isinstance(given, MultivariateNormal):
        given = Normal(given.mean, given.variance.sqrt())
    if given.event_shape:
        raise UnsupportedError(f"Quantile residuals are not defined for a {type(given).__name__}, which is a vector.")
    return probability_bounds(given, filled(y, given))
