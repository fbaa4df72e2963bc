"""The chance that a hurdle or zero-inflation lets the response be drawn, as a function of the second output."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.stats import kstwobign
from torch import Tensor

from .._quadrature import Peaks, normal_panels
from .points import Points, scalar_latent

# A logistic variable is a normal one whose scale is twice a Kolmogorov variable. The rule is even in its logarithm.
_HALF_SCALES = np.geomspace(0.25, 3.8, 20)
_WEIGHTS = _HALF_SCALES * kstwobign.pdf(_HALF_SCALES)
_RULE = list(zip((4 * _HALF_SCALES**2).tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True))


def log_mean_sigmoid(mean: Tensor, variance: Tensor) -> Tensor:
    """log E sigmoid(a) for normal a. As sigmoid(a) = exp(a) sigmoid(−a), the far tail is reflected into the middle."""
    far = mean < -variance / 2
    centre = (-mean - variance).where(far, mean)
    total = sum(weight / 2 * torch.erfc(centre * -(2 * (square + variance)).rsqrt()) for square, weight in _RULE)
    return torch.as_tensor(total).clamp(1e-300, 1).log() + (mean + variance / 2).where(far, 0)


class Gate:
    """Given the second output f, the logit `sign` f₀ is normal, so the chance that the gate is open is a function of f.

    That chance joins the weights of a one-dimensional rule, which keeps the correlation between the outputs.

    Attributes:
        latent: the distribution of f.
        log_closed: the log probability that the response is not drawn, and so is zero.
    """

    def __init__(self, points: Points, sign: int) -> None:
        covariances = points.covariances
        self.latent = scalar_latent(points.loc[..., 1], covariances[..., 1, 1])
        self._logit, self._variance = sign * points.loc[..., 0], covariances[..., 0, 0].clamp_min(1e-100)
        most = self._variance.sqrt()  # Simulated covariances may be indefinite.
        self._slope = (sign * covariances[..., 0, 1] / self.latent.scale).clamp(-most, most)  # Per deviation of f
        self.log_closed = log_mean_sigmoid(-self._logit, self._variance)

    def panels(self, loc: Tensor, scale: Tensor, peaks: Peaks) -> Iterator[tuple[Tensor, Tensor]]:
        """As `normal_panels`, with the chance that the gate is open in the weights."""
        slope = self._slope
        if not bool(slope.any()):
            log_open = log_mean_sigmoid(self._logit, self._variance)
            yield from ((f, log_weights + log_open) for f, log_weights in normal_panels(loc, scale, peaks))
            return
        left = (self._variance - slope.square()).clamp_min(0)
        if bool((slope.square() > 1 + left).any()):  # The chance rises faster than the latent density changes.
            middle, width = (-self._logit / slope).nan_to_num(0).clamp(-12, 12), (1 + left).sqrt() / slope.abs()
            peaks = [*peaks, (loc + scale * middle, scale * width.clamp_max(1))]
        for f, log_weights in normal_panels(loc, scale, peaks):
            yield f, log_weights + log_mean_sigmoid(self._logit + slope * (f - loc) / scale, left)
