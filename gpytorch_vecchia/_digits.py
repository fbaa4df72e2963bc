"""Noticing when a dtype has too few digits to tell the rows of an input apart."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LARGE_OFFSET = 64  # A column's size over its range. With less, a dtype loses few of its digits to the origin.
_STEPS_PER_SPACING = 8  # The fewest that may lie between neighbouring points in the plane
_NEGLIGIBLE = 2**-12  # A test point's rounding error over the range of the training rows


def require_single_precision(tensor: Tensor, name: str) -> None:
    if tensor.is_floating_point() and tensor.element_size() <= 2:
        raise ValueError(
            f"{name} arrived in {tensor.dtype}. With so few digits, nearby points collide and gradients are far off. "
            "Keep the model in float32 or float64. In `forward`, run at least the last layer outside `torch.autocast`."
        )


def _merging(name: str, column: Any, dtype: Any) -> ValueError:
    wider = "" if dtype == torch.float64 else ", or keep the model and its inputs in float64"
    return ValueError(
        f"Column {column} of {name} has whole numbers that {dtype} cannot tell apart, so different labels or points "
        f"would merge. Number labels from 0, as `pandas.factorize` does, or subtract an origin{wider}."
    )


def require_distinct_integers(value: Any, converted: np.ndarray, name: str) -> None:
    """Refuse a frame, array or list with integers that have merged in the float64 array that it was `converted` to."""
    if converted.ndim not in (1, 2) or not converted.size:
        return
    table, labels = converted.reshape(len(converted), -1), getattr(value, "columns", None)
    for j in np.flatnonzero(np.maximum(np.fmax.reduce(table), -np.fmin.reduce(table)) >= 2**53):
        if labels is None:
            exact = np.asarray(value, getattr(value, "dtype", None) if isinstance(value, np.ndarray) else object)
            exact = exact.reshape(table.shape)[:, j]
        else:
            exact = np.asarray(value[labels[j]])
        if exact.dtype.kind == "O":
            exact = np.array([int(each) for each in exact.flat if isinstance(each, Integral)], object)
        if len(distinct := np.unique(exact)) > len(np.unique(distinct.astype(float))):
            raise _merging(name, j if labels is None else repr(labels[j]), torch.float64)


def _ends(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's least and greatest value, in float64."""
    parts = [chunk.double().aminmax(dim=0) for chunk in x.detach().split(2**20 // x.shape[1] + 1)]
    return torch.stack([part.min for part in parts]).amin(0), torch.stack([part.max for part in parts]).amax(0)


def _is_whole(values: Tensor) -> bool:
    return not values.is_floating_point() or bool((values == values.round()).all())


def _looks_rounded(column: Tensor, step: float) -> bool:
    """Whether many values are a single step apart, other than as whole numbers or as a complete grid."""
    values, counts = column.unique(return_counts=True)
    is_exact = step == 1 or bool((counts == counts[0]).all())
    return len(values) > 3 and not is_exact and bool((values.diff() <= step).double().mean() > 0.25)


def require_resolution(x: Tensor, dtype: torch.dtype, name: str) -> None:
    """Refuse training rows whose labels or points merge in `dtype`, or have done so already if that is their own."""
    if x.is_floating_point() and x.dtype.itemsize < dtype.itemsize:
        dtype = x.dtype
    if x.dim() != 2 or not x.numel() or not dtype.is_floating_point or x.dtype == dtype == torch.float64:
        return
    (n, d), (least, most), eps = x.shape, _ends(x), torch.finfo(dtype).eps
    sizes, ranges = most.maximum(-least), most - least
    steps = eps * sizes.log2().floor().exp2()
    needed = 2 * n if d == 1 else _STEPS_PER_SPACING * math.sqrt(n)
    coarse = (sizes > _LARGE_OFFSET * ranges) & (ranges < needed * steps)
    narrows = x.dtype != dtype
    for j in (coarse | ((steps > 1) & narrows)).nonzero()[:, 0].tolist():
        column, step = x[:, j].detach(), float(steps[j])
        if narrows:
            values = column.unique() if x.is_floating_point() else torch.from_numpy(np.unique(column.cpu().numpy()))
            if _is_whole(values) and len(values.to(dtype).unique()) < len(values):
                raise _merging(name, j, dtype)
            is_lost = len(values) > 1 and not torch.equal(values.to(dtype).double(), values.double())
        else:
            is_lost = _looks_rounded(column, step)
        if is_lost and coarse[j]:
            raise ValueError(
                f"Column {j} of {name} spans {ranges[j]:.3g} near {sizes[j]:.3g}, where {dtype} moves in steps of "
                f"{step:.3g}, so nearby points merge. Subtract an origin first, or use float64 from the source on."
            )


def converted(x: Tensor, like: Tensor, name: str) -> Tensor:
    """x in the dtype and on the device of the training rows `like`. It stays in float64 if it needs those digits.

    Of a model in blocks, `like` has no rows.
    """
    result = x.to(like)
    if x.dtype == like.dtype or not x.numel():
        return result
    if not like.is_floating_point():
        if not torch.equal(result.to(x), x):
            raise ValueError(f"{name} has values that do not fit {like.dtype}, the dtype of the training inputs.")
        return result
    if like.dim() != 2 or (result.shape == like.shape and torch.equal(result, like)):
        return result
    rows = x.detach().reshape(-1, x.shape[-1]).to(like.device)
    if not x.is_floating_point():
        require_resolution(rows, torch.float64, name)
    if like.dtype == torch.float64:
        return result
    errors = (rows.to(like).double() - rows.double()).abs().amax(0)
    least, most = _ends(like if len(like) else rows)
    is_lost = (errors > _NEGLIGIBLE * (most - least)) & (most > least)
    for j in (errors >= 1).nonzero()[:, 0].tolist():
        if _is_whole(column := rows[:, j]):
            rounded = column.to(like)[column.to(like).double() != column.double()]
            # It may or may not stand for a training label that was itself rounded.
            if not len(like) or bool(torch.isin(rounded, like[:, j]).any()):
                raise _merging(name, j, like.dtype)
            is_lost[j] = True
    return x.to(like.device, torch.float64) if bool(is_lost.any()) else result
