"""The response under a hurdle or zero-inflation, by quadrature over the second output alone."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._inputs import as_tensor
from .._quadrature import find_peak, normal_panels
from ..joint.two_part import TwoPart
from ..joint.zeros import cdf_anywhere, counts_from_zero, possible
from .logistic import log_mean_sigmoid
from .mixture import MixturePredictive
from .points import Points

Peaks = list[tuple[Tensor, Tensor]]


class TwoPartPredictive(MixturePredictive):
    """Given the second output f, the logit is normal. So the chance that the member is drawn from is a function of f.

    That chance joins the weights of a one-dimensional rule, which keeps the correlation between the outputs.
    """

    def __init__(self, conditional: TwoPart, points: Points) -> None:
        super().__init__(conditional, points)
        self._two_part, self._member = conditional, conditional.member
        self._logit, self._loc = conditional.sign * points.loc[..., 0], points.loc[..., 1]
        self._base = self._member.distribution(self._loc)
        blocks = points.blocks
        self._spread = blocks[..., 0, 0].clamp_min(1e-100)
        self._scale = torch.maximum(blocks[..., 1, 1].clamp_min(1e-100).sqrt(), 1e-9 * self._loc.abs())
        most = self._spread.sqrt()  # Simulated covariances may be indefinite.
        self._shift = (conditional.sign * blocks[..., 0, 1] / self._scale).clamp(-most, most)  # For one `_scale` of f
        self._log_off = log_mean_sigmoid(-self._logit, self._spread)

    def _panels(self, shape: torch.Size, peaks: Peaks) -> Iterator[tuple[Tensor, Tensor]]:
        """Nodes f, and log weights that include the chance of a draw from the member."""
        loc, scale, shift = self._loc.expand(shape), self._scale.expand(shape), self._shift
        if not bool(shift.any()):
            log_on = log_mean_sigmoid(self._logit, self._spread)
            yield from ((f, log_weights + log_on) for f, log_weights in normal_panels(loc, scale, peaks))
            return
        left = (self._spread - shift.square()).clamp_min(0)
        if bool((shift.square() > 1 + left).any()):  # The chance rises faster than the latent density changes.
            middle, width = (-self._logit / shift).nan_to_num(0).clamp(-12, 12), (1 + left).sqrt() / shift.abs()
            peaks = [*peaks, (loc + scale * middle, scale * width.clamp_max(1))]
        for f, log_weights in normal_panels(loc, scale, peaks):
            yield f, log_weights + log_mean_sigmoid(self._logit + shift * (f - loc) / scale, left)

    @torch.no_grad()
    def _peaks(self, y: Tensor) -> Peaks:
        """Of the member's density times the latent one, and of the member's alone if that may differ."""
        loc, scale = self._loc.expand_as(y), self._scale.expand_as(y)

        def slopes(f: Tensor) -> tuple[Tensor, Tensor]:
            score, curvature = self._member.derivatives(f, y)
            return score - (f - loc) / scale.square(), curvature + scale**-2

        peaks = [find_peak(slopes, loc, scale, max_doublings=40)]
        if not self._member.known_log_concave:
            peaks.append(find_peak(lambda f: self._member.derivatives(f, y), loc, scale, max_doublings=4))
        return peaks

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        wide = bool((self._scale > 2).any())  # With a log link, the second moment comes from far above the mean.
        peaks = [(self._loc + 2 * self._scale.square().clamp_max(100), self._scale)] if wide else []
        mass, mean, squares = self._log_off.exp(), torch.zeros_like(self._loc), torch.zeros_like(self._loc)
        for f, log_weights in self._panels(self._loc.shape, peaks):  # Merged as in Welford's method
            given, weights = self._member.distribution(f), log_weights.exp()
            merged = mass + weights.sum(0)
            moved = (mass * mean + (weights * given.mean).sum(0)) / merged.clamp_min(1e-300)
            own = (weights * (given.variance + (given.mean - moved).square())).sum(0)
            mass, mean, squares = merged, moved, squares + mass * (mean - moved).square() + own
        return mean, squares

    def log_prob(self, value: Any) -> Tensor:
        y = self._broadcast(as_tensor(value, "value"))
        self._two_part.check_values(self._loc, y, "value")
        drawn = (y > 0) | counts_from_zero(self._base)
        amounts, total = possible(self._base, y, drawn), torch.full_like(y, -math.inf)
        for f, log_weights in self._panels(y.shape, self._peaks(amounts)):
            terms = (self._member.log_prob(f, amounts) + log_weights).nan_to_num(-1e300, -1e300, -1e300)
            total = torch.logaddexp(total, terms.logsumexp(0))
        return total.where(y > 0, torch.logaddexp(total, self._log_off).where(drawn, self._log_off))

    @torch.no_grad()
    def _cdf(self, y: Tensor) -> Tensor:
        y = y.floor() if self.support.is_discrete else y
        most, total = getattr(self.support, "upper_bound", math.inf), self._log_off.exp()
        for f, log_weights in self._panels(y.shape, self._peaks(possible(self._base, y, (y > 0) & (y < most)))):
            total = total + (cdf_anywhere(self._member.distribution(f), y) * log_weights.exp()).nansum(0)
        return total.clamp(0, 1).where(y >= 0, 0).where(y < most, 1)

    def icdf(self, value: Any) -> Tensor:
        p = self._broadcast(as_tensor(value, "value"), False)
        return super().icdf(p).where(p > self._log_off.exp(), 0)
