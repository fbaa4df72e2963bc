"""The prior of all the training rows, not yet evaluated, and a sum whose gradient is known already."""

from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._entry import entry_point
from ..engine import Engine, Model

_CALL = "_vecchia_call"


class Call(NamedTuple):
    model: Model
    inputs: tuple[Tensor, ...]  # As they are kept
    kwargs: dict[str, Any]
    share: float = 1.0  # Of the blocks


class _Deferred:
    """The objective runs `forward` block by block. For any other use of the prior, it runs on all the rows."""

    def __getattr__(self, name: str) -> Any:
        state = vars(self)
        if _CALL in state and "loc" not in state and not name.startswith(("__", "_vecchia")):
            model, inputs, kwargs, _ = state[_CALL]
            engine = Engine(model)
            state.update(vars(engine.prior(*map(Tensor.to, inputs, engine.input_kinds), **kwargs)))
        return object.__getattribute__(self, name)


class DeferredPrior(_Deferred, MultivariateNormal):
    pass


class DeferredMultitaskPrior(_Deferred, MultitaskMultivariateNormal):
    pass


def defer(call: Call, multitask: bool) -> MultivariateNormal:
    prior = object.__new__(DeferredMultitaskPrior if multitask else DeferredPrior)
    vars(prior)[_CALL] = call
    return prior


def call_of(prior: MultivariateNormal) -> Call | None:
    return vars(prior).get(_CALL)


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *leaves: Tensor) -> Tensor:
        ctx.gradients, ctx.dtypes = gradients, [leaf.dtype for leaf in leaves]
        return value.clone()

    @staticmethod
    @entry_point
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(ctx.gradients, ctx.dtypes, strict=True)
        return None, None, *((each * slope.to(each.device)).to(dtype) for each, dtype in pairs)


def with_gradients(value: Tensor, gradients: dict[Tensor, Tensor]) -> Tensor:
    """`value`, whose derivative in each of these leaves is as given."""
    return _Known.apply(value, list(gradients.values()), *gradients) if gradients else value
