"""The first output decides whether the response is zero, and the second is a one-dimensional likelihood's f."""

from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Bernoulli, Distribution
from torch.nn.functional import logsigmoid

from ..._errors import first_bad_row
from ...adapter.graph import scratch_leaf
from ..derivatives import derivative, ordinary
from ..support import check_support, possible
from ..zeros import WithZeros, ZeroTruncated
from .base import Factor, Family, ShapeError
from .columns import Factorised, side_by_side
from .declared import stated
from .scalar import ScalarFamily


class _Truncated(ScalarFamily):
    """A count likelihood, given that the count is not zero."""

    def __init__(self, likelihood: Likelihood, /, *args: Any, **kwargs: Any) -> None:
        super().__init__(likelihood, *args, **kwargs)
        # Truncation keeps a canonical link concave, but spoils a negative binomial of small concentration.
        canonical = stated(likelihood, "has_canonical_link") is True
        self.known_log_concave = self.known_log_concave and canonical

    def distribution(self, f: Tensor) -> Distribution:
        return ZeroTruncated(super().distribution(f))

    def _weighted(self, weights: Tensor, y: Tensor | None) -> tuple[Family, Tensor]:
        whole, counts = ScalarFamily(self.likelihood, *self._args, **self._kwargs).weighted(weights, y)
        return self._but(weights=whole.weights), counts

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        return curvature.clamp_min(0)

    def on_latent_scale(self, y: Tensor) -> None:
        return None


class _Presence(Family):
    """y is 1 with probability sigmoid(f), and else 0, in closed form."""

    known_log_concave = separate = True

    def distribution(self, f: Tensor) -> Distribution:
        return Bernoulli(logits=f, validate_args=False)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        return logsigmoid(f.where(y > 0, -f))

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        on, off = f.sigmoid(), (-f).sigmoid()
        return off.where(y > 0, -on), on * off


class TwoPart(Family):
    """With probability sigmoid(`gate_sign` f₀), the response is drawn from `gated` at f₁, and else it is zero."""

    gated: Family

    def __init__(self, likelihood: Likelihood, outputs: int, /, *args: Any, **kwargs: Any) -> None:
        super().__init__(likelihood, outputs)
        self.gated = self._wrapped = ScalarFamily(likelihood.wrapped, *args, **kwargs)

    def distribution(self, f: Tensor) -> WithZeros:
        return WithZeros(self.gate_sign * f[..., 0], self.gated.distribution(f[..., 1]))

    def _weighted(self, weights: Tensor, y: Tensor | None) -> tuple[Family, Tensor]:
        gated, counts = self.gated.weighted(weights, y)
        return self._but(gated=gated), counts

    def _amounts(self, y: Tensor) -> Factor:
        """The factor for the size of the positive responses."""
        return Factor(self.gated, 1, possible(self.gated.distribution(torch.zeros_like(y)), y, y > 0), y > 0)

    def checked(self, y: Tensor, name: str) -> Tensor:
        if y.dim() != 1:
            raise ShapeError(
                f"{name} has shape {tuple(y.shape)}, but {type(self.likelihood).__name__} takes one number for each "
                "row, with the zeros among them."
            )
        self._wrapped.reference(y, name)
        self.check_values(y.new_zeros(len(y), 2), y, name)
        return y

    def check_values(self, f: Tensor, y: Tensor, name: str) -> None:
        """Refuse values that are neither zero nor possible under the wrapped likelihood at `f`."""
        given, rows = self._wrapped.distribution(f[..., 1]), torch.atleast_1d(y).movedim(-1, 0)
        if (row := first_bad_row(rows >= 0)) is not None:
            raise ValueError(
                f"{name} has {rows[row].min().item():g} in row {row}, outside the support of "
                f"{type(self.likelihood).__name__}. Targets must be zero or positive."
            )
        check_support(self._wrapped.likelihood, given, possible(given, y, y > 0), name)


class Hurdle(TwoPart, Factorised):
    """The log density is a sum of one term for each output, and a zero says nothing about the second."""

    def __init__(self, likelihood: Likelihood, outputs: int, /, *args: Any, **kwargs: Any) -> None:
        super().__init__(likelihood, outputs, *args, **kwargs)
        if likelihood.truncates:
            self.gated = _Truncated(likelihood.wrapped, *args, **kwargs)
        self.known_log_concave = self.gated.known_log_concave

    def _weighted(self, weights: Tensor, y: Tensor | None) -> tuple[Family, Tensor]:
        """As in two separate regressions: presence has no dispersion, and the amounts may have one."""
        family, counts = super()._weighted(weights, y)
        return family, side_by_side([weights, counts])

    def _find_factors(self, y: Tensor) -> list[Factor]:
        return [Factor(_Presence(self._in_double), 0, (y > 0).to(y), y >= 0), self._amounts(y)]


class ZeroInflated(TwoPart):
    """A zero has two explanations, so the log density is not concave, and W is the Fisher information."""

    gate_sign = -1

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        return self.distribution(f).log_prob(y)

    def factors(self, y: Tensor) -> list[Factor]:
        return [self._amounts(y)]

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        """The information in whether y is zero, plus that in its size if it is not. Neither can be indefinite.

        The second is (d mean / df)² / variance. That is exact for Poisson, binomial and negative binomial counts, and
        a lower bound for others.
        """
        tracked, f = torch.is_grad_enabled(), ordinary(f)
        with torch.inference_mode(False), torch.enable_grad():
            step = scratch_leaf(torch.zeros(len(f), dtype=f.dtype, device=f.device))
            size = ZeroTruncated(self.gated.distribution(f[:, 1] + step))
            kept = size.kept
            rise, slope = (derivative(each, step, tracked, retain_graph=True) for each in (kept.log(), size.mean))
        structural, drawn = f[:, 0].sigmoid(), (-f[:, 0]).sigmoid()
        positive, zero = drawn * kept, (structural + drawn * (1 - kept)).clamp_min(1e-100)
        direction = side_by_side([-structural, rise])
        of_zero = (positive / zero)[:, None, None] * direction[:, :, None] * direction[:, None, :]
        of_size = positive * slope.square() / size.variance.clamp_min(1e-12)
        return of_zero + torch.diag_embed(side_by_side([torch.zeros_like(of_size), of_size]))
