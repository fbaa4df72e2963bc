"""The probabilities on either side of an observation, as randomised quantile residuals need them."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ._cdf import conditional_cdf
from ._censoring import Censored
from .support import has_atom


@torch.no_grad()
def probability_bounds(given: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    """P(Y < y) and P(Y ≤ y) under the scalar distribution `given`, for y within its support.

    They differ for a discrete response and at an atom. A right-censored row gives F(y) and 1, and a left-censored one
    0 and F(y). A distribution with a true attribute `has_atom` is continuous but for an atom at its lower bound.
    """
    if isinstance(given, Censored):
        value, sides = given.read(y)
        below = given.cdf(value)
        return below.where(sides >= 0, 0), below.where(sides <= 0, 1)
    upper = conditional_cdf(given, y)
    try:
        support = given.support
    except NotImplementedError:  # A user's distribution need not declare its support.
        return upper, upper
    least = getattr(support, "lower_bound", 0)
    if getattr(support, "is_discrete", False):
        return conditional_cdf(given, (y - 1).where(y > least, y)).where(y > least, 0), upper
    return upper.where(y > least, 0) if has_atom(given) else upper, upper
