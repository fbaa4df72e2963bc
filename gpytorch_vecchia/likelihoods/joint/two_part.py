"""The first output decides whether the response is zero, and the second is a one-dimensional likelihood's f."""

from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from ..._errors import first_bad_row
from ...adapter.graph import scratch_leaf
from ..conditional import Conditional, derivative, ordinary
from .base import JointConditional, ShapeError
from .columns import side_by_side
from .general import row_derivatives
from .zeros import WithZeros, ZeroTruncated, possible


class _Truncated(Conditional):
    """A count likelihood, given that the count is not zero."""

    def distribution(self, f: Tensor) -> Distribution:
        return ZeroTruncated(super().distribution(f))

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        return self.distribution(f).log_prob(y)

    @property
    def known_log_concave(self) -> bool:
        """Truncation can spoil that, as it does for a negative binomial of small concentration."""
        return False

    def positive_curvature(self, f: Tensor, curvature: Tensor) -> Tensor:
        return curvature.clamp_min(0)

    def on_latent_scale(self, y: Tensor) -> None:
        return None


class TwoPart(JointConditional):
    """With probability sigmoid(`sign` f₀), the response is drawn from `member` at f₁, and else it is zero."""

    sign: int

    def __init__(self, likelihood: Likelihood, *args: Any, **kwargs: Any) -> None:
        super().__init__(likelihood, 2)
        self.member = self._wrapped = Conditional(likelihood.wrapped, *args, **kwargs)

    def distribution(self, f: Tensor) -> WithZeros:
        return WithZeros(self.sign * f[..., 0], self.member.distribution(f[..., 1]))

    def checked(self, y: Tensor, name: str) -> Tensor:
        if y.dim() != 1:
            raise ShapeError(
                f"{name} has shape {tuple(y.shape)}, but {type(self.likelihood).__name__} takes one number for each "
                "row, with the zeros among them."
            )
        self._wrapped.reference(y, name)
        self.check_values(torch.zeros_like(y), y, name)
        return y

    def check_values(self, f: Tensor, y: Tensor, name: str) -> None:
        """Refuse values that are neither zero nor possible under the wrapped likelihood at `f`."""
        given, rows = self._wrapped.distribution(f), torch.atleast_1d(y).movedim(-1, 0)
        if (row := first_bad_row(rows >= 0)) is not None:
            raise ValueError(
                f"{name} has {rows[row].min().item():g} in row {row}, outside the support of "
                f"{type(self.likelihood).__name__}. Targets must be zero or positive."
            )
        self._wrapped.check_support(given, possible(given, y, y > 0), name)


class Hurdle(TwoPart):
    """The log density is a sum of one term for each output, and a zero says nothing about the second."""

    sign = 1
    separate = True

    def __init__(self, likelihood: Likelihood, *args: Any, **kwargs: Any) -> None:
        super().__init__(likelihood, *args, **kwargs)
        if likelihood.truncates:
            self.member = _Truncated(likelihood.wrapped, *args, **kwargs)
        self.known_log_concave = self.member.known_log_concave
        self._last: tuple[Tensor, Tensor] | None = None

    def _amounts(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The member's f and targets, with harmless stand-ins where the response is zero."""
        last = self._last
        if last is None or last[0] is not y:
            last = self._last = y, possible(self.member.distribution(torch.zeros_like(y)), y, y > 0)
        return f[..., 1].masked_fill(y == 0, 0), last[1]

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        amounts = self.member.log_prob(*self._amounts(f, y))
        return logsigmoid(f[..., 0].where(y > 0, -f[..., 0])) + amounts.masked_fill(y == 0, 0)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        score, curvature = (part.masked_fill(y == 0, 0) for part in self.member.derivatives(*self._amounts(f, y)))
        on, off = f[:, 0].sigmoid(), (-f[:, 0]).sigmoid()
        return side_by_side([off.where(y > 0, -on), score]), torch.diag_embed(side_by_side([on * off, curvature]))

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        own = self.member.positive_curvature(self._amounts(f, y)[0], curvature[:, 1, 1])
        return torch.diag_embed(side_by_side([curvature[:, 0, 0], own.masked_fill(y == 0, 0)]))

    def on_latent_scale(self, y: Tensor) -> Tensor | None:
        direct = self.member.on_latent_scale(self._amounts(y.new_zeros(len(y), 2), y)[1])
        return None if direct is None else side_by_side([y * torch.nan, direct.masked_fill(y == 0, torch.nan)])


class ZeroInflated(TwoPart):
    """A zero has two explanations, so the log density is not concave, and W is the Fisher information."""

    sign = -1

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        return self.distribution(f).log_prob(y)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        f, y = ordinary(f), ordinary(y)
        score, hessian = row_derivatives(lambda step: self.log_prob(f + step, y), f)
        return score, -hessian

    def positive_curvature(self, f: Tensor, y: Tensor, curvature: Tensor) -> Tensor:
        """The information in whether y is zero, plus that in its size if it is not. Neither can be indefinite.

        The second is (d mean / df)² / variance. That is exact for Poisson, binomial and negative binomial counts, and
        a lower bound for others.
        """
        tracked, f = torch.is_grad_enabled(), ordinary(f)
        with torch.inference_mode(False), torch.enable_grad():
            step = scratch_leaf(torch.zeros(len(f), dtype=f.dtype, device=f.device))
            size = ZeroTruncated(self.member.distribution(f[:, 1] + step))
            kept = size.kept
            rise, slope = (derivative(each, step, tracked, retain_graph=True) for each in (kept.log(), size.mean))
        structural, drawn = f[:, 0].sigmoid(), (-f[:, 0]).sigmoid()
        positive, zero = drawn * kept, (structural + drawn * (1 - kept)).clamp_min(1e-100)
        direction = side_by_side([-structural, rise])
        of_zero = (positive / zero)[:, None, None] * direction[:, :, None] * direction[:, None, :]
        of_size = positive * slope.square() / size.variance.clamp_min(1e-12)
        return of_zero + torch.diag_embed(side_by_side([torch.zeros_like(of_size), of_size]))
