"""The positive part of symmetric matrices."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._entry import entry_point
from .._linalg import batched_eigh


class _PositivePart(torch.autograd.Function):
    """The gradient uses divided differences of max(λ, 0). That of `eigh` is infinite at repeated eigenvalues."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        finite = matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        values, vectors = batched_eigh(matrices.where(finite, 0))
        ctx.save_for_backward(values, vectors)
        return ((vectors * values.clamp_min(0)[..., None, :]) @ vectors.mT).where(finite, torch.nan)

    @staticmethod
    @entry_point
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        kept, size = values.clamp_min(0), values.abs()
        slopes = (kept[..., :, None] + kept[..., None, :]) / (size[..., :, None] + size[..., None, :]).clamp_min(1e-300)
        return vectors @ (slopes * (vectors.mT @ ((gradient + gradient.mT) / 2) @ vectors)) @ vectors.mT


def positive_part(matrices: Tensor) -> Tensor:
    """(..., c, c) float64 matrices with their negative eigenvalues set to zero. One that is not finite gives NaN."""
    return _PositivePart.apply(matrices)
