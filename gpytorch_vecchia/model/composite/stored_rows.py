"""Values for each training row that a model stores itself. Blocks and mini-batches divide only the inputs.

A `forward` that adds such an offset to any input fails on a block. One that first checks the input's length, as it must
to serve test points too, would leave it out without a sign.
"""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from ... import settings
from ..._errors import UnsupportedError
from ...adapter.insides import attribute_tables
from ..engine import Cache, Model, working_copy
from ..engine.data import TrainingData
from .fixed import forward_bytes

_PASSED_OVER = (gpytorch.kernels.Kernel, gpytorch.likelihoods.Likelihood, gpytorch.models.GP, torch.jit.ScriptModule)
_DIVIDED = {"train_targets", "_train_weights", "ordering"}
_COMPARED = 64  # Rows
_CLEARED: WeakKeyDictionary[Cache, list[str]] = WeakKeyDictionary()  # So that no further batch repeats the search


class _ShapeOnly:
    """Tells an array's shape, and fails in any use of its values."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.ndim = torch.Size(shape), len(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def numel(self) -> int:
        return self.shape.numel()


def _is_array(value: Any) -> bool:
    if isinstance(value, Tensor):
        return not nn.parameter.is_lazy(value) and value.layout == torch.strided
    return hasattr(type(value), "__array__") and hasattr(type(value), "dtype")


def _stored(module: nn.Module, n: int, prefix: str = "") -> Iterator[tuple[str, dict[str, Any], str]]:
    """The full name of each array with n rows, and its table and key."""
    for table in attribute_tables(module):
        for key, value in table.items():
            if _is_array(value) and value.shape[:1] == (n,) and prefix + key not in _DIVIDED:
                yield prefix + key, table, key
    for name, child in module.named_children():
        if not isinstance(child, _PASSED_OVER):
            yield from _stored(child, n, f"{prefix}{name}.")


def _is_harmless(value: Any, data: TrainingData) -> bool:
    """A model may keep labels, or a copy of its inputs, targets or weights, for purposes of its own."""

    def sample(array: Any) -> np.ndarray:
        rows = array[:: data.size // _COMPARED + 1]
        return (rows.detach().cpu().double().numpy() if isinstance(rows, Tensor) else np.array(rows)).ravel()

    if (own := sample(value)).dtype.kind not in "biuf":
        return True
    known = (sample(each) for each in (*data.inputs, data.targets, data.weights) if each is not None)
    return any(own.shape == each.shape and np.allclose(own, each, atol=0, equal_nan=True) for each in known)


@torch.no_grad()
def refuse_stored_rows(model: Model, data: TrainingData, kwargs: dict[str, Any]) -> None:
    """Refuse those that `forward` uses on all the rows, but does without on a few.

    On a few, it does use those that it indexes by a column. If all the rows do not fit in memory, any other is refused.
    """
    names = [name for name, table, key in _stored(model, data.size) if not _is_harmless(table[key], data)]
    if data.size < 3 or not names or _CLEARED.get(model._vecchia_cache) == names:
        return
    twin = working_copy(model, lambda tensor: tensor)

    def runs(rows: int, training: bool = False) -> bool:
        twin.training = training  # Its layers must not learn from this.
        try:
            twin._call_forward(*data.inputs_at(torch.arange(rows, device="cpu")), **kwargs)
        except Exception:  # Each use fails in a way of its own.
            return False
        return True

    lost, can_try = [], forward_bytes(data, data.size) <= settings.memory_limit.value()
    for name, table, key in [each for each in _stored(twin, data.size) if each[0] in names]:
        value = table[key]
        table[key] = _ShapeOnly(value.shape)
        if runs(2) and not (can_try and runs(data.size) and runs(data.size, training=True)):
            lost.append(name)
        table[key] = value
    if lost:
        raise UnsupportedError(
            f"The model stores a value for each training row in {', '.join(lost)}, which `forward` does not use on "
            "a block or a mini-batch, since only the inputs are divided. If it belongs in the prior, as an offset "
            "does, make it an input or a column of one. If not, keep it outside the model."
        )
    _CLEARED[model._vecchia_cache] = names
