"""Noticing any change to a module, however it was made."""

from collections.abc import Iterator
from dataclasses import is_dataclass
from inspect import isroutine
from typing import Any

import torch
from torch import Tensor, nn

from .checksum import checksum

_MOST_COPIED = 2**24  # Entries
_NOT_WATCHED = ("diagnostics", "train_inputs", "train_targets")


def stand_in(data: Tensor) -> Any:
    """What to watch for a change in some data: themselves, or a checksum if a copy would be large."""
    if data.dim() <= 2 and data.numel() <= _MOST_COPIED:
        return data
    return data.shape, data.dtype, data.device, checksum([data])


def _contents(model: nn.Module, ignored: tuple[str, ...]) -> Iterator[Any]:
    yield from model.parameters()
    yield from model.buffers()
    for module in model.modules():
        yield module is model or id(module)
        for name, value in vars(module).items():
            if name.startswith("_") or name in ignored:
                continue
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, Tensor | int | float | str | None) or is_dataclass(item) or isroutine(item):
                    yield item


def _equal(old: Tensor, new: Tensor) -> bool:
    """Missing targets are NaN, and equal each other."""
    return torch.equal(old, new) or (old.shape == new.shape and bool(((old == new) | old.isnan() & new.isnan()).all()))


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old.dtype == new.dtype and old.device == new.device and _equal(old, new)
    return type(old) is type(new) and old == new


class Snapshot:
    """A copy of a model's parameters, buffers and plain public attributes, with any `extras`, but not its data.

    Values are compared, since GPyTorch's setters write to ``.data`` and leave version counters alone.
    """

    def __init__(self, model: nn.Module, *extras: Any, in_any_mode: bool = False) -> None:
        self._ignored = (*_NOT_WATCHED, "training") if in_any_mode else _NOT_WATCHED
        items = *_contents(model, self._ignored), *extras
        self._items = [item.detach().clone() if isinstance(item, Tensor) else item for item in items]

    def matches(self, model: nn.Module, *extras: Any) -> bool:
        items = *_contents(model, self._ignored), *extras
        return len(items) == len(self._items) and all(map(_same, self._items, items))
