"""Counts with more zeros than their family allows."""

from typing import Any

from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ._two_part import TwoPartLikelihood, wrappable
from .families.two_part import ZeroInflated
from .support import counts_from_zero
from .zeros import WithZeros


class ZeroInflatedLikelihood(TwoPartLikelihood):
    """y is a structural zero with probability sigmoid(f₀). Otherwise it follows `counts` at f₁, and may still be zero.

    The model has these two outputs, and the targets have shape (n,). A large f₀ means many zeros, which is the
    opposite of :class:`HurdleLikelihood`. Laplace's approximation uses the Fisher information as its curvature.

    Args:
        counts: a likelihood of counts from zero, such as :class:`PoissonLogLinkLikelihood`.
    """

    family_type = ZeroInflated

    def __init__(self, counts: Likelihood) -> None:
        given, _ = wrappable(counts, "counts")
        if not counts_from_zero(given):
            raise ValueError(
                f"Zero-inflation needs a likelihood of counts from zero, but {type(counts).__name__} gives values in "
                f"{given.support}. For positive amounts with zeros, use HurdleLikelihood or TweedieLikelihood."
            )
        super().__init__()
        self.counts = counts

    @property
    def wrapped(self) -> Likelihood:
        return self.counts

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> WithZeros:
        logits, given = self._parts(function_samples, *args, **kwargs)
        return WithZeros(-logits, given)
