"""Random signs that are the same on every device."""

import numpy as np
import torch
from torch import Tensor

from ...backends import copy_of

Seed = int | tuple[int, ...]


def seed_or_drawn(seed: Seed | None) -> Seed:
    """With no `seed`, one from torch's generator."""
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


def rademacher(rows: int, columns: int, seed: Seed | None, device: torch.device, part: slice = slice(None)) -> Tensor:
    """(rows, columns) float64 of ±1, or a `part` of those columns."""
    size, generator = rows * columns, np.random.default_rng(seed_or_drawn(seed))
    bits, (start, stop, _) = np.frombuffer(generator.bytes(-(-size // 8)), np.uint8), part.indices(columns)
    if not (columns % 8 or start % 8 or stop % 8):  # Only the part is unpacked.
        bits, columns, part = bits.reshape(rows, columns // 8)[:, start // 8 : stop // 8], stop - start, slice(None)
    signs = np.unpackbits(bits, count=rows * columns).view(np.int8)
    signs += signs
    signs -= 1
    return copy_of(torch.from_numpy(signs).view(rows, columns)[:, part].to(device))
