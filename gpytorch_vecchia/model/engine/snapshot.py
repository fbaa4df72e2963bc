"""Noticing any change to a module, however it was made."""

from collections.abc import Iterator, Set
from dataclasses import is_dataclass
from inspect import isroutine
from typing import Any

import torch
from torch import Tensor, nn

from ...adapter.copies import original
from ...adapter.insides import attribute_tables
from .checksum import checksum

Key = tuple[int | str, ...]  # A module's place in the tree, and a name in it
_PLAIN = Tensor, int, float, str, type(None)
_MOST_COPIED = 2**24  # Entries
_NOT_WATCHED = ("diagnostics", "train_inputs", "train_targets")


def stand_in(data: Tensor) -> Any:
    """What to watch for a change in some data: themselves, or a checksum if a copy would be large."""
    if data.dim() <= 2 and data.numel() <= _MOST_COPIED:
        return data
    return data.shape, data.dtype, data.device, checksum([data])


def _contents(model: nn.Module, ignored: tuple[str, ...]) -> dict[Key, Any]:
    found: dict[Key, Any] = {}
    for k, module in enumerate(model.modules()):
        found[k, ""] = module is model or id(original(module))
        parameters, buffers, plain = attribute_tables(module)
        found |= {(k, name): each for table in (parameters, buffers) for name, each in table.items()}
        for name, value in plain.items():
            if name[0] == "_" or name in ignored:
                continue
            for j, item in enumerate(value if isinstance(value, tuple) else (value,)):
                if isinstance(item, _PLAIN) or is_dataclass(item) or isroutine(item):
                    found[k, name, j] = item
    return found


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

    Args:
        written: what `forward` itself changes, such as stored features or a count of its calls. That is left out.
    """

    def __init__(
        self, model: nn.Module, *extras: Any, in_any_mode: bool = False, written: Set[Key] = frozenset()
    ) -> None:
        self._ignored, self._written = (*_NOT_WATCHED, "training") if in_any_mode else _NOT_WATCHED, written
        items = self._read(model, extras).items()
        self._items = {key: item.detach().clone() if isinstance(item, Tensor) else item for key, item in items}

    def _read(self, model: nn.Module, extras: tuple[Any, ...]) -> dict[Key, Any]:
        items = _contents(model, self._ignored) | {(-1, k): each for k, each in enumerate(extras)}
        return {key: item for key, item in items.items() if key not in self._written}

    def changes(self, model: nn.Module, *extras: Any) -> Iterator[Key]:
        now = self._read(model, extras)
        yield from now.keys() ^ self._items.keys()
        yield from (key for key, item in now.items() if key in self._items and not _same(self._items[key], item))

    def matches(self, model: nn.Module, *extras: Any) -> bool:
        return next(self.changes(model, *extras), None) is None
