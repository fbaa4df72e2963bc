"""Reading and writing parameters as plain values."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from gpytorch.constraints import Interval
from torch import Tensor


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().double().flatten() for tensor in tensors])


def split_like(parameters: Sequence[Tensor], values: Tensor) -> dict[Tensor, Tensor]:
    """Each parameter's share of flattened `values`, in its shape and dtype."""
    parts = zip(parameters, values.split([p.numel() for p in parameters]), strict=True)
    return {parameter: part.view_as(parameter).to(parameter) for parameter, part in parts}


@torch.no_grad()
def assign(parameters: Sequence[Tensor], values: Tensor) -> None:
    for parameter, part in split_like(parameters, values).items():
        parameter.copy_(part)


@contextmanager
def restoring(parameters: Iterable[Tensor]) -> Iterator[None]:
    """The parameters get their values back at the end of the block."""
    before = [(parameter, parameter.detach().clone()) for parameter in parameters]
    try:
        yield
    finally:
        for parameter, value in before:
            parameter.detach().copy_(value)


@torch.no_grad()
def set_within(raw: Tensor, constraint: Interval, value: Tensor) -> None:
    """Give a constrained parameter `value`. One beyond a bound moves inside, far enough for the gradient to be felt."""
    low, high, value = constraint.lower_bound.to(raw), constraint.upper_bound.to(raw), value.to(raw).expand_as(raw)
    room = 0.1 * (high - low)
    value = value.where(value > low, low + torch.minimum(low.abs(), room))
    value = value.where(value < high, high - torch.minimum(high.abs() / 2, room))
    new = constraint.inverse_transform(value)
    raw.copy_(new.where(new.isfinite(), raw))


def natural_name(name: str) -> str:
    """A parameter's name in the model, without ``raw_``."""
    owner, dot, leaf = name.rpartition(".")
    return owner + dot + leaf.removeprefix("raw_")
