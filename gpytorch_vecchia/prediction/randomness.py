"""Random draws that leave torch's generator alone when there is a seed."""

import numpy as np
import torch
from torch import Tensor

from .._errors import require_count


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

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=self._device)
