"""Proper scores of per-point predictions. Lower is better. For squared and absolute errors, use `gpytorch.metrics`."""

import math
import threading
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from ._entry import entry_point
from ._errors import require_count
from ._inputs import as_targets
from .likelihoods import ResponseDistribution

__all__ = ["crps", "log_score"]

_DRAWS_PER_BLOCK = 100
_GENERATOR_LOCK = threading.Lock()  # Torch's distributions draw from the global generator only.


def _per_point(prediction: Distribution, targets: Any) -> tuple[Distribution, Tensor]:
    if isinstance(prediction, MultivariateNormal):
        prediction = Normal(prediction.mean, prediction.stddev, validate_args=False)
    if len(prediction.batch_shape) != 1 or prediction.event_shape:
        raise ValueError(
            f"The prediction has batch shape {tuple(prediction.batch_shape)}, not one distribution for each point. "
            "Stock likelihoods return samples: score `ResponseDistribution(likelihood, latent)` instead."
        )
    return prediction, as_targets(targets, "targets", prediction.mean, "the prediction").to(prediction.mean)


@entry_point
def log_score(prediction: Distribution, targets: Tensor) -> Tensor:
    """The mean negative log predictive density. A `MultivariateNormal` is scored by its marginals."""
    prediction, y = _per_point(prediction, targets)
    return -prediction.log_prob(y).mean()


@entry_point
@torch.no_grad()
def crps(prediction: Distribution, targets: Tensor, *, num_samples: int = 1000, seed: int = 0) -> Tensor:
    """The mean continuous ranked probability score, ``E|Y − y| − ½ E|Y − Y′|``.

    Exact for normal and binary predictions. Otherwise an unbiased estimate from `num_samples` draws at each point,
    rounded up to a multiple of 100. Torch's generator is left as it was.
    """
    require_count(num_samples, "num_samples")
    prediction, y = _per_point(prediction, targets)
    normal = prediction._normal if isinstance(prediction, ResponseDistribution) else prediction
    if isinstance(normal, Normal):
        z = (y - normal.mean) / normal.stddev
        standard = z * (z / math.sqrt(2)).erf() + (math.sqrt(2) * (-z.square() / 2).exp() - 1) / math.sqrt(math.pi)
        return (normal.stddev * standard).mean().to(y)
    if prediction.support is constraints.boolean:
        return (prediction.mean - y).square().mean()

    k, scores = _DRAWS_PER_BLOCK, []
    ranks = (2 * torch.arange(k, device=y.device) - k + 1).to(y) / (k * (k - 1))
    with _GENERATOR_LOCK, torch.random.fork_rng(devices=[y.device] if y.is_cuda else []):
        (torch.cuda.default_generators[y.device.index] if y.is_cuda else torch.default_generator).manual_seed(seed)
        for _ in range(-(-num_samples // k)):
            draws = prediction.sample((k,)).sort(0).values
            scores.append((draws - y).abs().mean() - (ranks @ draws).mean())
    return torch.stack(scores).mean()
