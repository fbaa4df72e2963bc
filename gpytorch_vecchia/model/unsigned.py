"""Training data of unsigned integers wider than a byte, which torch can pickle but cannot load again."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from operator import methodcaller
from typing import Any

from torch import Tensor

from .engine.data import SIGNED


class _Wrapped:
    """It is pickled as a signed view, and comes back as the tensor itself."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return methodcaller("view", self.tensor.dtype), (self.tensor.view(SIGNED[self.tensor.dtype]),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return deepcopy(self.tensor, memo)


def _map_data(state: Mapping[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    result = {
        name: change(each) if name in ("train_targets", "_train_weights") else each for name, each in state.items()
    }
    return result | {"train_inputs": state["train_inputs"] and tuple(map(change, state["train_inputs"]))}


def wrapped(state: Mapping[str, Any]) -> dict[str, Any]:
    """A model's attributes, ready for a pickle. Nothing is copied."""
    return _map_data(state, lambda x: _Wrapped(x) if getattr(x, "dtype", None) in SIGNED else x)


def unwrapped(state: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse, for a shallow copy, which passes the attributes on as they are."""
    return _map_data(state, lambda x: x.tensor if isinstance(x, _Wrapped) else x)
