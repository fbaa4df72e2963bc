"""Integrals of a likelihood against each point's latent distribution, in float64."""

from typing import Any

from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch.distributions import Categorical, Distribution

from ..families import family_of
from .base import Predictive
from .classes import ClassPredictive
from .columnwise import ColumnPredictive
from .gate import Gate
from .mixture import MixturePredictive
from .panels import PanelPredictive
from .points import Points, scalar_latent


def predictive(likelihood: Likelihood, latent: Distribution, /, *args: Any, **kwargs: Any) -> Predictive:
    """The integrator that suits the likelihood. The other arguments go to its `forward`."""
    if not isinstance(latent, MultitaskMultivariateNormal):
        family = family_of(likelihood, None, latent.mean, (), *args, **kwargs)
        return PanelPredictive(family, scalar_latent(latent.mean, latent.variance))
    points = Points(latent)
    family = family_of(likelihood, points.loc.shape[-1], points.loc, (), *args, **kwargs).of_response
    if family.gated is not None:
        return PanelPredictive(family, points, Gate(points, family.gate_sign))
    if family.columns:
        return ColumnPredictive(family, points)
    has_classes = isinstance(family.distribution(points.loc), Categorical)
    return (ClassPredictive if has_classes else MixturePredictive)(family, points)
