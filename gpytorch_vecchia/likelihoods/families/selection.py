"""Reading a GPyTorch likelihood as a family."""

from typing import Any

import torch
from gpytorch import likelihoods as stock
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from torch import Tensor

from ..._errors import UnsupportedError
from ..._inputs import as_tensor
from ...adapter.insides import GaussianLikelihoodBase, OneDimensionalLikelihood
from .base import Family, ShapeError
from .closed import OneNoise
from .columns import Columns
from .declared import Declarations, behaves_as, declared_outputs, is_built_in, needs_several_outputs
from .gaussian import CorrelatedNoise, DirichletNoise, IndependentNoise
from .general import General
from .scalar import ScalarFamily
from .softmax import Softmax


def _scalar(likelihood: stock.Likelihood, inputs: tuple[Tensor, ...], /, *args: Any, **kwargs: Any) -> Family:
    """As in an ExactGP, a Gaussian likelihood is given the rows' inputs, on which its noise may depend."""
    if isinstance(likelihood, Declarations) and likelihood.closed_form is not None and is_built_in(likelihood):
        return likelihood.closed_form(likelihood, *args, **kwargs)
    if not inputs or not isinstance(likelihood, GaussianLikelihoodBase):
        return ScalarFamily(likelihood, *args, **kwargs)
    if type(likelihood.noise_covar) in (HomoskedasticNoise, FixedGaussianNoise):
        inputs = tuple(x.flatten(1) if x.dim() > 2 else x for x in inputs)  # They would take an image for a batch.
    is_plain = behaves_as(likelihood, stock.GaussianLikelihood) and type(likelihood.noise_covar) is HomoskedasticNoise
    is_plain = is_plain and not (args or kwargs) and likelihood.noise_covar.raw_noise.shape == (1,)
    return (OneNoise if is_plain else ScalarFamily)(likelihood, list(inputs), *args, **kwargs)


def _maps_vectors(member: Family, f: Tensor) -> bool:
    """Whether the likelihood takes one latent value a row, as judged from the shape of its result."""
    try:
        with torch.no_grad():
            given = member.distribution(torch.zeros_like(f[..., 0]))
    except (RuntimeError, IndexError, ValueError, AssertionError):
        return False
    return given.batch_shape == f.shape[:-1] and not given.event_shape


def _multitask(likelihood: stock.MultitaskGaussianLikelihood, outputs: int) -> Family:
    if any(p.dim() > 1 + name.endswith("factor") for name, p in likelihood.named_parameters(recurse=False)):
        raise UnsupportedError("Batched likelihoods need a batch of data sets. Leave out the likelihood's batch_shape.")
    return (CorrelatedNoise if likelihood.has_task_noise and likelihood.rank else IndependentNoise)(likelihood, outputs)


def family_of(
    likelihood: stock.Likelihood,
    outputs: int | None,
    f: Tensor,
    inputs: tuple[Tensor, ...] = (),
    /,
    *args: Any,
    sample_weight: Any = None,
    **kwargs: Any,
) -> Family:
    """The family of any likelihood, for this number of outputs, or for a scalar f if that is None.

    Args:
        f: float64 latent values of the rows, of which only the shape and the device matter.
        inputs: the rows' inputs, if they are known.
        *args: passed to `forward`, as are keywords.
        sample_weight: a number, or one for each row, which divides any noise or dispersion.
    """
    family = _unweighted(likelihood, outputs, f, inputs, *args, **kwargs)
    if sample_weight is None:
        return family
    rows = (1, *f.shape[: f.dim() - (outputs is not None)])[-1]
    weights = as_tensor(sample_weight, "sample_weight").to(f.device, torch.float64)
    if weights.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(f"sample_weight has shape {tuple(weights.shape)}, but there are {rows} rows.")
    return family.weighted(weights.flatten().expand(rows))[0]


def _unweighted(
    likelihood: stock.Likelihood,
    outputs: int | None,
    f: Tensor,
    inputs: tuple[Tensor, ...],
    /,
    *args: Any,
    **kwargs: Any,
) -> Family:
    if outputs is None:
        if needs_several_outputs(likelihood):
            raise UnsupportedError(
                f"{type(likelihood).__name__} is a multi-output likelihood, but f has one output. The model's "
                "`forward` must return a MultitaskMultivariateNormal, and a prediction must be one too."
            )
        return _scalar(likelihood, inputs, *args, **kwargs)
    if needs_several_outputs(likelihood) and (declared := declared_outputs(likelihood)) != outputs:
        raise ShapeError(
            f"{type(likelihood).__name__} takes {declared} outputs, but the multi-output model has {outputs}."
        )
    if isinstance(likelihood, stock.LikelihoodList):
        if any(needs_several_outputs(member) for member in likelihood.likelihoods):
            raise UnsupportedError("Each member of a LikelihoodList must be a likelihood of one output.")
        return Columns(likelihood, [_scalar(each, inputs, *args, **kwargs) for each in likelihood.likelihoods])
    if isinstance(likelihood, stock.DirichletClassificationLikelihood):
        return DirichletNoise(likelihood, outputs)
    if isinstance(likelihood, stock.MultitaskGaussianLikelihood) and behaves_as(
        likelihood, stock.MultitaskGaussianLikelihood
    ):
        return _multitask(likelihood, outputs)
    if behaves_as(likelihood, stock.SoftmaxLikelihood):
        return Softmax(likelihood, outputs)
    if isinstance(likelihood, Declarations) and likelihood.family_type is not None and is_built_in(likelihood):
        return likelihood.family_type(likelihood, outputs, *args, **kwargs)
    if not needs_several_outputs(likelihood):
        member = _scalar(likelihood, inputs, *args, **kwargs)
        elementwise = outputs == 1 or isinstance(likelihood, OneDimensionalLikelihood)
        if is_built_in(likelihood) or (elementwise and _maps_vectors(member, f)):
            return Columns(likelihood, [member] * outputs)
    return General(likelihood, outputs, *args, **kwargs)
