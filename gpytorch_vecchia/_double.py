"""Running a module in float64 whatever its dtype, with gradients that reach its own parameters."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import nn


class _Caller(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)


class InDouble:
    """Calls functions while `module`'s parameters and buffers are replaced by float64 copies.

    Args:
        frozen: detach the copies, so that they have no gradient and do not follow later changes.
    """

    def __init__(self, module: nn.Module, frozen: bool = False) -> None:
        self._caller = _Caller(module)
        self._state = {
            name: tensor.detach().to(torch.float64, copy=True) if frozen else tensor.double()
            for name, tensor in chain(self._caller.named_parameters(), self._caller.named_buffers())
            if tensor.is_floating_point() and (frozen or tensor.dtype != torch.float64)
        }

    def __call__(self, function: Callable[..., Any], *args: Any) -> Any:
        if not self._state:
            return function(*args)
        return torch.func.functional_call(self._caller, self._state, (function, *args))
