"""Inverting a distribution function."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor
from torch.distributions import Distribution

from ..support import ends, is_discrete


def invert_cdf(
    cdf: Callable[[Tensor], Tensor], p: Tensor, moments: tuple[Tensor, Tensor], given: Distribution
) -> Tensor:
    """The smallest y in the support of `given` with cdf(y) ≥ p. Cantelli's inequality brackets it."""
    if not p.numel():
        return p
    (mean, variance), (least, most) = moments, ends(given, p)
    low = torch.maximum(mean - (variance * (1 - p) / p).sqrt() * 1.01, least)
    high = torch.minimum(mean + (variance * p / (1 - p)).sqrt() * 1.01, most)
    if is_discrete(given):
        low, high = low.floor(), high.ceil()
        while bool((low < high).any()):
            middle = ((low + high) / 2).floor()
            enough = (cdf(middle) >= p) | (middle == high)
            low, high = low.where(enough, middle + 1), middle.where(enough, high)
        return high
    if bool((least >= 0).all()):  # Small quantiles of a positive amount span many decades.
        low = torch.maximum(low, (1e-4 * high).where(cdf(1e-4 * high) < p, 0))
        return _root(lambda t: cdf(t.exp()) - p, low.clamp_min(1e-300).log(), high.log()).exp()
    spread = (high - low).clamp_min(1e-300)
    return low + spread * _root(lambda t: cdf(low + spread * t) - p, 0 * p, 0 * p + 1)


def _root(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The elementwise zero of an increasing function, or the end of the bracket nearest to it."""
    resting = low.cpu().numpy().flatten()

    def on_unfinished(t: np.ndarray, index: np.ndarray) -> np.ndarray:
        trial = resting.copy()  # The likelihood may have an argument for each point, so all points are evaluated.
        trial[index] = t
        return function(torch.from_numpy(trial).view(low.shape).to(low.device)).cpu().numpy().ravel()[index]

    bracket = resting.copy(), high.cpu().numpy().ravel()
    result = find_root(on_unfinished, bracket, args=(np.arange(len(resting)),), tolerances={"xatol": 1e-9})
    nearest = np.where(result.f_bracket[0] > 0, *result.bracket)
    return torch.from_numpy(np.where(result.success, result.x, nearest)).view(low.shape).to(low.device)
