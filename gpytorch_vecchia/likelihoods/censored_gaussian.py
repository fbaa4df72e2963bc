"""Measurements of which some are known only to be below or above a value."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Normal, constraints

from ._base import ScalarLikelihood
from ._censoring import Censored, as_column, as_sides
from ._distribution import check_length
from ._parameters import Learned, register
from .families import RowDatum

_TAIL = -50.0


def _log_ndtr(z: Tensor) -> Tensor:
    """Far in the tail, autograd's curvature of torch's own is lost to rounding. That of Mills' series is not."""
    far = z.clamp_max(_TAIL)
    u = far**-2
    series = (u * (-1 + u * (3 + u * (-15 + 105 * u)))).log1p() - far.square() / 2 - (-far).log()
    return torch.where(z < _TAIL, series - math.log(math.tau) / 2, torch.special.log_ndtr(z.clamp_min(_TAIL)))


def _as_limit(value: Any, name: str) -> Tensor:
    limit = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=float))
    if bool(limit.isnan().any()):
        raise ValueError(f"{name} has NaN. Where a row has no such limit, use {'-' * (name == 'lower')}inf.")
    return as_column(limit.detach().double(), name)


def _check_order(lower: Tensor, upper: Tensor) -> None:
    if lower.numel() > 1:
        check_length(upper, "upper", lower)
    if not bool((lower < upper.to(lower.device)).all()):
        raise ValueError("lower must be less than upper in every row.")


class CensoredNormal(Censored):
    support = constraints.real

    def __init__(self, f: Tensor, noise: Tensor, lower: Tensor, upper: Tensor, sides: Tensor) -> None:
        super().__init__(f, sides)
        self.scale, self.lower, self.upper = noise.sqrt(), lower.to(f), upper.to(f)

    @property
    def mean(self) -> Tensor:
        return self.f

    @property
    def variance(self) -> Tensor:
        return self.scale.square().expand_as(self.f)

    def with_weights(self, weights: Tensor) -> "CensoredNormal":
        return CensoredNormal(self.f, self.scale.square() / weights, self.lower, self.upper, self.sides)

    def limited(self, y: Tensor) -> Tensor:
        return y.maximum(check_length(self.lower, "lower", self.f)).minimum(check_length(self.upper, "upper", self.f))

    def read(self, y: Tensor) -> tuple[Tensor, Tensor]:
        y, sides = super().read(self.limited(y))
        # A target at its limit may have been rounded to float32.
        left, right = ((y == limit) | (y == limit.float()) for limit in (self.lower, self.upper))
        return y, sides.where(sides != 0, right.long() - left.long())

    def log_prob(self, value: Tensor) -> Tensor:
        y, sides = self.read(value)
        z = (self.f - y) / self.scale
        return torch.where(sides == 0, -(z.square() + math.log(math.tau)) / 2 - self.scale.log(), _log_ndtr(sides * z))

    def cdf(self, value: Tensor) -> Tensor:
        return torch.special.erfc((self.f - value) / (self.scale * math.sqrt(2))) / 2

    def cdf_step(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, self.scale

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return Normal(self.f, self.scale, validate_args=False).sample(sample_shape)


class CensoredGaussianLikelihood(ScalarLikelihood):
    """The true value is f plus normal noise, whose settable variance `noise` is learned. Some targets only bound it.

    Predictions are of the true value. Held-out rows are scored with the same limits if those are single numbers. What
    was given row by row does not carry over: pass the new rows' own, as in ``likelihood(latent, censored=...)``.

    Args:
        lower: a detection limit, or one for each row. A target at or below it says that the value is at most the limit.
        upper: likewise, a target at or above it says that the value is at least the limit.
        censored: for each row, −1 if the true value is below the target, 1 or True if it is above, and else 0.
    """

    log_concave = True
    noise = Learned()
    lower: Tensor
    upper: Tensor
    censored: Tensor
    row_data = {
        "lower": RowDatum(partial(_as_limit, name="lower"), neutral=-math.inf),
        "upper": RowDatum(partial(_as_limit, name="upper"), neutral=math.inf),
        "censored": RowDatum(partial(as_sides, allow_left=True), neutral=0, one_for_all=False),
    }

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        censored: Any = 0,
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("lower", _as_limit(-math.inf if lower is None else lower, "lower"))
        self.register_buffer("upper", _as_limit(math.inf if upper is None else upper, "upper"))
        self.register_buffer("censored", as_sides(censored, allow_left=True))
        _check_order(self.lower, self.upper)
        register(self, "noise", noise_constraint or Positive(), noise_prior)

    def forward(
        self, function_samples: Tensor, *args: Any, lower: Any = None, upper: Any = None, censored: Any = None, **_: Any
    ) -> CensoredNormal:
        least = self.lower if lower is None else _as_limit(lower, "lower")
        most = self.upper if upper is None else _as_limit(upper, "upper")
        if lower is not None or upper is not None:
            _check_order(least, most)
        sides = self.censored if censored is None else as_sides(censored, allow_left=True)
        return CensoredNormal(function_samples, self.noise.squeeze(), least, most, sides)

    def on_latent_scale(self, y: Tensor) -> Tensor:
        """A censored row gets its mean beyond the limit, if all values together were normal and cut on one side."""
        y, sides = self.forward(y).read(y)
        exact = y[sides == 0]
        if not 1 < len(exact) < y.numel():
            return y
        share = y.new_tensor(len(exact) / y.numel())
        cut = -torch.special.ndtri(share)
        density = (-cut.square() / 2).exp() / math.sqrt(math.tau)
        deviation = exact.std() / (1 + density / share * (cut - density / share)).sqrt()
        return y + sides * deviation * (cut + density / (1 - share))

    def response_moments(self, loc: Tensor, spread: Tensor, weights: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        return loc, spread + self.noise / weights
