"""Random draws that leave torch's generator alone when there is a seed."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._errors import require_count


class Randomness:
    """Float64 draws from a generator of its own, or from torch's if `seed` is None. Streams are independent."""

    def __init__(self, seed: int | None, device: torch.device, stream: int = 0) -> None:
        self._device, self._generator = device, None
        if seed is not None:
            require_count(seed, "seed", least=0)
            # Scrambled, since data simulated after `torch.manual_seed(seed)` would otherwise share these numbers.
            scrambled = int(np.random.SeedSequence(int(seed)).generate_state(stream + 1)[stream])
            self._generator = torch.Generator(device).manual_seed(scrambled)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float64, device=self._device)

    def coarse_normal(self, *shape: int) -> Tensor:
        """With the digits of float32, which torch draws several times as fast."""
        return torch.randn(shape, generator=self._generator, dtype=torch.float32, device=self._device).double()

    def seed(self) -> int:
        """For draws that must be made again."""
        return int(torch.randint(2**62, (), generator=self._generator, device=self._device))

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=self._device)


def normal_by_row(rows: Tensor, shape: tuple[int, ...], seed: int) -> Tensor:
    """(rows, *shape): standard normal numbers that depend on a row's number alone, by SplitMix64's hash of it."""
    size = math.prod(shape)
    bits = (rows[:, None] * size + torch.arange(size, device=rows.device)) * (0x9E3779B97F4A7C15 - 2**64) + seed
    for shift, factor in ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64)):
        bits = (bits ^ (bits >> shift) & (2 ** (64 - shift) - 1)) * factor  # Torch's shift would carry the sign.
    return torch.special.ndtri(((bits >> 12).double() + 0.5) / 2**52 + 0.5).view(len(rows), *shape)
