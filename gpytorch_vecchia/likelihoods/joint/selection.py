"""Reading a GPyTorch likelihood as a joint conditional."""

from typing import Any

import torch
from gpytorch import likelihoods as stock
from torch import Tensor

from ..._errors import UnsupportedError
from ...adapter.insides import MultitaskGaussianLikelihoodBase, OneDimensionalLikelihood
from ..conditional import Conditional, behaves_as
from .base import JointConditional, ShapeError
from .columns import Columns
from .gaussian import CorrelatedNoise, DirichletNoise, IndependentNoise
from .general import General
from .softmax import Softmax

_WIDTHS = ("num_outputs", "num_features", "num_tasks", "num_classes")
_SEVERAL = (
    stock.SoftmaxLikelihood,
    stock.LikelihoodList,
    stock.DirichletClassificationLikelihood,
    MultitaskGaussianLikelihoodBase,
)


def declared_outputs(likelihood: stock.Likelihood) -> int | None:
    """The number of outputs that the likelihood's attributes suggest."""
    if isinstance(likelihood, stock.LikelihoodList):
        return len(likelihood.likelihoods)
    return next((width for name in _WIDTHS if isinstance(width := getattr(likelihood, name, None), int)), None)


def needs_several_outputs(likelihood: stock.Likelihood) -> bool:
    """Whether `declared_outputs` is binding. A user's ordinal likelihood, say, has classes but one output."""
    return isinstance(likelihood, _SEVERAL) or getattr(likelihood, "num_outputs", None) not in (None, 1)


def _maps_vectors(member: Conditional, f: Tensor) -> bool:
    """Whether the likelihood takes one latent value a row, as judged from the shape of its result."""
    try:
        with torch.no_grad():
            given = member.distribution(torch.zeros_like(f[..., 0]))
    except (RuntimeError, IndexError, ValueError, AssertionError):
        return False
    return given.batch_shape == f.shape[:-1] and not given.event_shape


def _multitask(likelihood: stock.MultitaskGaussianLikelihood, outputs: int) -> JointConditional:
    if any(p.dim() > 1 + name.endswith("factor") for name, p in likelihood.named_parameters(recurse=False)):
        raise UnsupportedError("Batched likelihoods are not supported. Leave out the likelihood's batch_shape.")
    return (CorrelatedNoise if likelihood.has_task_noise and likelihood.rank else IndependentNoise)(likelihood, outputs)


def joint_conditional(
    likelihood: stock.Likelihood, f: Tensor, inputs: tuple[Tensor, ...] = (), /, *args: Any, **kwargs: Any
) -> JointConditional:
    """The conditional for latent values shaped like `f`, which is (..., n, c) and float64.

    Args:
        inputs: the rows' inputs, on which a Gaussian likelihood's noise may depend.
        *args: passed to `forward`, as are keywords.
    """
    outputs = f.shape[-1]
    if needs_several_outputs(likelihood) and (declared := declared_outputs(likelihood)) != outputs:
        raise ShapeError(
            f"{type(likelihood).__name__} takes {declared} outputs, but the multi-output model has {outputs}."
        )
    if isinstance(likelihood, stock.LikelihoodList):
        if any(needs_several_outputs(member) for member in likelihood.likelihoods):
            raise UnsupportedError("Each member of a LikelihoodList must be a likelihood of one output.")
        return Columns(likelihood, [Conditional.at(each, inputs, *args, **kwargs) for each in likelihood.likelihoods])
    if isinstance(likelihood, stock.DirichletClassificationLikelihood):
        return DirichletNoise(likelihood, outputs)
    if isinstance(likelihood, stock.MultitaskGaussianLikelihood) and behaves_as(
        likelihood, stock.MultitaskGaussianLikelihood
    ):
        return _multitask(likelihood, outputs)
    if behaves_as(likelihood, stock.SoftmaxLikelihood) or getattr(likelihood, "_is_softmax", False):
        return Softmax(likelihood, outputs)
    if (own := getattr(likelihood, "_two_part", None)) is not None and Conditional(likelihood).is_built_in:
        return own(likelihood, *args, **kwargs)
    if not needs_several_outputs(likelihood):
        member = Conditional.at(likelihood, inputs, *args, **kwargs)
        elementwise = outputs == 1 or isinstance(likelihood, OneDimensionalLikelihood)
        if member.is_built_in or (elementwise and _maps_vectors(member, f)):
            return Columns(likelihood, [member] * outputs)
    return General(likelihood, outputs, *args, **kwargs)
