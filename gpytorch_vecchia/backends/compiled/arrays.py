"""Tensors as the NumPy arrays that compiled code takes."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..pattern import Pattern
from ..rows import Table
from .recycling import recycled
from .simd import LANES

_ENTRIES_PER_TASK = 640_000


def array(tensor: Tensor) -> np.ndarray:
    """A C-contiguous view or copy. Indices become unsigned, which spares Numba a test for negative ones."""
    result = tensor.detach().contiguous().numpy()
    return result.view(np.uint32) if result.dtype == np.int32 else result


def tables(pattern: Pattern, *tensors: Tensor) -> list[Table]:
    """As :func:`array`, for tensors in the shape of the pattern's `neighbors`."""
    return [pattern.table(array(each)) for each in tensors]


def empty_on(pattern: Pattern) -> Tensor:
    """Values for a sweep to fill. None writes to the places between packed rows, so those are zero."""
    return torch.from_numpy((empty if pattern.neighbors.dim() == 2 else zeros)(*pattern.neighbors.shape))


def empty(*shape: int, allocate: Callable[[int], np.ndarray] = recycled) -> np.ndarray:
    """Uninitialised float64 that starts on a cache line. NumPy asks for huge pages, and torch does not."""
    size = math.prod(shape)
    raw = allocate(size + LANES)
    start = -raw.ctypes.data // 8 % LANES
    return raw[start : start + size].reshape(shape)


def zeros(*shape: int) -> np.ndarray:
    """Filled on all threads."""
    return torch.from_numpy(empty(*shape)).zero_().numpy()


def panels(x: Tensor) -> np.ndarray:
    """An (n, k) batch as a vector if k = 1, and otherwise padded with zero columns to whole lanes."""
    width = x.shape[1]
    if width == 1:
        return array(x[:, 0])
    return array(torch.nn.functional.pad(x, (0, -width % LANES)) if width % LANES else x)


def from_panels(result: np.ndarray, width: int) -> Tensor:
    """Undo :func:`panels`."""
    tensor = torch.from_numpy(result)
    return tensor[:, None] if result.ndim == 1 else tensor[:, :width]


def sweep_options(x: np.ndarray, entries: int) -> dict[str, int]:
    """How to share a sweep of so many `entries` over the result of :func:`panels`. A vector's are quick."""
    if x.ndim == 1:
        return {"panels": 1, "grain": max(_ENTRIES_PER_TASK * len(x) // max(entries, 1), 1)}
    return {"panels": x.shape[1] // LANES, "grain": 1024}


def workspace(rows: int) -> np.ndarray:
    """(rows, LANES) zeros for each thread. Pages that are never touched cost nothing."""
    return empty(torch.get_num_threads(), rows, LANES, allocate=np.zeros)
