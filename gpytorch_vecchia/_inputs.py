"""Turning what users pass into checked tensors."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._digits import converted, require_distinct_integers, require_resolution
from ._errors import Row, UnsupportedError, first_bad_row

_SMALL_INTEGERS = 4096  # Below this, even their products are exact in float32.
_ENTRIES_PER_CHUNK = 2**20


def as_tensor(value: Any, name: str) -> Tensor:
    """A real, finite tensor from a tensor, a NumPy array, a pandas column or frame, or a list."""
    return _finite(_as_real(value, name), name)


def as_table(value: Any, name: str) -> Tensor:
    """As `as_tensor`, but NaN is allowed, and marks a missing entry."""
    table = _as_real(value, name)
    if (row := _first_failing(table, lambda chunk: ~chunk.isinf())) is not None:
        raise ValueError(f"{name} has infinity in row {row}. Mark missing targets with NaN.")
    return table


def borrowed(value: Any, like: Tensor | None = None) -> Any:
    """A tensor on the memory of a NumPy array, which may be a read-only map of a file. Anything else stays as it is.

    So does an array that has to be copied in any case, because it belongs beside a tensor `like` that is on a GPU.
    """
    if like is not None and like.device.type != "cpu":
        return value
    if not isinstance(value, np.ndarray) or np.ma.isMaskedArray(value) or value.dtype.kind not in "biuf":
        return value
    size = value.dtype.itemsize
    if not value.dtype.isnative or size > 8 or any(stride < 0 or stride % size for stride in value.strides):
        return value
    # Torch has no read-only tensors, and warns of that. Nothing here writes to the data.
    interface = value.__array_interface__ | {"data": (value.ctypes.data, False)}
    return torch.from_numpy(np.asarray(SimpleNamespace(__array_interface__=interface, owner=value)))


def row_chunks(tensor: Tensor) -> tuple[Tensor, ...]:
    """Views of consecutive rows, small enough for temporaries of their size not to matter."""
    return tensor.split(max(_ENTRIES_PER_CHUNK // max(tensor.shape[1:].numel(), 1), 1))


def _first_failing(tensor: Tensor, test: Callable[[Tensor], Tensor]) -> int | None:
    start = 0
    for chunk in row_chunks(torch.atleast_1d(tensor.detach())):
        if (row := first_bad_row(test(chunk))) is not None:
            return Row(start + row)
        start += len(chunk)
    return None


def _as_real(value: Any, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
            if array.dtype.kind not in "biufO":
                raise TypeError(f"its dtype is {array.dtype}")
            native = array.dtype if array.dtype in (np.float32, np.int64, np.bool_) else np.float64
            numbers = np.array(array, dtype=native, order="C")
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must hold numbers only ({error}). Encode text and dates, drop missing values, and convert "
                "with `torch.as_tensor`."
            ) from None
        if native == np.float64:
            require_distinct_integers(value, numbers, name)
        value = torch.from_numpy(numbers)
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}.")
    return value


def _finite(value: Tensor, name: str) -> Tensor:
    if value.is_floating_point() and (row := _first_failing(value, torch.isfinite)) is not None:
        raise ValueError(f"{name} has NaN or infinity in row {row}. Drop or fill such rows.")
    return value


def as_parts(value: Any) -> tuple[Any, ...]:
    """One array for each argument of `forward`."""
    several = isinstance(value, tuple | list) and len(value) > 0 and all(hasattr(part, "shape") for part in value)
    return tuple(value) if several else (value,)


def as_rows(value: Any, name: str) -> tuple[Tensor, ...]:
    """The arguments of `forward` in their own dtypes, each of shape (n, ...) with at least two dimensions."""
    inputs = _as_matrices(value, name)
    first = inputs[0]
    if first.dim() < 2 or not first.numel():
        raise ValueError(f"{name} must have shape (n, ...) or (n,), with at least one row, not {tuple(first.shape)}.")
    _require_alike(inputs, [x.shape[:1] for x in inputs], name)
    require_resolution(first, floating_dtype(first), name)
    for x in inputs[1:]:
        require_resolution(x, x.dtype, name)
    return inputs


def _as_matrices(value: Any, name: str) -> tuple[Tensor, ...]:
    return tuple(x[:, None] if x.dim() == 1 else x for x in (as_tensor(part, name) for part in as_parts(value)))


def _require_alike(inputs: tuple[Tensor, ...], rows: list[torch.Size], name: str) -> None:
    if len(set(rows)) > 1 or len({x.device for x in inputs}) > 1:
        raise ValueError(f"The tensors in {name} must have the same number of rows and the same device.")


def floating_dtype(x: Tensor) -> torch.dtype:
    """The dtype in which the first input reaches `forward`."""
    if x.is_floating_point():
        return torch.promote_types(x.dtype, torch.float32)
    small = _first_failing(x, lambda chunk: chunk.double().abs() < _SMALL_INTEGERS) is None
    return torch.get_default_dtype() if small else torch.float64


def as_inputs(value: Any, name: str, batched: bool = False) -> tuple[Tensor, ...]:
    """As `as_rows`, with the first in floating point. If `batched`, any dimensions may come before the rows'."""
    first, *others = _as_matrices(value, name) if batched else as_rows(value, name)
    if first.dim() < 2 or not first.shape[-1]:
        raise ValueError(f"{name} must have shape (n, d) or (n,), not {tuple(first.shape)}.")
    return first.to(floating_dtype(first)), *others


