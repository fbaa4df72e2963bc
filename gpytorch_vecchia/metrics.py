"""Proper scores of per-point predictions. Lower is better. For squared and absolute errors, use `gpytorch.metrics`."""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from ._entry import entry_point
from ._errors import require_count
from ._generators import seeded
from ._inputs import as_targets
from .likelihoods.response import ResponseDistribution, crps_view
from .likelihoods.support import filled

__all__ = ["crps", "log_score"]

_DRAWS_AT_ONCE = 100


def _per_point(prediction: Distribution, targets: Any) -> tuple[Distribution, Tensor]:
    """A distribution with batch shape (n,) or (n, k), and targets of its shape."""
    joint, ours = isinstance(prediction, MultivariateNormal), isinstance(prediction, ResponseDistribution)
    shape = prediction.batch_shape + prediction.event_shape
    if (prediction.batch_shape if joint else len(shape) != 1 and not ours) or len(shape) not in (1, 2):
        raise ValueError(
            f"The prediction has batch shape {tuple(prediction.batch_shape)}, not one distribution for each point. "
            "Stock likelihoods return samples: score `ResponseDistribution(likelihood, latent)` instead."
        )
    if joint:
        prediction = Normal(prediction.mean, prediction.stddev, validate_args=False)
    y = as_targets(targets, "targets", prediction.mean, "the prediction").to(prediction.mean)
    y = y[:, None] if shape == (*y.shape, 1) else y
    if y.shape != shape:
        raise ValueError(f"targets has shape {tuple(y.shape)}, but the prediction has shape {tuple(shape)}.")
    return prediction, y


@entry_point
def log_score(prediction: Distribution, targets: Tensor) -> Tensor:
    """The mean negative log predictive density of the targets present. A joint normal is scored by its marginals."""
    prediction, y = _per_point(prediction, targets)
    missing = y.isnan().any(-1) if prediction.event_shape else y.isnan()
    y = y if isinstance(prediction, ResponseDistribution) else filled(y, prediction)
    return -prediction.log_prob(y)[~missing].mean()


@entry_point
@torch.no_grad()
def crps(prediction: Distribution, targets: Tensor, *, num_samples: int = 1000, seed: int = 0) -> Tensor:
    """The mean continuous ranked probability score, ``E|Y − y| − ½ E|Y − Y′|``.

    Exact for normal and binary predictions. Otherwise an unbiased estimate from `num_samples` draws at each point,
    rounded up to a multiple of 100. Torch's generator is left as it was. Missing targets are skipped. Where the
    likelihood has limits of censoring, draws and targets beyond a limit count as being at it.
    """
    require_count(num_samples, "num_samples")
    prediction, y = _per_point(prediction, targets)
    prediction, recorded = crps_view(prediction)
    present = ~y.isnan()
    if isinstance(prediction, Normal):
        z = (y - prediction.mean) / prediction.stddev
        standard = z * (z / math.sqrt(2)).erf() + (math.sqrt(2) * (-z.square() / 2).exp() - 1) / math.sqrt(math.pi)
        return (prediction.stddev * standard)[present].mean().to(y)
    if prediction.support is constraints.boolean:
        return (prediction.mean - y).square()[present].mean()
    y = recorded(y).to(y)
    k, scores = _DRAWS_AT_ONCE, []
    ranks = (2 * torch.arange(k, device=y.device) - k + 1).to(y) / (k * (k - 1))
    with seeded(seed, y.device):
        for _ in range(-(-num_samples // k)):
            draws = recorded(prediction.sample((k,)))[:, present].to(y).sort(0).values
            scores.append((draws - y[present]).abs().mean() - (ranks @ draws).mean())
    return torch.stack(scores).mean()
