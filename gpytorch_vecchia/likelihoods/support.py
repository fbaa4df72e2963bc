"""The values that a distribution can produce: checks of targets, and stand-ins for those that do not count.

A stand-in goes in before the density is evaluated, since masking a NaN afterwards would leave it in the gradients.
"""

import math

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch import distributions as stock
from torch.distributions import Distribution, constraints, transform_to

from .._errors import first_bad_row
from ._censoring import Censored
from ._distribution import ScalarDistribution

_MOST_COUNT = 1e12
_COUNT_ADVICE = "whole numbers of at least 0. For rates, model the count and add log(exposure) to the mean"
_ADVICE = {
    stock.Bernoulli: "0 or 1. Recode labels −1/1 as (y + 1) / 2",
    stock.Binomial: "whole numbers from 0 to the row's trials. Pass counts of successes, not proportions",
    stock.Poisson: _COUNT_ADVICE,
    stock.NegativeBinomial: _COUNT_ADVICE,
    stock.Gamma: "strictly positive. Drop zeros or model them separately",
    stock.LogNormal: "strictly positive. For amounts with zeros, use TweedieLikelihood or HurdleLikelihood",
    stock.Beta: "strictly between 0 and 1. Shrink the ends inwards, as in (y (n − 1) + 0.5) / n",
}


def ends(given: Distribution, like: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest value in the support, in the dtype and on the device of `like`."""
    support, zero = given.support, like.new_zeros(())
    least, most = (0, 1) if support is constraints.boolean else (-math.inf, math.inf)
    return zero + getattr(support, "lower_bound", least), zero + getattr(support, "upper_bound", most)


def is_discrete(given: Distribution) -> bool:
    return getattr(given.support, "is_discrete", False)


def has_atom(given: Distribution) -> bool:
    """Whether a continuous distribution, which may be a user's, says that its lower bound has positive probability."""
    return getattr(given, "has_atom", False)


def has_mass(given: Distribution, y: Tensor) -> Tensor:
    """Whether each target's likelihood is a probability, and not a density."""
    if isinstance(given, Censored):
        return given.read(y)[1].expand_as(y) != 0
    try:
        return (y <= ends(given, y)[0]) if has_atom(given) else torch.full_like(y, is_discrete(given), dtype=torch.bool)
    except NotImplementedError:  # A user's distribution need not declare its support.
        return torch.full_like(y, not bool(y.nan_to_num().frac().any()), dtype=torch.bool)


def counts_from_zero(given: Distribution) -> bool:
    return is_discrete(given) and bool(getattr(given.support, "lower_bound", None) == 0)


def possible(given: Distribution, y: Tensor, kept: Tensor) -> Tensor:
    """`y` where `kept`, and elsewhere a value just above the lower bound, where the density's gradients are finite."""
    least, most = (end.detach() for end in ends(given, y))
    return y.where(kept, least if is_discrete(given) else least + ((most - least) / 2).clamp_max(1))


def filled(y: Tensor, given: Distribution) -> Tensor:
    """`y` with each NaN replaced by a value that the scalar distribution `given` can produce."""
    missing = y.isnan()
    if not bool(missing.any()):
        return y
    zeros = torch.zeros_like(y)
    try:
        discrete, least = is_discrete(given), getattr(given.support, "lower_bound", 0)
        stand_in = zeros + least if discrete else transform_to(given.support)(zeros).detach()
    except (NotImplementedError, AttributeError):  # A user's distribution need not declare its support.
        stand_in = y.nanmedian(0).values.nan_to_num(1.0)
    return torch.where(missing, stand_in, y)


def check_support(likelihood: Likelihood, given: Distribution, y: Tensor, name: str, row_dim: int = -1) -> None:
    """Refuse targets that the distribution `given` cannot produce."""
    if isinstance(given, Censored):
        given.read(y)
    try:
        good = given.support.check(y)  # type: ignore[union-attr]
    except (NotImplementedError, AttributeError):  # A user's distribution need not declare its support.
        return
    if isinstance(given, stock.Gamma | stock.Beta):
        good = good & (y > 0) & ((y < 1) | isinstance(given, stock.Gamma))
    good = good[..., None] & torch.ones_like(y, dtype=torch.bool) if given.event_shape else good
    good, y = (torch.atleast_1d(each).movedim(row_dim, 0) for each in (good, y.expand(good.shape)))
    if (row := first_bad_row(good)) is not None:
        advice = next((text for kind, text in _ADVICE.items() if isinstance(given, kind)), f"in {given.support}")
        advice = (given.advice or advice) if isinstance(given, ScalarDistribution) else advice
        raise ValueError(
            f"{name} has {y[row][~good[row]][0].item():g} in row {row}, outside the support of "
            f"{type(likelihood).__name__}. Targets must be {advice}."
        )
    if is_discrete(given) and (row := first_bad_row(~(y > _MOST_COUNT))) is not None:
        raise ValueError(
            f"{name} has a count of {y[row].max().item():g} in row {row}. Beyond {_MOST_COUNT:g}, the log likelihood "
            "is lost in rounding. Treat such counts as amounts, with GammaLikelihood or TweedieLikelihood."
        )


def check_labels(y: Tensor, classes: int, name: str) -> None:
    labels = torch.atleast_1d(y).movedim(-1, 0)
    good = (labels >= 0) & (labels < classes) & (labels % 1 == 0)
    if (row := first_bad_row(good)) is not None:
        raise ValueError(
            f"{name} has {labels[row][~good[row]][0].item():g} in row {row}, but there are {classes} classes. Targets "
            f"must be whole numbers from 0 to {classes - 1}."
        )
