"""One process for whether the response is positive, and another for its size if so."""

from typing import Any

from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._errors import UnsupportedError
from ._cdf import conditional_cdf
from ._two_part import TwoPartLikelihood, wrappable
from .families.two_part import Hurdle
from .support import counts_from_zero, ends
from .zeros import WithZeros, ZeroTruncated


def _gives_zeros(given: Distribution, zeros: Tensor) -> bool:
    try:
        return bool(ends(given, zeros)[0] == 0) and bool((conditional_cdf(given, zeros) > 1e-9).any())
    except (UnsupportedError, ValueError):  # It has no distribution function, or refuses zero as outside its support.
        return False


class HurdleLikelihood(TwoPartLikelihood):
    """y is positive with probability sigmoid(f₀), and then follows `positive` at f₁. Otherwise it is zero.

    The model has these two outputs, and the targets have shape (n,).

    Args:
        positive: a likelihood of positive amounts, such as :class:`GammaLikelihood`, which gives the delta model. Or
            one of counts, which is then truncated at zero: f₁ describes the counts before truncation.
    """

    family_type = Hurdle

    def __init__(self, positive: Likelihood) -> None:
        given, zeros = wrappable(positive, "positive")
        kind = type(positive).__name__
        if given.support is constraints.boolean or not bool((ends(given, zeros)[0] >= 0).all()):
            raise ValueError(
                f"A hurdle needs a likelihood of positive amounts or of counts, but {kind} gives values in "
                f"{given.support}. Use GammaLikelihood, LogNormalLikelihood or a count likelihood."
            )
        truncates = counts_from_zero(given)
        if truncates:
            try:
                certain = bool((conditional_cdf(given, zeros) >= 1).any())
            except UnsupportedError:
                raise ValueError(f"To be truncated at zero, the distribution of {kind} needs a `cdf`.") from None
            if certain:
                raise ValueError(f"{kind} cannot give a positive count in some row. Drop the rows with no trials.")
        elif _gives_zeros(given, zeros):
            raise ValueError(f"{kind} has zeros of its own. Use it alone, or wrap GammaLikelihood instead.")
        super().__init__()
        self.positive, self.truncates = positive, truncates

    @property
    def wrapped(self) -> Likelihood:
        return self.positive

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> WithZeros:
        logits, given = self._parts(function_samples, *args, **kwargs)
        return WithZeros(logits, ZeroTruncated(given) if self.truncates else given)
