"""Declaring a likelihood's constrained parameters."""

from functools import partial
from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor


def get_value(name: str, module: Module) -> Tensor:
    return getattr(module, f"raw_{name}_constraint").transform(getattr(module, f"raw_{name}"))


def set_value(name: str, module: Module, value: Any) -> None:
    raw, constraint = getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint")
    new = constraint.inverse_transform(torch.as_tensor(value, dtype=raw.dtype, device=raw.device))
    if not bool(new.isfinite().all()):
        raise ValueError(f"{name} must lie strictly within {constraint}, not at {value}.")
    module.initialize(**{f"raw_{name}": new})


class Learned:
    """A class attribute that reads and sets ``raw_<name>`` on its natural scale. `register` creates the parameter."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: type | None = None) -> Any:
        return self if module is None else get_value(self._name, module)

    def __set__(self, module: Module, value: Any) -> None:
        set_value(self._name, module, value)


def register(module: Module, name: str, constraint: Interval, prior: Prior | None, size: int = 1) -> None:
    """Add ``raw_<name>``, its constraint and its prior, under GPyTorch's usual names."""
    module.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(size)))
    module.register_constraint(f"raw_{name}", constraint)
    if prior is not None:
        module.register_prior(f"{name}_prior", prior, partial(get_value, name), partial(set_value, name))
