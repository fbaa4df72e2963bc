"""Longitude and latitude on a sphere."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .transformed import TransformedKernel


class SphericalKernel(TransformedKernel):
    """`base_kernel` of the straight-line distance between places on a sphere.

    Its two columns are longitude and then latitude, in degrees. Any kernel that is valid in three dimensions is valid
    on these chords, which is not so for great circles. On the Earth a chord is 0.1% shorter than an arc of 1,000 km.

    Args:
        base_kernel: a kernel with one lengthscale, which is in the units of `radius`.
        radius: by default the Earth's, in kilometres.
        kwargs: those of any kernel, such as `active_dims`.
    """

    def __init__(self, base_kernel: Kernel, radius: float = 6371.0, **kwargs: Any) -> None:
        if not 0 < radius < math.inf:
            raise ValueError(f"radius must be positive and finite, not {radius!r}.")
        super().__init__(base_kernel, **kwargs)
        self.radius = float(radius)

    def canonical(self, x: Tensor) -> Tensor:
        longitude, latitude = _degrees(x)
        return torch.stack([longitude.masked_fill(latitude.abs() == 90, 0), latitude], -1)

    def transform(self, x: Tensor) -> Tensor:
        longitude, latitude = _degrees(x)
        east, north = longitude.deg2rad(), latitude.deg2rad()
        ring = north.cos()
        ring = ring - ring.detach() * (latitude.abs() == 90)  # Exactly zero at a pole, with its gradient
        return self.radius * torch.stack([ring * east.cos(), ring * east.sin(), north.sin()], -1)


def _degrees(x: Tensor) -> tuple[Tensor, Tensor]:
    """The longitude in [−180, 180), and the latitude."""
    if x.shape[-1] != 2:
        raise ValueError(
            f"SphericalKernel reads two columns, longitude and latitude, but got {x.shape[-1]}. Choose them with its "
            "active_dims."
        )
    longitude, latitude = x.unbind(-1)
    if bool((outside := latitude.abs() > 90).any()):
        raise ValueError(
            f"SphericalKernel got a latitude of {latitude[outside][0].item():.10g}, outside [-90, 90]. Its columns are "
            "longitude and then latitude, in degrees. If yours are swapped, list them the other way round in "
            "active_dims."
        )
    return longitude - 360 * ((longitude.detach() + 180) / 360).floor(), latitude
