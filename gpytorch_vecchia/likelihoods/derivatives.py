"""Derivatives in the latent values by autograd, whatever the caller's gradient or inference mode."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..adapter.graph import scratch_leaf


def ordinary(tensor: Tensor) -> Tensor:
    """A tensor that autograd may save, and that has no history if gradients are off."""
    if not tensor.is_inference():
        return tensor if torch.is_grad_enabled() else tensor.detach()
    with torch.inference_mode(False):
        return tensor.detach().clone()


def derivative(value: Tensor, f: Tensor, create_graph: bool, retain_graph: bool | None = None) -> Tensor:
    """The derivative of the sum of `value`, which may not depend on `f` at all."""
    if not value.requires_grad:
        return torch.zeros_like(f)
    return torch.autograd.grad(value, f, torch.ones_like(value), retain_graph, create_graph, materialize_grads=True)[0]


def row_derivatives(function: Callable[[Tensor], Tensor], f: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and Hessian at zero of each entry of `function(step)`, in the step of that entry's row."""
    tracked = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        step = scratch_leaf(torch.zeros(f.shape, dtype=f.dtype, device=f.device))
        gradient = derivative(function(step), step, create_graph=True)
        hessian = torch.stack([derivative(part, step, tracked, retain_graph=True) for part in gradient.unbind(-1)], -1)
    return gradient if tracked else gradient.detach(), (hessian + hessian.mT) / 2
