"""Launching Triton kernels, and the shapes of the arrays that their programs hold.

Kernels take tensors and integers. Integers are declared as int64, so that offsets do not overflow. A real number goes
in a tensor, since Triton would round a Python float to float32. Do not join a scalar condition to a mask by `&`,
which the interpreter of Triton 3.9 gets wrong.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .plan import Plan

PANEL = 16  # The columns of a batch of vectors that one program takes
WIDEST_ROW = 256  # The most neighbours for which a panel of them fits in registers
WIDEST_BLOCK = 64  # The most neighbours for which their neighbour matrix fits in registers
WIDTH_CHECKS: dict[torch.device, Callable[[int], bool]] = {}  # For the devices on which "auto" has chosen Triton


def interpreting() -> bool:
    """Whether kernels run in Triton's interpreter, which takes CPU tensors."""
    return not isinstance(add, triton.JITFunction)


class Kernel:
    """A Triton kernel on a one-dimensional grid, compiled once for each value of its constants and for nothing else."""

    def __init__(self, function: Callable[..., None]) -> None:
        parameters = inspect.signature(function).parameters
        varying = [name for name, parameter in parameters.items() if parameter.annotation is not tl.constexpr]
        self.name = function.__name__.lstrip("_")
        self.function = triton.jit(function, do_not_specialize=varying)

    def __call__(self, programs: int, *args: Any, **constants: int) -> None:
        """Launch once. The first argument is a tensor, and those that are written to are contiguous."""
        if programs:
            with _current(args[0].device):
                self.launch(programs, _contiguous(args), constants)

    def sweep(self, plan: Plan, panels: int, *args: Any, reverse: bool, **constants: int) -> None:
        """Launch for each step, with the plan's bounds and the step's first tile in front of `args`."""
        args = _contiguous(args)
        with _current(plan.bounds.device):
            for first, stop in reversed(plan.steps) if reverse else plan.steps:
                if programs := (stop - first) * panels:
                    self.launch(programs, (plan.bounds, first, *args), constants)

    def launch(self, programs: int, args: tuple[Any, ...], constants: dict[str, int]) -> None:
        # One stage: a load must not be moved ahead of the previous row's store.
        self.function[(programs,)](*args, num_stages=1, enable_fp_fusion=True, **constants)


def _current(device: torch.device) -> AbstractContextManager[Any]:
    """Triton launches on the current device, wherever the tensors are."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _contiguous(args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(arg.contiguous() if isinstance(arg, Tensor) else arg for arg in args)


def parts(size: int, each: int) -> int:
    return -(-size // each)


def panel_width(columns: int) -> int:
    return 1 if columns == 1 else PANEL


def padded_width(m: int) -> int:
    """The power of two that holds a row's neighbours."""
    return max(1 << (m - 1).bit_length(), 8)


def serves(rows: Tensor, widest: int) -> bool:
    """Whether the kernels take rows as wide as these. Each padded width has binaries of its own, so each is checked."""
    check = WIDTH_CHECKS.get(rows.device)
    return rows.shape[1] <= widest and (check is None or check(padded_width(rows.shape[1])))


def warps_for(entries: int) -> int:
    """Enough warps that a thread holds eight of an array's entries, where eight warps suffice for that."""
    return min(max(entries // 256, 1), 8)


@triton.jit
def add(pointers: tl.tensor, amounts: tl.tensor, mask: tl.tensor) -> None:
    """Add atomically. Barriers and the ends of launches give all the ordering that is needed."""
    tl.atomic_add(pointers, amounts, mask=mask, sem="relaxed")


@triton.jit
def tile_and_panel(bounds: tl.tensor, first: tl.tensor, panels: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The bounds of this program's rows in a sweep, and its panel."""
    program = tl.program_id(0).to(tl.int64)
    tile = bounds + 2 * (first + program // panels)
    return tl.load(tile), tl.load(tile + 1), program % panels
