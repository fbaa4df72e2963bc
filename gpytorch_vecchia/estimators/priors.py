"""The estimators' penalties, which keep a parameter finite where the data would not, and priors for users."""

import math
from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior, NormalPrior, Prior
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from .._errors import require_count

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


def variance_of(kernel: Kernel) -> Tensor:
    return kernel.variance


def raw_mixing_of(kernel: Kernel) -> Tensor:
    """Given a parameter's name instead, `register_prior` makes a closure that cannot be pickled."""
    return kernel.raw_mixing


class _TailPrior(Prior):
    """It is stated by the `probability` beyond a `limit`."""

    arg_constraints: Any = {}
    support = constraints.positive

    def __init__(self, limit: float, probability: float) -> None:
        if not (0 < limit < math.inf and 0 < probability < 1):
            raise ValueError(
                f"{type(self).__name__} needs a positive limit and a probability strictly between 0 and 1, not "
                f"{limit} and {probability}."
            )
        nn.Module.__init__(self)
        Distribution.__init__(self, validate_args=False)
        self.limit, self.probability = float(limit), float(probability)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.limit:g}, {self.probability:g})"


class PCSdPrior(_TailPrior):
    """The penalised-complexity prior of a standard deviation, which exceeds `limit` with this `probability`."""

    def __init__(self, limit: float, probability: float = 0.05) -> None:
        super().__init__(limit, probability)

    def log_prob(self, x: Tensor) -> Tensor:
        rate = -math.log(self.probability) / self.limit
        return math.log(rate) - rate * x


class PCRangePrior(_TailPrior):
    """That of the range of a field on `num_dims` coordinates, which is below `limit` with this `probability`."""

    def __init__(self, limit: float, probability: float = 0.05, num_dims: int = 2) -> None:
        super().__init__(limit, probability)
        require_count(num_dims, "num_dims")
        self.num_dims = num_dims

    def log_prob(self, x: Tensor) -> Tensor:
        tail = -math.log(self.probability) * (self.limit / x) ** (self.num_dims / 2)
        return (self.num_dims / 2 * tail / x).log() - tail
