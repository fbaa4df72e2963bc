"""The sampling distribution of some estimates about their values."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...model.coefficients.weak import WeakDirections
from ...model.prediction import Randomness
from . import ranges
from .degrees import Freedom

_DRAWS = 4000
_RESOLVED = 2.3, 3.3  # Standard deviations. The draws say little beyond the second, so their quantiles go on in a line.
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
        freedom: that of the last of the normal directions and of the weak ones, unless their variances count as known.
    """

    normal: Tensor
    weak: Tensor
    null: Tensor
    profiles: Profiles | None = None
    lone: Tensor | None = None
    freedom: Freedom | None = None

    def through(self, jacobian: Tensor) -> "Spread":
        """That of functions of the estimates."""
        lone = None if self.lone is None else (jacobian.square() @ self.lone.square()).sqrt()
        return Spread(
            jacobian @ self.normal, jacobian @ self.weak, jacobian @ self.null, self.profiles, lone, self.freedom
        )

    def differences(self, first: Any, second: Any) -> "Spread":
        """That of some estimates less others."""
        normal, weak, null = (each[first] - each[second] for each in self[:3])
        lone = None if self.lone is None else self.lone[first].hypot(self.lone[second])
        return Spread(normal, weak, null, self.profiles, lone, self.freedom)

    @property
    def degrees(self) -> Tensor:
        """Of freedom."""
        if self.freedom is None:
            return self.normal.new_full((len(self.normal),), torch.inf)
        loadings = self.root[:, -self.freedom.tangents.shape[1] :]
        return self.freedom.degrees(loadings, 0.0 if self.lone is None else self.lone.square())

    def p_values(self, values: Tensor, means: int = 2) -> Tensor:
        """Of zero, among the differences of so many `means`. Along a weak direction, they follow its profile."""
        scores = (values / self.errors).abs().where(self.errors.isfinite(), torch.nan)
        if bool((rows := self._profiled & scores.isfinite()).any()):
            own = self._draws(rows) + values[rows, None]
            found = -torch.special.ndtri(
                (own * values[rows, None].sign() <= 0).double().mean(1).clamp(0.5 / _DRAWS, 0.5)
            )
            scores[rows] = found.where(found < _RESOLVED[1], found.maximum(scores[rows]))
        return values.new_tensor(ranges.tail(scores.cpu().numpy(), self.degrees.cpu().numpy(), means))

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

    def interval(
        self, values: Tensor, bounds: tuple[Tensor, Tensor], level: float, means: int = 2
    ) -> tuple[Tensor, Tensor]:
        """Symmetric on the scale that takes the `bounds` to infinity, except along weak directions.

        Args:
            means: with more than two, the estimates are their differences, and the intervals hold together.
        """
        low, high = bounds
        critical = values.new_tensor(ranges.critical(level, self.degrees.cpu().numpy(), means))
        reach = critical * self.errors * values.new_tensor([[-1], [1]])
        below, above = values - low, high - values
        odds = (below / above).log() + reach * (1 / below + 1 / above)
        ends = torch.where(low.isfinite(), low + below * (reach / below).exp(), high - above * (-reach / above).exp())
        ends = torch.where(low.isfinite() & high.isfinite(), low + (high - low) * odds.sigmoid(), ends)
        is_free = low.isinf() & high.isinf()
        ends = torch.where(is_free, values + reach, ends)
        profiled = is_free & reach[0].isfinite() & self._profiled
        if bool(profiled.any()):
            ends[:, profiled] = values[profiled] + self._quantiles(profiled, critical[profiled])
        return ends[0].minimum(values), ends[1].maximum(values)

    @property
    def _profiled(self) -> Tensor:
        return (self.weak.norm(dim=1) > 0.3 * self.normal.norm(dim=1)) & (self.profiles is not None)

    def _draws(self, rows: Tensor) -> Tensor:
        """An estimate goes to infinity with a direction only if that is the main part of its uncertainty."""
        assert self.profiles is not None
        (positions, beyond, spans), weak, errors = self.profiles, self.weak[rows], self.normal[rows].norm(dim=1)
        shares = weak.abs() * spans.clamp_min(1e-3)
        follows = (shares > 4 * errors[:, None]) & (shares > 0.1 * shares.amax(1, keepdim=True))
        noise = errors[:, None] * _even_normal(1, Randomness(1, weak.device))
        return noise + weak @ positions + _INFINITE * ((weak.sign() * follows) @ beyond.double())

    def _quantiles(self, rows: Tensor, critical: Tensor) -> Tensor:
        """(2, rows), at so many standard deviations on each side."""
        draws, signs = self._draws(rows).sort(1).values, critical.new_tensor([-1, 1])

        def at(scores: Tensor) -> Tensor:
            return draws.gather(1, (torch.special.ndtr(scores[:, None] * signs) * (_DRAWS - 1)).round().long()).T

        near, far = at(0 * critical + _RESOLVED[0]), at(critical.clamp_max(_RESOLVED[1]))
        ends = far + (far - near) * (critical - _RESOLVED[1]).clamp_min(0) / (_RESOLVED[1] - _RESOLVED[0])
        return ends.where(far.abs() < _INFINITE / 2, far * torch.inf)
