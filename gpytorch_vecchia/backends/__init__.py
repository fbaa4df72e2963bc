"""The few sparse primitives that everything else is written over: compiled for the CPU, plain torch for any device."""

import torch
from torch import Tensor

from .. import settings
from . import compiled, portable
from .compiled.arrays import empty
from .pattern import Pattern
from .protocol import Backend

__all__ = ["Backend", "Pattern", "backend_for", "copy_of", "empty_like"]


def backend_for(tensor: Tensor) -> Backend:
    """The back end that works on `tensor`'s device."""
    if tensor.device.type == "cpu" and settings.backend.value() == "auto":
        return compiled
    return portable


def empty_like(x: Tensor) -> Tensor:
    """Contiguous float64 scratch. On the CPU, a large tensor from torch costs five times as much to touch first."""
    return torch.from_numpy(empty(*x.shape)) if x.device.type == "cpu" else x.new_empty(x.shape, dtype=torch.float64)


def copy_of(x: Tensor) -> Tensor:
    return empty_like(x).copy_(x)
