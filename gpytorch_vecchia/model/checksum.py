"""Noticing that the training rows have changed or moved, without keeping a copy of them."""

from collections.abc import Sequence

import torch
from torch import Tensor

_CHUNK = 2**20
_ODD = (0x1E3779B97F4A7C15, 0x3F58476D1CE4E5B9, 0x14D049BB133111EB)


def checksum(inputs: Sequence[Tensor]) -> int:
    """A hash of the entries' float32 bits and positions. It is the same in float32 and float64, and on any device."""
    total, start = torch.zeros((), dtype=torch.long, device=inputs[0].device), 0
    for x in inputs:
        for chunk in x.detach().flatten().split(_CHUNK):
            mixed = torch.arange(start, start + len(chunk), device=x.device).mul_(_ODD[0])
            mixed += chunk.float().contiguous().view(torch.int32)
            for multiplier in _ODD[1:]:  # Products wrap round.
                mixed.bitwise_xor_(mixed >> 29).mul_(multiplier)
            total += mixed.bitwise_xor_(mixed >> 32).sum()
            start += len(chunk)
    return int(total)
