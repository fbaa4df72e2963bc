"""Rows that stand for all, for the steps of a fit that need to see rows together."""

import numpy as np
import torch
from torch import Tensor

from .division import Division
from .fixed import FixedModel

_FEWEST, _MOST = 2000, 50_000
_PATCHES = 8


def pilot_rows(division: Division, fixed: FixedModel) -> Tensor:
    """About a block's worth. Half are spread at random, to show long ranges, and half lie in patches."""
    count, blocks = min(max(division.size, _FEWEST), _MOST), division.blocks
    if len(blocks) == 1 or fixed.data.size <= count:
        return torch.arange(fixed.data.size, device="cpu")
    random = np.random.default_rng(0)
    parts = [torch.from_numpy(random.choice(division.sample.numpy(), count // 2, replace=False))]
    chosen = blocks[:: -(-len(blocks) // _PATCHES)]
    for rows in map(division.rows, chosen):
        coordinates = division.at(fixed, rows)
        distances = np.linalg.norm(coordinates - coordinates[random.integers(len(rows))], axis=1)
        parts.append(rows[torch.from_numpy(distances.argsort(kind="stable")[: count // 2 // len(chosen)])])
    return torch.cat(parts).unique()
