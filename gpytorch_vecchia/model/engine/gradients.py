"""Which gradients a prediction carries. It must never pass on a part of one as if it were the whole."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..._errors import UnsupportedError
from ...numerics.latent.autograd import FirstOrderFunction, with_derivative

Outputs = tuple[Tensor, ...]


class _InputsOnly(FirstOrderFunction):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Outputs], *inputs: Tensor) -> Outputs:
        with torch.enable_grad():
            ctx.inputs = [x.detach().requires_grad_(x.requires_grad) for x in inputs]
            ctx.outputs = function(*ctx.inputs)
        return tuple(each.detach() for each in ctx.outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        pairs = [(output, grad) for output, grad in zip(ctx.outputs, grads, strict=True) if output.requires_grad]
        outputs, wanted = [each[0] for each in pairs], [x for x in ctx.inputs if x.requires_grad]
        found = iter(
            torch.autograd.grad(outputs, wanted, [each[1] for each in pairs], retain_graph=True, allow_unused=True)
            if pairs
            else ()
        )
        return None, *(next(found, None) if x.requires_grad else None for x in ctx.inputs)


def through_inputs_only(function: Callable[..., Outputs], inputs: tuple[Tensor, ...]) -> Outputs:
    """The results, with no gradient in anything else that `function` reads."""
    return _InputsOnly.apply(function, *inputs) if torch.is_grad_enabled() else function(*inputs)


def refusing_gradients(latent: MultivariateNormal, tensors: Iterable[Tensor], message: str) -> MultivariateNormal:
    """The same distribution, but a backward pass from it to any of the `tensors` raises an error."""

    def refuse(_: Tensor) -> None:
        raise UnsupportedError(message)

    zero = with_derivative(lambda: latent.mean.new_zeros(()), refuse, list(tensors))
    return type(latent)(latent.mean + zero, latent.lazy_covariance_matrix)
