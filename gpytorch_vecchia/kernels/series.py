"""Processes in time: an autoregression whose sign may alternate, and a random walk."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


def _sides(x1: Tensor, x2: Tensor, diag: bool) -> tuple[Tensor, Tensor]:
    return (x1[..., 0], x2[..., 0]) if diag else (x1, x2.mT)


class AutoregressiveKernel(Kernel):
    """ρ to the power of the number of steps between two times. Between steps, a negative ρ follows a cosine.

    The lengthscale is the integral time scale, step × (1 + ρ) / (2 − 2ρ). So it is positive for any ρ, and for a large
    one it is that of the exponential kernel.
    """

    has_lengthscale = True

    def __init__(self, step: float, **options: Any) -> None:
        super().__init__(**options)
        self.step = step

    @property
    def rho(self) -> Tensor:
        return (2 * self.lengthscale - self.step) / (2 * self.lengthscale + self.step)

    @property
    def decay(self) -> Tensor:
        """The rate at which the correlation's size falls with time."""
        return -self.rho.abs().clamp(1e-6, 1 - 1e-15).log() / self.step

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        steps, rho = torch.sub(*_sides(x1, x2, diag)).abs() / self.step, self.rho.squeeze()
        sizes = (steps * rho.abs().clamp_min(1e-100).log()).exp()
        return sizes * (math.pi * steps).cos() if rho < 0 else sizes


class WalkKernel(Kernel):
    """Brownian motion on either side of an `origin`, whose variance grows by one in each unit of time."""

    def __init__(self, origin: float, **options: Any) -> None:
        super().__init__(**options)
        self.origin = origin

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = _sides(x1 - self.origin, x2 - self.origin, diag)
        return first.abs().minimum(second.abs()) * (first * second > 0)
