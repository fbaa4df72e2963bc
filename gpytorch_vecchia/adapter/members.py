"""One member of a batch of modules, as a module without that batch."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, Noise
from gpytorch.means import LinearMean, Mean
from torch import Tensor, nn

from .copies import shadow
from .insides import attribute_tables

_Module = TypeVar("_Module", bound=nn.Module)
_SHAPES = "_batch_shape", "batch_shape"  # The attributes in which modules declare their batch


def _declared(module: nn.Module) -> tuple[str, torch.Size] | None:
    return next(
        ((name, vars(module)[name]) for name in _SHAPES if isinstance(vars(module).get(name), torch.Size)), None
    )


def _batch_dims(module: nn.Module, name: str, tensor: Tensor, shape: torch.Size) -> int:
    """How many of the tensor's dimensions are a batch. Only a user's own parameters are judged by their `shape`."""
    if not tensor.is_floating_point() and not isinstance(module, Likelihood):
        return 0
    if (declared := _declared(module)) is not None:
        return len(declared[1]) if tensor.shape[: len(declared[1])] == declared[1] else 0
    if isinstance(module, LinearMean | Likelihood | Noise | FixedGaussianNoise):
        return max(tensor.dim() - 1 - name.endswith(("weights", "factor")), 0)
    is_gpytorchs = isinstance(module, gpytorch.Module | gpytorch.priors.Prior | gpytorch.constraints.Interval)
    return len(shape) if is_gpytorchs and tensor.shape[: len(shape)] == shape else 0


def _picked(tensor: Tensor, index: tuple[Any, ...], dims: int) -> Tensor:
    """A batch of so many dimensions broadcasts against the one that `index` is for."""
    return tensor[tuple(k if size > 1 else 0 for k, size in zip(index[-dims:], tensor.shape, strict=False))]


def member_of(
    module: _Module,
    shape: torch.Size,
    index: tuple[Any, ...],
    output_dims: int = 0,
    convert: Callable[[Tensor], Tensor] = lambda part: part,
) -> _Module:
    """A copy of the tree with each tensor's part at `index` of a batch. Tensors without the batch stay as they are.

    Args:
        index: numbers, or one list of them, which keeps that dimension.
        output_dims: of the kernels' and means' batches, the last so many stand for outputs, and stay.
        convert: is applied to each part of a parameter.
    """
    twin, parts = shadow(module, lambda tensor: tensor), dict[int, Tensor]()
    for each in twin.modules():
        kept = output_dims * isinstance(each, Kernel | Mean)
        own_dims = partial(_batch_dims, each, shape=shape)
        for table in attribute_tables(each):
            for name, tensor in table.items():
                if not isinstance(tensor, Tensor) or (table is vars(each) and isinstance(each, gpytorch.models.GP)):
                    continue
                if (dims := min(own_dims(name, tensor) - kept, len(shape))) > 0:
                    part = _picked(tensor, index, dims)
                    table[name] = parts.setdefault(id(tensor), convert(part) if tensor.requires_grad else part)
        if (declared := _declared(each)) is not None and (dims := min(len(declared[1]) - kept, len(shape))) > 0:
            vars(each)[declared[0]] = _picked(torch.empty(declared[1], device="meta"), index, dims).shape
    return twin
