"""Choosing the integrator for a likelihood."""

from functools import singledispatch
from typing import Any

from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch.distributions import Categorical, Distribution

from ..._errors import UnsupportedError
from ..conditional import Conditional
from ..joint import JointConditional, joint_conditional, needs_several_outputs
from ..joint.columns import Columns
from ..joint.gaussian import DirichletNoise, IndependentNoise
from ..joint.softmax import Softmax
from ..joint.two_part import TwoPart
from .base import Predictive
from .classes import ClassPredictive
from .columns import ColumnPredictive, NormalPredictive
from .mixture import MixturePredictive
from .points import Points
from .scalar import ScalarPredictive
from .two_part import TwoPartPredictive


def predictive(likelihood: Likelihood, latent: Distribution, /, *args: Any, **kwargs: Any) -> Predictive:
    if isinstance(latent, MultitaskMultivariateNormal):
        points = Points(latent)
        return _joint(joint_conditional(likelihood, points.loc, (), *args, **kwargs), points)
    if needs_several_outputs(likelihood):
        raise UnsupportedError(
            f"{type(likelihood).__name__} is a multi-output likelihood, so the prediction must be a "
            f"MultitaskMultivariateNormal, not a {type(latent).__name__}."
        )
    return ScalarPredictive(Conditional(likelihood, *args, **kwargs), latent.mean, latent.variance)


@singledispatch
def _joint(conditional: JointConditional, points: Points) -> Predictive:
    if isinstance(conditional.distribution(points.loc), Categorical):
        given: Any = conditional.distribution
        return ClassPredictive(conditional, points, lambda f: given(f).probs)
    return MixturePredictive(conditional, points)


@_joint.register
def _softmax(conditional: Softmax, points: Points) -> Predictive:
    return ClassPredictive(conditional, points, conditional.probabilities)


@_joint.register
def _dirichlet(conditional: DirichletNoise, points: Points) -> Predictive:
    """The transformed targets are a device for fitting. The response is the class."""
    return _softmax(Softmax(conditional.likelihood, conditional.outputs), points)


_joint.register(Columns, ColumnPredictive)
_joint.register(IndependentNoise, NormalPredictive)
_joint.register(TwoPart, TwoPartPredictive)
