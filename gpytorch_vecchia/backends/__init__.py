"""The few sparse primitives that everything else is written over.

They exist three times: compiled for the CPU, in Triton for CUDA, and in plain torch for any device.
"""

import threading
import warnings
from importlib.util import find_spec

import torch
from torch import Tensor

from .. import settings
from . import compiled, portable
from .compiled.arrays import empty
from .compiled.simd import LANES
from .packed import PackedPattern
from .pattern import Pattern
from .protocol import Backend

__all__ = ["LANES", "Backend", "Pattern", "backend_for", "beside", "copy_of", "empty_like", "is_remote", "whole_lanes"]

_CHECKED: dict[torch.device, Backend] = {}
_CHECKING = threading.Lock()


def backend_for(tensor: Tensor, pattern: Pattern | None = None) -> Backend:
    """The back end that works on `tensor`'s device. A packed `pattern` stays with the one that it was made for."""
    if isinstance(pattern, PackedPattern):
        return compiled
    choice, device = settings.backend.value(), tensor.device
    if choice == "triton":
        return _forced_triton(device)
    if choice == "auto" and device.type == "cpu":
        return compiled
    if choice == "auto" and device.type == "cuda" and not torch.are_deterministic_algorithms_enabled():
        return _checked_triton(device)
    return portable


def _forced_triton(device: torch.device) -> Backend:
    try:
        from . import gpu
    except ImportError as error:
        raise ImportError(
            f"settings.backend('triton') needs Triton, which did not import ({error}). Install it, or use 'auto'."
        ) from error
    if device.type != "cuda" and not (device.type == "cpu" and gpu.launch.interpreting()):
        raise RuntimeError(
            f"settings.backend('triton') needs CUDA tensors, and this one is on {device}. Move the model to a GPU, use "
            "'auto', or set TRITON_INTERPRET=1 before starting Python to run Triton's interpreter on the CPU."
        )
    return gpu


def _checked_triton(device: torch.device) -> Backend:
    """Triton, if it is installed and agrees with plain torch on `device`. The first call for a device decides."""
    if device not in _CHECKED:
        with _CHECKING:
            if device not in _CHECKED:
                _CHECKED[device] = _decide(device)
    return _CHECKED[device]


def _decide(device: torch.device) -> Backend:
    if find_spec("triton") is None:
        return portable
    try:
        from . import gpu
        from .gpu.verdicts import USUAL_WIDTH, WidthCheck
    except Exception as error:  # A library that does not match the driver can fail in any way.
        warnings.warn(f"Triton did not import, so slower plain torch runs: {error}", RuntimeWarning, stacklevel=4)
        return portable
    gpu.launch.WIDTH_CHECKS[device] = check = WidthCheck(device)
    return gpu if check(USUAL_WIDTH) else portable


def is_remote(tensor: Tensor) -> bool:
    """Whether the host would have to wait for `tensor`, and is slow beside its device."""
    return tensor.device.type != "cpu" or backend_for(tensor).IS_REMOTE


def empty_like(x: Tensor) -> Tensor:
    """Contiguous float64 scratch. On the CPU, a large tensor from torch costs five times as much to touch first."""
    return torch.from_numpy(empty(*x.shape)) if x.device.type == "cpu" else x.new_empty(x.shape, dtype=torch.float64)


def copy_of(x: Tensor) -> Tensor:
    return empty_like(x).copy_(x)


def beside(left: Tensor, right: Tensor) -> Tensor:
    """Two batches of one shape as one."""
    return torch.cat([left, right], 1, out=empty_like(left[:, :1].expand(-1, 2 * left.shape[1])))


def whole_lanes(x: Tensor) -> Tensor:
    """(n, k) with the zero columns that each compiled product would otherwise add to a copy, at twice the cost."""
    missing = -x.shape[1] % LANES if x.shape[1] > 1 and backend_for(x) is compiled else 0
    return torch.nn.functional.pad(x, (0, missing)) if missing else x
