"""Noticing that the training rows have changed or moved, without keeping a copy of them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._inputs import row_chunks

_NARROW = 32
_ODD = (0x1E3779B97F4A7C15, 0x3F58476D1CE4E5B9, 0x14D049BB133111EB)


def _mixed(places: Tensor, bits: Tensor) -> Tensor:
    mixed = bits + places * _ODD[0]
    for multiplier in _ODD[1:]:  # Products wrap round.
        mixed.bitwise_xor_(mixed >> 29).mul_(multiplier)
    return mixed.bitwise_xor_(mixed >> 32)


def row_keys(x: Tensor) -> Tensor:
    """Float64 columns in which only equal rows agree: a narrow table's own, or else a hash of each row."""
    x = x.detach()
    if (width := x.shape[1:].numel()) <= _NARROW:
        return x.flatten(1).double()
    places = torch.arange(width, device=x.device)
    sums = [_mixed(places, (chunk.flatten(1).double() + 0.0).view(torch.long)).sum(1) for chunk in row_chunks(x)]
    return (torch.cat(sums) >> 11).double()[:, None]


def checksum(inputs: Sequence[Tensor]) -> int:
    """A hash of the entries' float32 bits and positions. It is the same in float32 and float64, and on any device."""
    total, start = torch.zeros((), dtype=torch.long, device=inputs[0].device), 0
    for x in inputs:
        for chunk in map(torch.flatten, row_chunks(x.detach())):
            places = torch.arange(start, start + len(chunk), device=x.device)
            total += _mixed(places, chunk.float().contiguous().view(torch.int32)).sum()
            start += len(chunk)
    return int(total)
