"""Attaching a derivative that is written out to work that autograd does not see."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._entry import entry_point


class FirstOrderFunction(torch.autograd.Function):
    """A subclass's `backward` is an entry point, and raises if it is differentiated again."""

    def __init_subclass__(cls: Any) -> None:
        cls.backward = staticmethod(entry_point(once_differentiable(cls.backward)))


class _Attached(FirstOrderFunction):
    @staticmethod
    def forward(ctx: Any, compute: Any, derivative: Any, saved: Sequence[Tensor | None], *inputs: Tensor) -> Any:
        ctx.derivative = derivative
        ctx.save_for_backward(*saved)
        return compute()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.derivative(*grads, *ctx.saved_tensors)


def with_derivative(
    compute: Callable[[], Any], derivative: Callable[..., Any], inputs: Sequence[Tensor], saved: Sequence[Any] = ()
) -> Any:
    """The new tensors that `compute` returns, which it makes without autograd, as a function of `inputs`.

    `derivative` takes the results' gradients and then the `saved` tensors, and returns a gradient for each input.
    Unlike the tensors that it closes over, `saved` ones are freed by the backward pass.
    """
    if not torch.is_grad_enabled():
        return compute()
    return _Attached.apply(compute, derivative, saved, *inputs)
