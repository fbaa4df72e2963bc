"""The response as an integral over one latent value, by panels of quadrature nodes."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from ..._inputs import as_tensor
from .._cdf import conditional_cdf
from .._censoring import Censored
from .._quadrature import Peaks, find_peak, gentle_rule, normal_panels
from ..families import Family
from ..support import counts_from_zero, ends, has_atom, possible
from .base import Predictive
from .gate import Gate
from .points import Points


class PanelPredictive(Predictive):
    """∫ p(y | f) N(f) df for a scalar f, separately at each point.

    Under a hurdle or zero-inflation, f is the second output. The `gate` then multiplies the integrand by the chance
    that the response is drawn from p(y | f), and puts the remaining probability at zero.
    """

    def __init__(self, family: Family, latent: Normal | Points, gate: Gate | None = None) -> None:
        super().__init__(family, latent)
        f: Any = latent if gate is None else gate.latent
        self._gate, self._scalar, self._loc, self._scale = gate, family.gated or family, f.loc, f.scale
        self._given = self.central if gate is None else self._scalar.distribution(self._loc)

    def _panels(self, shape: torch.Size, peaks: Peaks) -> Iterator[tuple[Tensor, Tensor]]:
        """Nodes f and their log weights, a panel at a time, for values of this shape."""
        rule = normal_panels if self._gate is None else self._gate.panels
        return rule(self._loc.expand(shape), self._scale.expand(shape), peaks)

    @torch.no_grad()
    def _peaks(self, y: Tensor) -> Peaks:
        """Where p(y | f) N(f) changes fast: at its mode, at the likelihood's if that may differ, and at a bound."""
        loc, scale = self._loc.expand_as(y), self._scale.expand_as(y)

        def slopes(f: Tensor) -> tuple[Tensor, Tensor]:
            score, curvature = self._scalar.derivatives(f, y)
            return score - (f - loc) / scale.square(), curvature + scale**-2

        peaks = [find_peak(slopes, loc, scale, max_doublings=40)]
        if not self._scalar.known_log_concave:
            peaks.append(find_peak(lambda f: self._scalar.derivatives(f, y), loc, scale, max_doublings=4))
        if isinstance(self.central, Censored):
            peaks.append(self.central.cdf_step(self.central.limited(y)))
        return peaks

    def _drawn(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Where the gated family could have given y, and y with stand-ins elsewhere."""
        drawn = (y > 0) | counts_from_zero(self._given)
        return drawn, possible(self._given, y, drawn)

    def log_prob(self, value: Any) -> Tensor:
        y = self._as_responses(as_tensor(value, "value"))
        self._family.check_values(self._latent.loc, y, "value")
        if self._gate is None:
            return self._log_integral(y) if self.normal is None else self.normal.log_prob(y)
        (drawn, amounts), log_zero = self._drawn(y), self._gate.log_closed
        total = self._log_integral(amounts)
        return total.where(y > 0, torch.logaddexp(total, log_zero).where(drawn, log_zero))

    def _log_integral(self, y: Tensor) -> Tensor:
        total = torch.full_like(y, -math.inf)
        for f, log_weights in self._panels(y.shape, self._peaks(y)):
            terms = (self._scalar.log_prob(f, y) + log_weights).nan_to_num(-1e300, -1e300, -1e300)
            total = torch.logaddexp(total, terms.logsumexp(0))
        return total

    def _integrate_cdf(self, y: Tensor) -> Tensor:
        if self._gate is None:
            return self._cdf_integral(y)
        drawn, amounts = self._drawn(y)
        total = self._cdf_integral(amounts).where(drawn, 0) if bool(drawn.any()) else torch.zeros_like(y)
        return total + self._gate.log_closed.exp()

    def _cdf_integral(self, y: Tensor) -> Tensor:
        # Under censoring, the distribution function is that of the true value, so the density's peak does not matter.
        peaks = [self.central.cdf_step(y)] if isinstance(self.central, Censored) else self._peaks(y)
        total, least = torch.zeros_like(y), ends(self._given, y)[0]
        gentle = None if self._gate else gentle_rule(self._loc.expand(y.shape), self._scale.expand(y.shape), peaks)
        for f, log_weights in gentle or self._panels(y.shape, peaks):
            # At an atom the distribution function needs no series, so nodes that count for nothing are sent there.
            values = y.where(log_weights > -32, least) if has_atom(self._given) else y
            total += (conditional_cdf(self._scalar.distribution(f), values) * log_weights.exp()).nansum(0)
        return total

    def _integrate_moments(self) -> tuple[Tensor, Tensor]:
        """Each panel's share of the mean and of the squared deviations is merged in as in Welford's method."""
        if (closed_form := self._family.response_moments(self._loc, self._scale.square())) is not None:
            return closed_form
        mass = mean = squares = torch.zeros_like(self._loc)
        peaks = []
        if self._gate is not None:
            mass = self._gate.log_closed.exp()
            if bool((self._scale > 2).any()):  # With a log link, the second moment comes from far above the mean.
                peaks = [(self._loc + 2 * self._scale.square().clamp_max(100), self._scale)]
        for f, log_weights in self._panels(self._loc.shape, peaks):
            given, weights = self._scalar.distribution(f), log_weights.exp()
            means, merged = given.mean, mass + weights.sum(0)
            moved = (mass * mean + (weights * means).sum(0)) / merged.clamp_min(1e-300)
            own = (weights * (given.variance + (means - moved).square())).sum(0)
            mass, mean, squares = merged, moved, squares + mass * (mean - moved).square() + own
        return mean, squares

    @property
    def probs(self) -> Tensor:
        if (classes := getattr(self.central, "num_classes", None)) is None:
            return super().probs
        labels = torch.arange(classes, device=self._loc.device).view(-1, *[1] * self._loc.dim())
        return self.log_prob(labels.expand(-1, *self._loc.shape)).movedim(0, -1).softmax(-1)
