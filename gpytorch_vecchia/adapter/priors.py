"""The log density of a model's parameters, wherever its priors' tensors were left.

``Module.to`` and ``load_state_dict`` reach parameters and buffers only. The uniform and LKJ priors have neither. The
log-normal, half-normal and half-Cauchy priors have buffers, but compute with a base distribution that has none.
"""

from typing import Any
from weakref import ref

import gpytorch
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

_BUFFERED = "_buffered_"  # GPyTorch's prefix for a buffer that stands for an attribute of the base distribution


def _placed(prior: Any, like: Tensor) -> Any:
    """A copy that follows the prior's buffers, with all tensors on the device of `like` and at least as precise."""
    twins: dict[int, Any] = {}

    def twin_of(value: Any) -> Any:
        if isinstance(value, Tensor):
            dtype = torch.promote_types(value.dtype, like.dtype) if value.is_floating_point() else value.dtype
            return value.to(like.device, dtype)
        if type(value) in (list, tuple):
            return type(value)(map(twin_of, value))
        if type(value) is dict:
            return {name: twin_of(item) for name, item in value.items()}
        if not isinstance(value, Distribution | Transform):
            return value
        if id(value) not in twins:
            twin = twins[id(value)] = object.__new__(type(value))
            state = vars(twin)
            state.update(twin_of(vars(value)))
            if isinstance(state.get("_inv"), ref):  # A transform remembers its inverse, which is the original's.
                state["_inv"] = None
            if isinstance(twin, nn.Module) and "base_dist" in state:
                for name, buffer in twin._buffers.items():
                    if name.startswith(_BUFFERED):
                        setattr(state["base_dist"], name.removeprefix(_BUFFERED), buffer)
        return twins[id(value)]

    return twin_of(prior)


def log_priors(model: gpytorch.Module) -> list[Tensor]:
    """A scalar for each prior in the module tree. The priors themselves are left as they are."""
    terms = []
    for _, module, prior, closure, _ in model.named_priors():
        value = closure(module)
        terms.append((_placed(prior, value) if isinstance(value, Tensor) else prior).log_prob(value).sum())
    return terms