def as_targets(value: Any, name: str, like: Tensor, like_name: str = "train_inputs") -> Tensor:
    """Shape (n,) for one target in each row of `like`, and else (n, c) with NaN for missing. (c, n) is transposed."""
    targets, n = _as_real(value, name), len(like)
    if targets.dim() > 2:
        raise UnsupportedError(
            f"{name} has shape {tuple(targets.shape)}, but {like_name} {tuple(like.shape)}. Pass shape (n,), or (n, c) "
            "for a multi-output model. A batch of data sets has the same first dimensions in both."
        )
    targets = targets.mT if targets.dim() == 2 and len(targets) != n and targets.shape[1] == n else targets
    targets = targets[:, 0] if targets.dim() == 2 and targets.shape[1] == 1 else targets
    targets = as_table(targets, name) if targets.dim() == 2 else _finite(targets, name)
    if targets.shape[:1] != (n,):
        size = f"shape {tuple(targets.shape)}" if targets.dim() == 2 else f"length {targets.numel()}"
        hint = " The first dimension counts the rows. A batch of data sets needs targets with that batch." * (
            like.dim() > 2
        )
        raise ValueError(f"{name} has {size}, but {like_name} has {n} rows. Pass one target for each row.{hint}")
    if targets.dim() == 2 and n and _first_failing(targets, torch.isnan) is None:
        raise ValueError(f"{name} has no targets: every entry is missing.")
    if isinstance(value, Tensor):
        require_device(targets, name, like, like_name)
    return targets.to(like.device)


def as_weights(value: Any, like: Tensor) -> Tensor:
    """Shape (n,), for the rows of `like`."""
    weights = as_tensor(value, "weights")
    weights = weights[:, 0] if weights.shape == (len(like), 1) else weights
    if weights.shape != (len(like),):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, but train_inputs has {len(like)} rows. Pass one for each row."
        )
    if (row := _first_failing(weights, lambda chunk: chunk.double() >= 0)) is not None:
        raise ValueError(f"weights must be at least 0, but row {row} has {weights[row].item():g}.")
    if not bool(weights.any()):
        raise ValueError("weights are all zero, so there are no data. At least one must be positive.")
    if isinstance(value, Tensor):
        require_device(weights, "weights", like)
    return weights.detach().to(like.device)


def as_inputs_like(values: tuple[Any, ...], training: tuple[Tensor, ...], convert: bool = True) -> tuple[Tensor, ...]:
    """The arguments of a call to the model, with rows shaped as those of the `training` inputs.

    Dimensions before the rows' are a batch. With `convert`, the dtypes and the device are the training inputs' too,
    unless that would lose digits that matter.
    """
    if len(values) != len(training):
        raise TypeError(f"The model was given {len(training)} input tensor(s) for training, but {len(values)} now.")
    inputs = _as_matrices([as_tensor(value, "The input x") for value in values], "The input x")
    for value, x, like in zip(values, inputs, training, strict=True):
        if x.dim() == 0 or (like.dim() > 2 and (x.dim() < like.dim() or x.shape[1 - like.dim() :] != like.shape[1:])):
            wanted = ", ".join(map(str, like.shape[1:]))
            raise ValueError(f"The input x must have shape (..., rows, {wanted}), not {tuple(x.shape)}.")
        if x.shape[-1] != like.shape[-1]:
            raise ValueError(
                f"The input x has {x.shape[-1]} columns, but train_inputs has {like.shape[-1]}. Pass the same "
                f"columns, covariates and offsets included, in shape (..., rows, {like.shape[-1]})."
            )
        if isinstance(value, Tensor) and convert:
            require_device(x, "The input x", like)
    _require_alike(inputs, [*map(points_shape, inputs, training)], "The input x")
    return (
        tuple(converted(x, like, "The input x") for x, like in zip(inputs, training, strict=True))
        if convert
        else inputs
    )


def as_places(value: Any, shape: torch.Size, n: int) -> Tensor:
    """On the host, the places among n training rows of a mini-batch whose points have this `shape`."""
    rows = as_tensor(np.asarray(value) if isinstance(value, range) else value, "train_rows").cpu()
    if rows.dtype == torch.bool or rows.shape != shape or len(shape) != 1 or not len(rows):
        raise ValueError(
            f"train_rows must list the place in the training data of each of the batch's rows, which have shape "
            f"{tuple(shape)}. It has shape {tuple(rows.shape)} and dtype {rows.dtype}."
        )
    if (row := first_bad_row((rows >= 0) & (rows < n) & (rows == rows.long()))) is not None:
        raise ValueError(f"train_rows must be whole numbers from 0 to {n - 1}, but has {rows[row].item():g}.")
    return rows.long()


def points_shape(x: Tensor, like: Tensor) -> torch.Size:
    """The batch dimensions and the rows of an input whose rows are shaped as those of `like`."""
    return x.shape[: 1 - like.dim()]


def require_device(tensor: Tensor, name: str, like: Tensor, like_name: str = "train_inputs") -> None:
    if tensor.device != like.device:
        raise ValueError(
            f"{name} is on device {tensor.device}, but {like_name} is on {like.device}. Move it with "
            f"`.to({str(like.device)!r})`."
        )
