"""Random signs that are the same on every device."""

import numpy as np
import torch
from torch import Tensor

from ...backends import copy_of


def rademacher(rows: int, columns: int, seed: int | tuple[int, ...] | None, device: torch.device) -> Tensor:
    """(rows, columns) float64 of ±1. With no `seed`, one is drawn from torch's generator."""
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    size = rows * columns
    bits = np.unpackbits(np.frombuffer(np.random.default_rng(seed).bytes(-(-size // 8)), np.uint8), count=size)
    signs = torch.from_numpy(bits.view(np.int8) * np.int8(2) - np.int8(1))
    return copy_of(signs.to(device).view(rows, columns))
