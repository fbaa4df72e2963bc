"""Tensors as the NumPy arrays that compiled code takes."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .recycling import recycled
from .simd import LANES


def array(tensor: Tensor) -> np.ndarray:
    """A C-contiguous view or copy. Indices become unsigned, which spares Numba a test for negative ones."""
    result = tensor.detach().contiguous().numpy()
    return result.view(np.uint32) if result.dtype == np.int32 else result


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


def sweep_options(x: np.ndarray) -> dict[str, int]:
    """How to share a sweep over the result of :func:`panels`. A vector's rows are quick, so a thread needs more."""
    return {"panels": 1, "grain": 32768} if x.ndim == 1 else {"panels": x.shape[1] // LANES, "grain": 1024}


def workspace(rows: int) -> np.ndarray:
    """(rows, LANES) zeros for each thread. Pages that are never touched cost nothing."""
    return empty(torch.get_num_threads(), rows, LANES, allocate=np.zeros)
