"""Random draws that leave torch's generator alone when there is a seed."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._errors import require_count
from ..prediction import Posterior
from ..solvers.accuracy import Accuracy
from ..solvers.solves import checked_solve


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

    def about_mode(self, posterior: Posterior, accuracy: Accuracy, count: int) -> Tensor:
        """(N, count) joint draws of the latent vector, less its posterior mean."""
        system = posterior.system
        return solve(posterior, accuracy, system.root_matmul(self.normal(system.root_width, count)))


def solve(posterior: Posterior, accuracy: Accuracy, x: Tensor) -> Tensor:
    """The posterior covariance of the latent vector times x."""
    return checked_solve(posterior.system, replace(accuracy, tolerance=accuracy.tolerance_or(1e-4)), x)
