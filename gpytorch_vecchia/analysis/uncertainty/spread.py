"""The sampling distribution of some estimates about their values."""

from typing import NamedTuple

import torch
from scipy.stats import norm
from torch import Tensor

from ...model.coefficients.weak import WeakDirections
from ...model.prediction import Randomness

_DRAWS = 4000
_INFINITE = 1e100  # Unlike infinity, two of these may cancel.


def _even_normal(count: int, random: Randomness) -> Tensor:
    """(count, draws): evenly spaced quantiles of the standard normal distribution, with each row in a random order."""
    return torch.special.ndtri((random.uniform(count, _DRAWS).argsort(1).double() + 0.5) / _DRAWS)


class Profiles(NamedTuple):
    """Draws of the k weak directions of the mean's coefficients, as `WeakDirections.redrawn` gives them."""

    positions: Tensor  # (k, draws)
    beyond: Tensor  # (k, draws)
    spans: Tensor  # (k,)

    @classmethod
    def of(cls, weak: WeakDirections) -> "Profiles":
        directions, random = weak.directions, Randomness(0, weak.directions.device)
        z, even = random.normal(len(directions), _DRAWS), _even_normal(directions.shape[1], random)
        z, beyond = weak.redrawn(z + directions @ (even - directions.T @ z))
        return cls(directions.T @ z, beyond, weak.spans)


class Spread(NamedTuple):
    """Each matrix has a row for each estimate, and says how that moves along some directions.

    Attributes:
        normal: directions with standard normal errors.
        weak: those whose errors follow the `profiles`. Their curvature would give them a standard deviation of one.
        null: those without any curvature.
        lone: a further error of each estimate, which counts as independent of the others.
    """

    normal: Tensor
    weak: Tensor
    null: Tensor
    profiles: Profiles | None = None
    lone: Tensor | None = None

    def through(self, jacobian: Tensor) -> "Spread":
        """That of functions of the estimates."""
        lone = None if self.lone is None else (jacobian.square() @ self.lone.square()).sqrt()
        return Spread(jacobian @ self.normal, jacobian @ self.weak, jacobian @ self.null, self.profiles, lone)

    @property
    def root(self) -> Tensor:
        return torch.cat([self.normal, self.weak], 1)

    @property
    def errors(self) -> Tensor:
        """Infinite where an estimate is not identified, and NaN where it is held fixed."""
        errors = self.root.norm(dim=1) if self.lone is None else self.root.norm(dim=1).hypot(self.lone)
        return errors.masked_fill(errors == 0, torch.nan).masked_fill(self.null.norm(dim=1) > 0.05 * errors, torch.inf)

    @property
    def covariance(self) -> Tensor:
        """An estimate without a finite error has NaN beside its own variance."""
        errors = self.errors
        known = errors.isfinite()
        return (self.root @ self.root.T).where(known & known[:, None], torch.nan).diagonal_scatter(errors.square())

    def interval(self, values: Tensor, bounds: tuple[Tensor, Tensor], level: float) -> tuple[Tensor, Tensor]:
        """Normal on the scale that takes the `bounds` to infinity, except along weak directions."""
        low, high = bounds
        reach = float(norm.ppf((1 + level) / 2)) * self.errors * values.new_tensor([[-1], [1]])
        below, above = values - low, high - values
        odds = (below / above).log() + reach * (1 / below + 1 / above)
        ends = torch.where(low.isfinite(), low + below * (reach / below).exp(), high - above * (-reach / above).exp())
        ends = torch.where(low.isfinite() & high.isfinite(), low + (high - low) * odds.sigmoid(), ends)
        is_free = low.isinf() & high.isinf()
        ends = torch.where(is_free, values + reach, ends)
        profiled = is_free & reach[0].isfinite() & (self.weak.norm(dim=1) > 0.3 * self.normal.norm(dim=1))
        if bool(profiled.any()):
            ends[:, profiled] = values[profiled] + self._quantiles(profiled, level)
        return ends[0].minimum(values), ends[1].maximum(values)

    def _quantiles(self, rows: Tensor, level: float) -> Tensor:
        """An estimate goes to infinity with a direction only if that is the main part of its uncertainty."""
        assert self.profiles is not None
        (positions, beyond, spans), weak, errors = self.profiles, self.weak[rows], self.normal[rows].norm(dim=1)
        shares = weak.abs() * spans.clamp_min(1e-3)
        follows = (shares > 4 * errors[:, None]) & (shares > 0.1 * shares.amax(1, keepdim=True))
        noise = errors[:, None] * _even_normal(1, Randomness(1, weak.device))
        draws = noise + weak @ positions + _INFINITE * ((weak.sign() * follows) @ beyond.double())
        ends = draws.quantile(weak.new_tensor([(1 - level) / 2, (1 + level) / 2]), 1, interpolation="nearest")
        return ends.where(ends.abs() < _INFINITE / 2, ends * torch.inf)
