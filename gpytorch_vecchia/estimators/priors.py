"""The estimators' penalties, which keep a parameter finite where the data would not."""

import math

from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor

WIDTH = 2.0  # On the log scale
_USUAL_VARIANCE = 4.0  # Of f, up to which nothing is charged


def weak_prior(mode: float) -> LogNormalPrior:
    """For a lengthscale, as that of an irrelevant column."""
    return LogNormalPrior(math.log(mode) + WIDTH**2, WIDTH)


class Ceiling(NormalPrior):
    """For a variance, as that of separable classes. It is flat below, so one that the data do not show may vanish."""

    is_flat_below = True

    def __init__(self) -> None:
        super().__init__(math.log(_USUAL_VARIANCE), 1.5)

    def log_prob(self, x: Tensor) -> Tensor:
        return -((x.clamp_min(self.loc.exp()).log() - self.loc) / self.scale).square() / 2
