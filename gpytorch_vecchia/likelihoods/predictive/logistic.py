"""The mean of the logistic function of a normal variable."""

import numpy as np
import torch
from scipy.stats import kstwobign
from torch import Tensor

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
