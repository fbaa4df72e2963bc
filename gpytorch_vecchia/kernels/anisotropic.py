"""Geometric anisotropy along learned directions."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .spherical import SphericalKernel
from .transformed import TransformedKernel


class AnisotropicKernel(TransformedKernel):
    """`base_kernel` with a range that depends on the direction: its contours are ellipses, of any orientation.

    The base sees x exp(−S), where S is symmetric with trace zero. That keeps volumes, so the base's lengthscale is the
    geometric mean of those along the axes. The parameter `raw_stretch` holds the free entries of S. Unlike an angle and
    a ratio, they have a gradient at the isotropic start, whatever the true direction.

    Args:
        base_kernel: a kernel with one lengthscale.
        num_dims: the number of columns. They should have the same units.
        kwargs: those of any kernel, such as `active_dims` and `batch_shape`.
    """

    def __init__(self, base_kernel: Kernel, num_dims: int | None = None, **kwargs: Any) -> None:
        super().__init__(base_kernel, **kwargs)
        if any(isinstance(part, SphericalKernel) for part in base_kernel.modules()):
            raise ValueError("Stretched degrees are not places on a sphere. Project them, and drop SphericalKernel.")
        if num_dims is None:
            num_dims = 2 if self.active_dims is None else self.active_dims.numel()
        if not isinstance(num_dims, int) or num_dims < 2:
            raise ValueError(f"AnisotropicKernel needs at least two columns, not {num_dims!r}.")
        self.num_dims = num_dims
        self.batch_shape: torch.Size = super().batch_shape  # This takes over the base kernel's batch.
        like = next(base_kernel.parameters(), None)
        shape = *self.batch_shape, num_dims * (num_dims + 1) // 2 - 1
        zeros = torch.zeros(shape, device=torch.get_default_device()) if like is None else like.new_zeros(shape)
        self.register_parameter("raw_stretch", torch.nn.Parameter(zeros))

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    def _log_stretch(self) -> Tensor:
        raw, d = self.raw_stretch, self.num_dims
        diagonal, (rows, columns) = raw[..., : d - 1], torch.triu_indices(d, d, 1, device=raw.device)
        upper = raw.new_zeros(*raw.shape[:-1], d, d)
        upper[..., rows, columns] = raw[..., d - 1 :]
        return upper + upper.mT + torch.cat([diagonal, -diagonal.sum(-1, keepdim=True)], -1).diag_embed()

    def transform(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self.num_dims:
            raise ValueError(
                f"AnisotropicKernel was made for {self.num_dims} columns, but got {x.shape[-1]}. Choose them with its "
                "active_dims, or set num_dims."
            )
        dtype = torch.promote_types(x.dtype, self.raw_stretch.dtype)
        return x.to(dtype) @ torch.linalg.matrix_exp(-self._log_stretch().double()).to(dtype)

    @property
    def axes(self) -> tuple[Tensor, Tensor]:
        """The factors on the base's lengthscale, longest first, and their directions as the columns of a matrix."""
        logs, directions = torch.linalg.eigh(self._log_stretch())
        return logs.flip(-1).exp(), directions.flip(-1)

    @property
    def ratio(self) -> Tensor:
        """The longest range over the shortest."""
        factors = self.axes[0]
        return factors[..., 0] / factors[..., -1]

    @ratio.setter
    def ratio(self, value: float | Tensor) -> None:
        self.set_ellipse(self.angle, value)

    @property
    def angle(self) -> Tensor:
        """The direction of the longest range in a plane: degrees from the first axis towards the second, within ±90."""
        self._require_plane()
        return torch.atan2(self.raw_stretch[..., 1], self.raw_stretch[..., 0]).rad2deg() / 2

    @angle.setter
    def angle(self, value: float | Tensor) -> None:
        if bool((self.ratio == 1).any()):
            raise ValueError("An isotropic kernel has no direction. Set ratio first, or use set_ellipse(angle, ratio).")
        self.set_ellipse(value, self.ratio)

    @torch.no_grad()
    def set_ellipse(self, angle: float | Tensor, ratio: float | Tensor) -> None:
        """Set `angle` and `ratio` together."""
        self._require_plane()
        raw = self.raw_stretch
        turn, size = (torch.as_tensor(each, dtype=torch.float64, device=raw.device) for each in (angle, ratio))
        if not bool((turn.isfinite() & size.isfinite() & (size >= 1)).all()):
            raise ValueError(f"The angle must be finite, and the ratio finite and at least 1, not {angle} and {ratio}.")
        raw.copy_(torch.view_as_real(torch.polar(size.log() / 2, turn * math.pi / 90)))

    def _require_plane(self) -> None:
        if self.num_dims != 2:
            raise ValueError(f"One angle cannot describe {self.num_dims} dimensions. Read the directions from `axes`.")
