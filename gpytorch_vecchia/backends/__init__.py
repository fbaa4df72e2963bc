"""The few sparse primitives that everything else is written over: compiled for the CPU, plain torch for any device."""

from torch import Tensor

from .. import settings
from . import compiled, portable
from .pattern import Pattern
from .protocol import Backend

__all__ = ["Backend", "Pattern", "backend_for"]


def backend_for(tensor: Tensor) -> Backend:
    """The back end that works on `tensor`'s device."""
    if tensor.device.type == "cpu" and settings.backend.value() == "auto":
        return compiled
    return portable
