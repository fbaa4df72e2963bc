"""Ways to work on a user's model without changing it."""

from copy import deepcopy
from typing import Any, TypeVar

from torch import Tensor, nn

from ..adapter.copies import shadow
from .engine import Engine
from .gp import VecchiaGP, engine_of

_Module = TypeVar("_Module", bound=nn.Module)


def evaluating(model: VecchiaGP) -> Engine:
    """The engine of the model in evaluation mode. One in training mode stays so, and its copy runs without dropout."""
    if not isinstance(model, VecchiaGP):
        raise TypeError(f"model must be a VecchiaGP, not {type(model).__name__}.")
    return engine_of(shadow(model, None).eval() if model.training else model)


def scratch_copy(module: _Module) -> _Module:
    """A copy in evaluation mode, whose parameters may be moved. It shares the training data."""
    attributes = [value for each in module.modules() for value in vars(each).values()]
    # A `forward` may keep an intermediate result, which `deepcopy` would refuse.
    memo: dict[int, Any] = {id(t): t.detach() for t in attributes if isinstance(t, Tensor) and not t.is_leaf}
    for model in module.modules():
        if isinstance(model, VecchiaGP):
            memo |= {id(t): t for t in (*(model.train_inputs or ()), model.train_targets, model._train_weights)}
    return deepcopy(module, memo).eval()
