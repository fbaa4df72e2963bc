"""Turning what users pass into checked tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ._errors import UnsupportedError, first_bad_row

_SMALL_INTEGERS = 4096  # Below this, even their products are exact in float32.


def as_tensor(value: Any, name: str) -> Tensor:
    """A real, finite tensor from a tensor, a NumPy array, a pandas column or frame, or a list."""
    return _finite(_as_real(value, name), name)


def as_table(value: Any, name: str) -> Tensor:
    """As `as_tensor`, but NaN is allowed, and marks a missing entry."""
    table = _as_real(value, name)
    if (row := first_bad_row(~torch.atleast_1d(table).isinf())) is not None:
        raise ValueError(f"{name} has infinity in row {row}. Mark missing targets with NaN.")
    return table


def _as_real(value: Any, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
            if array.dtype.kind not in "biufO":
                raise TypeError(f"its dtype is {array.dtype}")
            native = array.dtype if array.dtype in (np.float32, np.int64, np.bool_) else np.float64
            value = torch.from_numpy(np.array(array, dtype=native, order="C"))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must hold numbers only ({error}). Encode text and dates, drop missing values, and convert "
                "with `torch.as_tensor`."
            ) from None
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}.")
    return value


def _finite(value: Tensor, name: str) -> Tensor:
    if value.is_floating_point() and (row := first_bad_row(torch.atleast_1d(value).isfinite())) is not None:
        raise ValueError(f"{name} has NaN or infinity in row {row}. Drop or fill such rows.")
    return value


def as_parts(value: Any) -> tuple[Any, ...]:
    """One array for each argument of `forward`."""
    several = isinstance(value, tuple | list) and len(value) > 0 and all(hasattr(part, "shape") for part in value)
    return tuple(value) if several else (value,)


def as_inputs(value: Any, name: str, batched: bool = False) -> tuple[Tensor, ...]:
    """The arguments of `forward`, each of shape (n, d), or (..., n, d) if `batched`. The first is floating point."""
    inputs = [as_tensor(part, name) for part in as_parts(value)]
    inputs = [x[:, None] if x.dim() == 1 else x for x in inputs]
    first = inputs[0]
    if first.dim() > 2 and not batched:
        raise UnsupportedError(
            f"{name} has shape {tuple(first.shape)}, but batched models are not supported. Pass shape (n, d), and "
            "build one model for each batch."
        )
    if first.dim() < 2 or not first.shape[-1] or not (batched or len(first)):
        raise ValueError(f"{name} must have shape (n, d) or (n,), with at least one row, not {tuple(first.shape)}.")
    for x in inputs[1:]:
        if x.shape[:-1] != first.shape[:-1] or x.device != first.device:
            raise ValueError(f"The tensors in {name} must have the same number of rows and the same device.")
    if not first.is_floating_point():
        exact = first.double()
        inputs[0] = exact.to(torch.get_default_dtype()) if bool((exact.abs() < _SMALL_INTEGERS).all()) else exact
    return tuple(inputs)


def as_targets(value: Any, name: str, like: Tensor, like_name: str = "train_inputs") -> Tensor:
    """Shape (n,) for one target in each row of `like`, and else (n, c) with NaN for missing. (c, n) is transposed."""
    targets, n = _as_real(value, name), len(like)
    if targets.dim() > 2:
        raise UnsupportedError(
            f"{name} has shape {tuple(targets.shape)}, but batched models are not supported. Pass shape (n,), or "
            "(n, c) for a multi-output model."
        )
    targets = targets.mT if targets.dim() == 2 and len(targets) != n and targets.shape[1] == n else targets
    targets = targets[:, 0] if targets.dim() == 2 and targets.shape[1] == 1 else targets
    targets = as_table(targets, name) if targets.dim() == 2 else _finite(targets, name)
    if targets.shape[:1] != (n,):
        size = f"shape {tuple(targets.shape)}" if targets.dim() == 2 else f"length {targets.numel()}"
        raise ValueError(f"{name} has {size}, but {like_name} has {n} rows. Pass one target for each row.")
    if targets.dim() == 2 and n and bool(targets.isnan().all()):
        raise ValueError(f"{name} has no targets: every entry is missing.")
    if isinstance(value, Tensor):
        require_device(targets, name, like, like_name)
    return targets.to(like.device)


def as_weights(value: Any, like: Tensor) -> Tensor:
    """A copy with shape (n,), for the rows of `like`."""
    weights = as_tensor(value, "weights")
    weights = weights[:, 0] if weights.shape == (len(like), 1) else weights
    if weights.shape != (len(like),):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, but train_inputs has {len(like)} rows. Pass one for each row."
        )
    if (row := first_bad_row(weights >= 0)) is not None:
        raise ValueError(f"weights must be at least 0, but row {row} has {weights[row].item():g}.")
    if not bool(weights.any()):
        raise ValueError("weights are all zero, so there are no data. At least one must be positive.")
    if isinstance(value, Tensor):
        require_device(weights, "weights", like)
    return weights.detach().to(like.device, copy=True)


def as_inputs_like(values: tuple[Any, ...], training: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The arguments of a call to the model, with the width, dtype and device of the `training` inputs."""
    if len(values) != len(training):
        raise TypeError(f"The model was given {len(training)} input tensor(s) for training, but {len(values)} now.")
    inputs = as_inputs([as_tensor(value, "The input x") for value in values], "The input x", batched=True)
    for value, x, like in zip(values, inputs, training, strict=True):
        if x.shape[-1] != like.shape[-1]:
            raise ValueError(
                f"The input x has {x.shape[-1]} columns, but train_inputs has {like.shape[-1]}. Pass the same "
                f"columns, covariates and offsets included, in shape (..., rows, {like.shape[-1]})."
            )
        if isinstance(value, Tensor):
            require_device(x, "The input x", like)
    return tuple(x.to(like) for x, like in zip(inputs, training, strict=True))


def warn_if_coarse(tensor: Tensor, name: str) -> None:
    if tensor.is_floating_point() and tensor.element_size() <= 2:
        warnings.warn(
            f"{name} arrived in {tensor.dtype}. With so few digits, nearby points collide and gradients can be far "
            "off. Keep the model in float32 or float64, and take `torch.autocast` out of `forward`.",
            NumericalWarning,
            stacklevel=2,
        )


def require_device(tensor: Tensor, name: str, like: Tensor, like_name: str = "train_inputs") -> None:
    if tensor.device != like.device:
        raise ValueError(
            f"{name} is on device {tensor.device}, but {like_name} is on {like.device}. Move it with "
            f"`.to({str(like.device)!r})`."
        )
