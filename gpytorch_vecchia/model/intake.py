"""Checking the training data that a model is given."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from .._digits import require_resolution
from .._errors import renumbered, require_memory
from .._inputs import (
    as_inputs,
    as_rows,
    as_table,
    as_targets,
    as_tensor,
    as_weights,
    borrowed,
    floating_dtype,
    require_device,
)
from ..adapter.members import member_of
from ..backends.pattern import require_tables
from ..likelihoods.families import needs_several_outputs
from ..numerics.inference import kind_for
from ..numerics.inference.observations import check_targets
from .engine.data import TrainingData
from .members import indices, possible_batch

_LEAST_CHUNK = 1024  # Rows


def read_inputs(parts: tuple[Any, ...], in_place: bool, old: tuple[Tensor, ...] | None) -> tuple[Tensor, ...]:
    """Inputs that are to be used `in_place` are neither copied nor converted. Other tables go where the `old` are."""
    tensors = [as_tensor(borrowed(part) if in_place else part, "train_inputs") for part in parts]
    if old and not in_place:
        tensors = [x if torch.is_tensor(part) else x.to(old[0].device) for part, x in zip(parts, tensors, strict=True)]
    return (as_rows if in_place else as_inputs)(tensors, "train_inputs")


def require_room(rows: int, num_neighbors: int, may_be_dense: bool) -> None:
    """Refuse absurd numbers of neighbours before any work. With all of them, a dense factor takes their place."""
    if may_be_dense and num_neighbors >= rows - 1:
        require_memory(
            64 * rows**2, f"The exact prior of {rows:,} rows", "Lower num_neighbors, give the model a block_size"
        )
    else:
        require_tables(rows, min(num_neighbors, rows - 1))


def kinds_of(inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Empty tensors that say how inputs that are used in place reach `forward`."""
    dtypes = [floating_dtype(inputs[0]), *(x.dtype for x in inputs[1:])]
    return tuple(
        x.new_empty(
            0, *x.shape[1:], dtype=torch.promote_types(dtype, torch.float32) if dtype.is_floating_point else dtype
        )
        for x, dtype in zip(inputs, dtypes, strict=True)
    )


def check_conversion(
    inputs: tuple[Tensor, ...], kinds: tuple[Tensor, ...], convert: Callable[[Tensor], Tensor]
) -> None:
    """Refuse to narrow the `kinds` in which these inputs reach `forward`, if their labels or points would merge."""
    for x, kind in zip(inputs, kinds, strict=True):
        if (dtype := convert(kind.new_empty(0)).dtype).itemsize < kind.dtype.itemsize:
            require_resolution(x, dtype, "train_inputs")


def read_targets(value: Any, like: Tensor, in_place: bool) -> Tensor:
    return as_targets(borrowed(value, like) if in_place else value, "train_targets", like)


def read_weights(value: Any, like: Tensor, in_place: bool) -> Tensor:
    weights = as_weights(borrowed(value, like) if in_place else value, like)
    return weights if in_place else weights.clone()


def check_data(data: TrainingData, likelihood: Likelihood, inference: str, chunk: int | None) -> None:
    """Refuse targets that do not suit the likelihood or the inference. A `chunk` bounds the rows held at once."""
    device = data.kinds[0].device  # The likelihood may get there later, along with the model.
    if any(tensor.device != device for tensor in likelihood.state_dict().values()):
        likelihood = deepcopy(likelihood).to(device)
    check = partial(kind_for, inference)
    try:
        if chunk is None:
            check(check_targets(likelihood, data.inputs, data.targets, "train_targets"))
            return
        for start in range(0, data.size, size := max(chunk, _LEAST_CHUNK)):
            part = data.part(rows := torch.arange(start, min(start + size, data.size), device="cpu"))
            if not bool(part.targets.isnan().all()):
                with renumbered(rows):
                    check(check_targets(part.narrowed(likelihood), part.inputs, part.targets, "train_targets"))
    except ValueError as error:
        if not possible_batch(data.inputs[0], data.targets):
            raise
        raise ValueError(
            f"train_inputs has shape {tuple(data.inputs[0].shape)} and train_targets {tuple(data.targets.shape)}. A "
            f"batch of data sets takes no weights or block_size, and read as rows they fail: {error}"
        ) from error


def read_batch(inputs: tuple[Tensor, ...], targets: Any, likelihood: Likelihood) -> Tensor | None:
    """The targets of a batch of data sets, or None if the data are no such batch."""
    if targets is None or inputs[0].dim() < 3:
        return None
    table = as_table(targets, "train_targets")
    shape, is_ambiguous = possible_batch(inputs[0], table), table.dim() == 2
    if not shape or (is_ambiguous and (table.shape[1] == 1 or needs_several_outputs(likelihood))):
        return None
    if isinstance(targets, Tensor):
        require_device(table, "train_targets", inputs[0])
    table = table.to(inputs[0].device)
    table = table.squeeze(-1) if table.dim() == inputs[0].dim() else table
    for index in indices(shape):
        own = tuple(x[index] for x in inputs)
        try:
            data = TrainingData(own, read_targets(table[index], own[0], False), None, own)
            check_data(data, member_of(likelihood, shape, index), "laplace", None)
        except ValueError as error:
            if is_ambiguous and bool(table.isnan().any()):  # They may be rows with missing targets.
                return None
            raise ValueError(f"In member {index} of the batch: {error}") from error
    return table
