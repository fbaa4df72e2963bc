"""A kernel on one covariate, as the cubic splines through its values at a few knots."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

_JITTER = 1e-11


def _curvatures(knots: Tensor, is_periodic: bool) -> Tensor:
    """The matrix from a spline's values to its second derivatives. A periodic one's last knot is its first again."""
    gaps, size = knots.diff(), len(knots) - is_periodic
    starts = torch.eye(len(gaps), size, dtype=knots.dtype, device=knots.device)
    ends = starts.roll(1, 1)
    slopes = (ends - starts) / gaps[:, None]
    bands = starts.T @ (gaps[:, None] * (starts / 3 + ends / 6)) + ends.T @ (gaps[:, None] * (ends / 3 + starts / 6))
    jumps, inner = (starts - ends).T @ slopes, slice(None) if is_periodic else slice(1, -1)
    result = torch.zeros_like(bands)
    result[inner] = torch.linalg.solve(bands[inner, inner], jumps[inner])
    return result


class SplineKernel(Kernel):
    """It equals `base_kernel` at the knots. Beyond the outer ones, each point has that kernel's variance again.

    Args:
        knots: ascending. If `periodic`, they are angles, the last is a full turn after the first, and the inputs are a
            cosine and a sine.
        levels: if not zero, a further input numbers the level, and each has its own curve. All later numbers share one.
    """

    grows = True  # Whether a fit may give it more knots

    def __init__(
        self, base_kernel: Kernel, knots: Tensor, periodic: bool = False, levels: int = 0, **options: Any
    ) -> None:
        super().__init__(**options)
        self.base_kernel, self.periodic, self.levels = base_kernel, periodic, levels
        self.register_buffer("knots", knots)
        self.register_buffer("curvatures", _curvatures(knots, periodic))

    @property
    def size(self) -> int:
        """The number of distinct knots."""
        return len(self.curvatures)

    def position(self, x: Tensor) -> Tensor:
        """Where each row lies among the knots."""
        if not self.periodic:
            return x[:, 0].contiguous()
        return (torch.atan2(x[:, 1], x[:, 0]) - self.knots[0]) % (2 * math.pi) + self.knots[0]

    def _base(self, first: Tensor, second: Tensor, diag: bool = False) -> Tensor:
        sides = (torch.stack([t.cos(), t.sin()], 1) if self.periodic else t[:, None] for t in (first, second))
        return to_dense(self.base_kernel.forward(*sides, diag=diag))

    def _interpolation(self, t: Tensor) -> Tensor:
        """(rows, knots)."""
        left = (torch.searchsorted(self.knots, t.detach()) - 1).clamp(0, len(self.knots) - 2)
        gaps = self.knots.diff()[left]
        after = (t - self.knots[left]) / gaps
        shares, ends = torch.stack([1 - after, after], 1), torch.stack([left, (left + 1) % self.size], 1)
        bends = (shares**3 - shares) * (gaps.square() / 6)[:, None]
        return (t.new_zeros(len(t), self.size).scatter_(1, ends, bends) @ self.curvatures).scatter_add_(1, ends, shares)

    def _curve(self, t: Tensor, factor: Tensor | float, kept: dict[str, Tensor]) -> Tensor:
        if t.requires_grad or "rows" not in kept or not torch.equal(kept["rows"], t):
            with torch.inference_mode(False):
                kept.update(rows=t, interpolation=self._interpolation(t))
        knots = self.knots[: self.size]
        matrix = self._base(knots, knots)
        root = torch.linalg.cholesky(matrix + _JITTER * matrix.diagonal().diag())
        if self.periodic:
            return kept["interpolation"] @ (factor * root)
        inside = kept["interpolation"] @ torch.nn.functional.pad(factor * root, (0, 2))
        if not len(rows := ((t < knots[0]) | (t > knots[-1])).nonzero()[:, 0]):
            return inside
        far = t[rows]
        known = torch.linalg.solve_triangular(root, self._base(knots, far), upper=False).T
        rest = (self._base(far, far, diag=True) - known.square().sum(1)).clamp_min(1e-30).sqrt()
        sides = torch.stack([far < knots[0], far > knots[-1]], 1)
        return inside.index_put((rows,), factor * torch.cat([known, rest[:, None] * sides], 1))

    def basis(self, x: Tensor, factor: Tensor | float = 1.0, kept: dict[str, Tensor] | None = None) -> Tensor:
        """(rows, k): `factor` times functions whose inner products are the kernel.

        Args:
            kept: for what does not depend on the parameters, if the same rows may come again.
        """
        curve = self._curve(self.position(x), factor, {} if kept is None else kept)
        if not self.levels:
            return curve
        own = x[:, -1:].clamp_max(self.levels) == torch.arange(self.levels + 1, device=x.device)
        return (own[:, :, None] * curve[:, None]).flatten(1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = (self.basis(x.reshape(-1, x.shape[-1])).view(*x.shape[:-1], -1) for x in (x1, x2))
        return (first * second).sum(-1) if diag else first @ second.mT
